import { textToBytes } from "./bytes.js";

// Controls (C0 and C1), marks that reorder text, and bytes that are not UTF-8.
const UNSAFE = /[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]/gu;

function inOctal(character: string): string {
  return [...textToBytes(character)].map((byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("");
}

/** Text that cannot act on a terminal. Tabs and line ends stay; other controls are shown in octal. */
export function printable(text: string): string {
  return text.replaceAll("\r\n", "\n").replace(UNSAFE, inOctal);
}

/** The same, for a peer's text inside one of our own lines, where it must not start another. */
export function printableLine(text: string): string {
  return printable(text).replaceAll("\n", "\\n");
}
