// ML-KEM-768 (FIPS 203), from node:crypto where it has it.
import crypto, { type KeyObject, type KeyPairKeyObjectResult } from "node:crypto";
import type { KemKey } from "./types.js";

const PUBLIC_KEY_BYTES = 1184;
const CIPHERTEXT_BYTES = 1088;
const DISTANT_MS = 40;

/** What Node 24.7 added. */
interface NodeKem {
  generateKeyPairSync(type: "ml-kem-768"): KeyPairKeyObjectResult;
  decapsulate(key: KeyObject, ciphertext: Buffer): Buffer;
}

let rehearsal: NodeJS.Timeout | undefined;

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
  let prepared: ReturnType<typeof ml_kem768.prepare> | undefined;
  const decapsulate = (ciphertext: Buffer): Uint8Array => {
    clearTimeout(rehearsal);
    return (prepared ?? ml_kem768).decapsulate(ciphertext, secretKey);
  };
  // While a distant server is awaited, the public part of the work is done, and the code for the rest is warmed up.
  rehearsal ??= setTimeout(() => {
    prepared = ml_kem768.prepare(publicKey);
    decapsulate(Buffer.alloc(CIPHERTEXT_BYTES));
  }, DISTANT_MS).unref();
  return { publicKey, ciphertextLength: CIPHERTEXT_BYTES, decapsulate };
}
