// Streamlined NTRU Prime 761, from liboqs. The package exports only an index of all its algorithms, which takes
// 100 ms to load and cannot be bundled, so its one module is imported by path.
import instantiate from "../../../node_modules/@oqs/liboqs-js/dist/sntrup761.min.js";
import type { KemKey } from "./types.js";

const PUBLIC_KEY_BYTES = 1158;
const SECRET_KEY_BYTES = 1763;
const CIPHERTEXT_BYTES = 1039;
const SECRET_BYTES = 32;

let library: ReturnType<typeof load> | undefined;

async function load() {
  const wasm = await instantiate();

  /** Copies the buffers into the module's memory for the call, and back after it. It leaves no secret there. */
  function call(buffers: Buffer[], work: (...addresses: number[]) => number): number {
    const copies = buffers.map((buffer) => ({ buffer, address: wasm._malloc(buffer.length) }));
    for (const { buffer, address } of copies) wasm.HEAPU8.set(buffer, address);
    const result = work(...copies.map(({ address }) => address));
    for (const { buffer, address } of copies) {
      const copy = wasm.HEAPU8.subarray(address, address + buffer.length);
      buffer.set(copy);
      copy.fill(0);
      wasm._free(address);
    }
    return result;
  }

  wasm._OQS_init();
  const kem = call([Buffer.from("sntrup761\0")], (name) => wasm._OQS_KEM_new(name));
  if (kem === 0) throw new Error("liboqs has no sntrup761");
  return { wasm, kem, call };
}

export async function makeSntrup761Key(): Promise<KemKey> {
  const { wasm, kem, call } = await (library ??= load());
  const publicKey = Buffer.alloc(PUBLIC_KEY_BYTES);
  const secretKey = Buffer.alloc(SECRET_KEY_BYTES);
  check(call([publicKey, secretKey], (open, hidden) => wasm._OQS_KEM_keypair(kem, open, hidden)));
  return {
    publicKey,
    ciphertextLength: CIPHERTEXT_BYTES,
    decapsulate(ciphertext) {
      const secret = Buffer.alloc(SECRET_BYTES);
      check(call([secret, ciphertext, secretKey], (out, sealed, key) => wasm._OQS_KEM_decaps(kem, out, sealed, key)));
      return secret;
    },
  };
}

function check(status: number): void {
  if (status !== 0) throw new Error(`sntrup761 failed with status ${status}`);
}
