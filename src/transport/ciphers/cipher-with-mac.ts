// CTR and CBC ciphers with an HMAC: over the plaintext (RFC 4253 §6.4), or over the ciphertext (OpenSSH's -etm names).
import { createCipheriv, createDecipheriv, createHmac, timingSafeEqual } from "node:crypto";
import type { CipherMode, Keying, Opener, Sealer } from "./types.js";

export const cipherWithMac: CipherMode = {
  sealer(keying) {
    const { framing, tagOf } = prepare(keying);
    const state = createCipheriv(keying.cipher.openSslName, keying.key, keying.iv).setAutoPadding(false);
    const seal: Sealer["seal"] = (packet, sequence) => {
      const content = packet.subarray(0, packet.length - framing.tagLength);
      if (framing.lengthApart) content.set(state.update(content.subarray(4)), 4);
      packet.set(tagOf(sequence, content), content.length);
      if (!framing.lengthApart) content.set(state.update(content));
    };
    return { ...framing, seal };
  },

  opener(keying) {
    const { framing, tagOf } = prepare(keying);
    const state = createDecipheriv(keying.cipher.openSslName, keying.key, keying.iv).setAutoPadding(false);
    if (framing.lengthApart) {
      const open: Opener["open"] = (head, body, tag, sequence) =>
        timingSafeEqual(tagOf(sequence, head, body), tag) ? state.update(body) : undefined;
      return { ...framing, readLength: (head) => head.readUInt32BE(0), open };
    }
    return {
      ...framing,
      failsLate: keying.cipher.openSslName.endsWith("-cbc"),
      readLength(head) {
        head.set(state.update(head));
        return head.readUInt32BE(0);
      },
      open(head, body, tag, sequence) {
        const plain = Buffer.concat([head, state.update(body)]);
        return timingSafeEqual(tagOf(sequence, plain), tag) ? plain.subarray(4) : undefined;
      },
    };
  },
};

function prepare({ cipher, mac }: Keying) {
  if (mac === undefined) throw new TypeError(`${cipher.openSslName} needs a MAC`);
  const counter = Buffer.alloc(4);
  const tagOf = (sequence: number, ...parts: Buffer[]): Buffer => {
    counter.writeUInt32BE(sequence);
    const hmac = createHmac(mac.hash, mac.key).update(counter);
    for (const part of parts) hmac.update(part);
    return hmac.digest().subarray(0, mac.tagLength);
  };
  return { framing: { blockSize: cipher.blockSize, tagLength: mac.tagLength, lengthApart: mac.encryptThenMac }, tagOf };
}
