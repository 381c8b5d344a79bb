// ML-KEM-768 (FIPS 203), from node:crypto where it has it.
import crypto, { type KeyObject, type KeyPairKeyObjectResult } from "node:crypto";
import type { KemKey } from "./types.js";

const PUBLIC_KEY_BYTES = 1184;
const CIPHERTEXT_BYTES = 1088;

/** What Node 24.7 added. */
interface NodeKem {
  generateKeyPairSync(type: "ml-kem-768"): KeyPairKeyObjectResult;
  decapsulate(key: KeyObject, ciphertext: Buffer): Buffer;
}

export async function makeMlKem768Key(): Promise<KemKey> {
  return nodeKey() ?? (await portableKey());
}

function nodeKey(): KemKey | undefined {
  if (!("decapsulate" in crypto)) return undefined;
  const kem = crypto as unknown as NodeKem;
  try {
    const { publicKey, privateKey } = kem.generateKeyPairSync("ml-kem-768");
    return {
      publicKey: publicKey.export({ type: "spki", format: "der" }).subarray(-PUBLIC_KEY_BYTES),
      ciphertextLength: CIPHERTEXT_BYTES,
      decapsulate: (ciphertext) => kem.decapsulate(privateKey, ciphertext),
    };
  } catch {
    // This Node was linked with an OpenSSL from before 3.5.
    return undefined;
  }
}

async function portableKey(): Promise<KemKey> {
  const { ml_kem768 } = await import("./ml-kem-portable.js");
  // Given a seed, noble leaves WebCrypto unloaded.
  const { publicKey, secretKey } = ml_kem768.keygen(crypto.randomBytes(64));
  return {
    publicKey,
    ciphertextLength: CIPHERTEXT_BYTES,
    decapsulate: (ciphertext) => ml_kem768.decapsulate(ciphertext, secretKey),
  };
}
