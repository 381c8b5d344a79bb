// Key agreement on curves: alone (RFC 5656 §4, RFC 8731), or joined with a post-quantum KEM.
import { createECDH, createHash, createPublicKey, diffieHellman, generateKeyPairSync } from "node:crypto";
import { Writer } from "../../wire/writer.js";
import type { KemKey, KeyShare } from "./types.js";

const X25519_BYTES = 32;
const UNCOMPRESSED_POINT = 4;

interface CurveShare {
  readonly point: Buffer;
  /** The raw secret, of fixed length. */
  multiply(serverPoint: Buffer): Buffer;
}

export function x25519Share(): CurveShare {
  const { publicKey, privateKey } = generateKeyPairSync("x25519");
  return {
    point: publicKey.export({ type: "spki", format: "der" }).subarray(-X25519_BYTES),
    multiply(serverPoint) {
      if (serverPoint.length !== X25519_BYTES) throw new RangeError("wrong length");
      const key = { kty: "OKP", crv: "X25519", x: serverPoint.toString("base64url") };
      // OpenSSL refuses a secret of all zeros, as RFC 8731 §3 requires.
      return diffieHellman({ privateKey, publicKey: createPublicKey({ key, format: "jwk" }) });
    },
  };
}

export function nistShare(curve: string): CurveShare {
  if (curve === "secp521r1" && process.versions.deno) return p521ByKeyObjects();
  const pair = createECDH(curve);
  return {
    point: pair.generateKeys(),
    multiply(serverPoint) {
      if (serverPoint[0] !== UNCOMPRESSED_POINT) throw new RangeError("not an uncompressed point");
      // OpenSSL checks that the point is on the curve.
      return pair.computeSecret(serverPoint);
    },
  };
}

const P521_POINT_BYTES = 133;

/** Deno's createECDH lacks this curve. The import of a public key checks that its point is on the curve. */
function p521ByKeyObjects(): CurveShare {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-521" });
  const spki = publicKey.export({ type: "spki", format: "der" });
  return {
    point: spki.subarray(-P521_POINT_BYTES),
    multiply(serverPoint) {
      if (serverPoint[0] !== UNCOMPRESSED_POINT || serverPoint.length !== P521_POINT_BYTES) {
        throw new RangeError("not an uncompressed point");
      }
      const key = Buffer.concat([spki.subarray(0, -P521_POINT_BYTES), serverPoint]);
      return diffieHellman({ privateKey, publicKey: createPublicKey({ key, format: "der", type: "spki" }) });
    },
  };
}

export function plainShare(curve: CurveShare): KeyShare {
  return { publicValue: curve.point, agree: (serverValue) => new Writer().mpint(curve.multiply(serverValue)).finish() };
}

/** The KEM's part comes first in each value, and the secret is a hash, encoded as a string. */
export function hybridShare(hash: string, kem: KemKey, curve: CurveShare): KeyShare {
  return {
    publicValue: Buffer.concat([kem.publicKey, curve.point]),
    agree(serverValue) {
      if (serverValue.length !== kem.ciphertextLength + curve.point.length) throw new RangeError("wrong length");
      const secret = createHash(hash)
        .update(kem.decapsulate(serverValue.subarray(0, kem.ciphertextLength)))
        .update(curve.multiply(serverValue.subarray(kem.ciphertextLength)));
      return new Writer().string(secret.digest()).finish();
    },
  };
}
