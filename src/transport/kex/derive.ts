import { createHash } from "node:crypto";
import type { Keying } from "../ciphers/types.js";
import type { Suite } from "./proposal.js";
import type { Agreement } from "./types.js";

/** The letters that tell a direction's IV, key and MAC key apart. */
const LETTERS = { outgoing: ["A", "C", "E"], incoming: ["B", "D", "F"] } as const;

/** RFC 4253 §7.2 */
export function deriveKeys(
  { hash, secret, exchangeHash }: Agreement,
  sessionId: Buffer,
  direction: keyof typeof LETTERS,
  { cipher, mac }: Suite,
): Keying {
  const start = () => createHash(hash).update(secret).update(exchangeHash);
  const derive = (letter: string, length: number): Buffer => {
    let key = start().update(letter).update(sessionId).digest();
    while (key.length < length) key = Buffer.concat([key, start().update(key).digest()]);
    return key.subarray(0, length);
  };
  const [ivLetter, keyLetter, macLetter] = LETTERS[direction];
  return {
    cipher,
    iv: derive(ivLetter, cipher.ivLength),
    key: derive(keyLetter, cipher.keyLength),
    mac: mac && { ...mac, key: derive(macLetter, mac.keyLength) },
  };
}
