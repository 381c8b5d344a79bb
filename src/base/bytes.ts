// Commands, names and variables are bytes, not always UTF-8. They travel through tssh as strings in which
// each byte that is not UTF-8 stands as a lone surrogate, U+DC80 to U+DCFF, so that none is lost.
import { isUtf8 } from "node:buffer";

const ESCAPED_BYTE = /([\udc80-\udcff])/u;

export function bytesToText(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  let text = "";
  for (let at = 0; at < bytes.length;) {
    const lead = bytes.readUInt8(at);
    const character = bytes.subarray(at, at + (lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4));
    const valid = isUtf8(character);
    text += valid ? character.toString() : String.fromCharCode(0xdc00 + lead);
    at += valid ? character.length : 1;
  }
  return text;
}

export function textToBytes(text: string): Buffer {
  if (!ESCAPED_BYTE.test(text)) return Buffer.from(text);
  const parts = text.split(ESCAPED_BYTE);
  return Buffer.concat(parts.map((part, at) => (at % 2 ? Buffer.of(part.charCodeAt(0) & 0xff) : Buffer.from(part))));
}
