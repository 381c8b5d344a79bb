// The encryption of OpenSSH's key files: every cipher that `ssh-keygen -Z` takes.
import { type CipherGCMTypes, createDecipheriv } from "node:crypto";
import { pbkdf } from "bcrypt-pbkdf";
import { SshError } from "../../base/errors.js";
import { printableLine } from "../../base/text.js";

interface EncryptedKey {
  readonly cipher: string;
  readonly salt: Buffer;
  readonly rounds: number;
  readonly body: Buffer;
  readonly tag: Buffer;
}

interface FileCipher {
  readonly keyBytes: number;
  readonly ivBytes: number;
  /** Undefined if the tag is wrong. */
  decrypt(key: Buffer, iv: Buffer, file: EncryptedKey): Buffer | undefined | Promise<Buffer>;
}

export function decryptBlocks(name: string, key: Buffer, iv: Buffer, body: Buffer): Buffer {
  const decipher = createDecipheriv(name, key, iv).setAutoPadding(false);
  return Buffer.concat([decipher.update(body), decipher.final()]);
}

function plain(name: string, keyBytes: number, ivBytes: number): FileCipher {
  return { keyBytes, ivBytes, decrypt: (key, iv, { body }) => decryptBlocks(name, key, iv, body) };
}

function gcm(name: CipherGCMTypes, keyBytes: number): FileCipher {
  const decrypt: FileCipher["decrypt"] = (key, iv, { body, tag }) => {
    const decipher = createDecipheriv(name, key, iv, { authTagLength: 16 }).setAuthTag(tag);
    try {
      return Buffer.concat([decipher.update(body), decipher.final()]);
    } catch {
      return undefined;
    }
  };
  return { keyBytes, ivBytes: 12, decrypt };
}

// The body starts at block 1 of the key stream. Its Poly1305 tag goes unchecked, which leaves the file as well
// guarded as under the default, CTR: by the check numbers, the padding and the match with the public key.
const CHACHA: FileCipher = {
  keyBytes: 64,
  ivBytes: 0,
  async decrypt(key, _iv, { body }) {
    // Bun's node:crypto has no ChaCha20.
    const { chacha20orig } = await import("@noble/ciphers/chacha.js");
    const plain = Buffer.alloc(body.length);
    chacha20orig(key.subarray(0, 32), Buffer.alloc(8), body, plain, 1);
    return plain;
  },
};

const CIPHERS = new Map<string, FileCipher>([
  ["3des-cbc", plain("des-ede3-cbc", 24, 8)],
  ["aes128-cbc", plain("aes-128-cbc", 16, 16)],
  ["aes192-cbc", plain("aes-192-cbc", 24, 16)],
  ["aes256-cbc", plain("aes-256-cbc", 32, 16)],
  ["rijndael-cbc@lysator.liu.se", plain("aes-256-cbc", 32, 16)],
  ["aes128-ctr", plain("aes-128-ctr", 16, 16)],
  ["aes192-ctr", plain("aes-192-ctr", 24, 16)],
  ["aes256-ctr", plain("aes-256-ctr", 32, 16)],
  ["aes128-gcm@openssh.com", gcm("aes-128-gcm", 16)],
  ["aes256-gcm@openssh.com", gcm("aes-256-gcm", 32)],
  ["chacha20-poly1305@openssh.com", CHACHA],
]);

export async function decryptKey(file: EncryptedKey, passphrase: Buffer): Promise<Buffer | undefined> {
  const cipher = CIPHERS.get(file.cipher);
  if (cipher === undefined)
    throw new SshError("EKEY", `unknown encryption "${printableLine(file.cipher.slice(0, 64))}"`);
  if (process.versions.deno && file.cipher === "aes192-cbc")
    throw new SshError("EKEY", "Deno lacks the cipher aes192-cbc");
  const { salt, rounds } = file;
  const secret = Buffer.alloc(cipher.keyBytes + cipher.ivBytes);
  if (pbkdf(passphrase, passphrase.length, salt, salt.length, secret, secret.length, rounds) !== 0) return undefined;
  return cipher.decrypt(secret.subarray(0, cipher.keyBytes), secret.subarray(cipher.keyBytes), file);
}
