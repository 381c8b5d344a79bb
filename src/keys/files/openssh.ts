// OpenSSH's own format (PROTOCOL.key).
import { createPrivateKey } from "node:crypto";
import { bytesToText, printableLine } from "../../base/text.js";
import { SshError } from "../../base/errors.js";
import { Reader } from "../../wire/reader.js";
import { type KeyFile, type PrivateKey, type UnlockedKey, fromKeyObject, readPrivateKey } from "../private-key.js";
import { parsePublicKey } from "../public-key.js";

const MAGIC = Buffer.from("openssh-key-v1\0");
const BEGIN = "-----BEGIN OPENSSH PRIVATE KEY-----";
const END = "-----END OPENSSH PRIVATE KEY-----";
/** OpenSSH's limit. It is hours of work. */
const MAX_ROUNDS = 2 ** 20;

export function parseOpenSshKey(bytes: Buffer): KeyFile {
  const reader = new Reader(bytes, "key file");
  if (!reader.raw(MAGIC.length).equals(MAGIC)) throw reader.malformed("it is not in OpenSSH's format");
  const [cipher, kdf, kdfOptions] = [reader.text(), reader.text(), reader.string()];
  if (reader.uint32() !== 1) throw reader.malformed("it must hold exactly one key");
  const publicKey = parsePublicKey(reader.string());
  const [body, tag] = [reader.string(), reader.rest()];
  const encrypted = cipher !== "none";
  return {
    publicKey,
    encrypted,
    async unlock(passphrase, { needsComment = true } = {}) {
      if (!encrypted) return readSecrets(body);
      const locked = { cipher, ...readKdf(kdf, kdfOptions), body, tag };
      // libssh 0.10 does all the work for an RSA key, and then cannot write it out.
      const isUsual = cipher === "aes256-ctr" && /^(ssh-ed25519|ecdsa-sha2-nistp\d+)$/.test(publicKey.type);
      const key = isUsual && !needsComment ? await unlockNatively(bytes, passphrase) : undefined;
      if (key?.publicKey.blob.equals(publicKey.blob)) return { key, comment: "" };
      const plain = await (await import("./openssh-ciphers.js")).decryptKey(locked, passphrase);
      return plain && readSecrets(plain);
    },
  };
}

function readKdf(kdf: string, packed: Buffer): { salt: Buffer; rounds: number } {
  if (kdf !== "bcrypt") throw new SshError("EKEY", `unknown encryption "${printableLine(kdf.slice(0, 64))}"`);
  const options = new Reader(packed, "key file");
  const [salt, rounds] = [options.string(), options.uint32()];
  if (salt.length === 0 || rounds === 0 || rounds > MAX_ROUNDS) throw options.malformed("a bad salt or round count");
  return { salt, rounds };
}

/** Only a short cut: a failure here proves nothing about the file or the passphrase. */
async function unlockNatively(bytes: Buffer, passphrase: Buffer): Promise<PrivateKey | undefined> {
  const { decryptKeyFile } = await import("../../native/libssh.js");
  try {
    const plain = await decryptKeyFile(`${BEGIN}\n${bytes.toString("base64")}\n${END}\n`, passphrase);
    if (plain === undefined) return undefined;
    if (!plain.startsWith(BEGIN)) return fromKeyObject(createPrivateKey(plain));
    const file = parseOpenSshKey(Buffer.from(plain.slice(BEGIN.length, plain.indexOf(END)), "base64"));
    return (await file.unlock(Buffer.alloc(0)))?.key;
  } catch {
    return undefined;
  }
}

function readSecrets(plain: Buffer): UnlockedKey | undefined {
  const reader = new Reader(plain, "key file");
  const [check, repeated] = [reader.uint32(), reader.uint32()];
  if (check !== repeated) return undefined;
  const unlocked = { key: readPrivateKey(reader), comment: bytesToText(reader.string()) };
  if (!reader.rest().every((byte, index) => byte === ((index + 1) & 0xff))) throw reader.malformed("wrong padding");
  return unlocked;
}
