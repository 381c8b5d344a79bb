import { createHash, createPublicKey, verify } from "node:crypto";
import { textToBytes } from "../base/bytes.js";
import { Reader } from "../wire/reader.js";
import { certificateName, keyFields, type KeyType, keyTypeNamed, plainAlgorithm } from "./plain-key.js";
import type { PublicKey } from "./types.js";

export { keyTypeOf, plainAlgorithm } from "./plain-key.js";

/** The algorithms under which a key can be offered, best first. */
export function signatureAlgorithmsFor(key: PublicKey): string[] {
  const names = [...keyTypeNamed(key.plainType).hashes.keys()];
  return key.certificate ? names.map(certificateName) : names;
}

/**
 * Checks a signature in SSH's encoding; a malformed one is false. `algorithm` is the one that was agreed, if any,
 * so that a signer cannot fall back to a weaker hash.
 */
export function verifySignature(key: PublicKey, data: Buffer, signature: Buffer, algorithm?: string): boolean {
  try {
    const type = keyTypeNamed(key.plainType);
    const reader = new Reader(signature, "signature");
    const used = reader.text();
    const hash = type.hashes.get(used);
    if (hash === undefined || (algorithm !== undefined && !satisfies(used, algorithm))) return false;
    const value = signatureValue(type, key.bits, reader.string());
    const { jwk, application } = keyFields(key);
    const signed = application === undefined ? data : signedByToken(application, reader.raw(5), data);
    reader.end();
    return verify(
      hash,
      signed,
      { key: createPublicKey({ key: jwk, format: "jwk" }), dsaEncoding: "ieee-p1363" },
      value,
    );
  } catch {
    return false;
  }
}

function satisfies(used: string, agreed: string): boolean {
  // Before RSA certificates had SHA-2 names, they signed with any hash under this one.
  if (agreed === certificateName("ssh-rsa")) return used === "ssh-rsa" || used.startsWith("rsa-sha2-");
  return used === plainAlgorithm(agreed);
}

/** The signature as node:crypto takes it. */
function signatureValue(type: KeyType, bits: number, encoded: Buffer): Buffer {
  const size = Math.ceil(bits / 8);
  if (type.family === "ed25519") return encoded;
  // Some signers leave out an RSA signature's leading zeros (RFC 8332 §3).
  if (type.family === "rsa") return padded(encoded, size);
  const reader = new Reader(encoded, "signature");
  const [r, s] = [reader.mpint(), reader.mpint()];
  reader.end();
  return Buffer.concat([padded(r, size), padded(s, size)]);
}

function padded(number: Buffer, size: number): Buffer {
  if (number.length > size) throw new RangeError("The number is longer than the key");
  return Buffer.concat([Buffer.alloc(size - number.length), number]);
}

/** What a security key signs in place of the data (PROTOCOL.u2f). */
function signedByToken(application: string, flagsAndCounter: Buffer, data: Buffer): Buffer {
  const digest = (bytes: Buffer): Buffer => createHash("sha256").update(bytes).digest();
  return Buffer.concat([digest(textToBytes(application)), flagsAndCounter, digest(data)]);
}
