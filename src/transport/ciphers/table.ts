// The ciphers and MACs, by their names in SSH. Each implementation is loaded on first use.
import { SshError } from "../../base/errors.js";
import { loadNativeCiphers, loadPoly1305 } from "./ssh2.js";
import type { Cipher, Mac, Opener, Sealer } from "./types.js";

function gcm(bits: number): Cipher {
  const load: Cipher["load"] = async () => {
    const { nativeGcm, portableGcm } = await import("./aes-gcm.js");
    const native = loadNativeCiphers();
    return native ? nativeGcm(native) : portableGcm;
  };
  return {
    openSslName: `aes-${bits}-gcm`,
    keyLength: bits / 8,
    ivLength: 12,
    blockSize: 16,
    authenticates: true,
    load,
  };
}

function chacha(): Cipher {
  const load: Cipher["load"] = async () => {
    const { nativeChacha, portableChacha } = await import("./chacha20-poly1305.js");
    const native = loadNativeCiphers();
    if (native) return nativeChacha(native);
    const hasChacha = process.getBuiltinModule("node:crypto").getCiphers().includes("chacha20");
    const keyStream = hasChacha ? undefined : (await import("./chacha20-script.js")).scriptKeyStream;
    return portableChacha(await loadPoly1305(), keyStream);
  };
  return { openSslName: "chacha20", keyLength: 64, ivLength: 0, blockSize: 8, authenticates: true, load };
}

function withMac(openSslName: string, keyLength: number, blockSize = 16): Cipher {
  const load: Cipher["load"] = async () => {
    if (process.versions.deno && openSslName === "aes-192-cbc") {
      throw new SshError("EUNAVAILABLE", "Deno lacks the cipher aes192-cbc: take it out of Ciphers");
    }
    return (await import("./cipher-with-mac.js")).cipherWithMac;
  };
  return { openSslName, keyLength, ivLength: blockSize, blockSize, authenticates: false, load };
}

export const CIPHERS: ReadonlyMap<string, Cipher> = new Map([
  ["aes128-gcm@openssh.com", gcm(128)],
  ["aes256-gcm@openssh.com", gcm(256)],
  ["chacha20-poly1305@openssh.com", chacha()],
  ["aes128-ctr", withMac("aes-128-ctr", 16)],
  ["aes192-ctr", withMac("aes-192-ctr", 24)],
  ["aes256-ctr", withMac("aes-256-ctr", 32)],
  ["aes128-cbc", withMac("aes-128-cbc", 16)],
  ["aes192-cbc", withMac("aes-192-cbc", 24)],
  ["aes256-cbc", withMac("aes-256-cbc", 32)],
  ["3des-cbc", withMac("des-ede3-cbc", 24, 8)],
]);

/** Each HMAC comes in two forms. */
function hmac(name: string, hash: string, keyLength: number, tagLength = keyLength): [string, Mac][] {
  return [
    [name, { hash, keyLength, tagLength, encryptThenMac: false }],
    [`${name}-etm@openssh.com`, { hash, keyLength, tagLength, encryptThenMac: true }],
  ];
}

export const MACS: ReadonlyMap<string, Mac> = new Map([
  ...hmac("hmac-sha2-256", "sha256", 32),
  ...hmac("hmac-sha2-512", "sha512", 64),
  ...hmac("hmac-sha1", "sha1", 20),
  ...hmac("hmac-sha1-96", "sha1", 20, 12),
  ...hmac("hmac-md5", "md5", 16),
  ...hmac("hmac-md5-96", "md5", 16, 12),
]);

/** In force until the first exchange is done. */
export const NO_CIPHER: Sealer & Opener = {
  blockSize: 8,
  tagLength: 0,
  lengthApart: false,
  seal: () => undefined,
  readLength: (head) => head.readUInt32BE(0),
  open: (head, body) => Buffer.concat([head.subarray(4), body]),
};
