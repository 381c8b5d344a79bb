// OpenSSH's own format (PROTOCOL.key).
import { bytesToText } from "../../base/bytes.js";
import { Reader } from "../../wire/reader.js";
import { readPrivateKey } from "../private-key.js";
import { parsePublicKey } from "../public-key.js";
import type { KeyFile, UnlockedKey } from "./types.js";

const MAGIC = Buffer.from("openssh-key-v1\0");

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
    async unlock(passphrase) {
      if (!encrypted) return readSecrets(body);
      const { decryptKey } = await import("./openssh-ciphers.js");
      const plain = decryptKey({ cipher, kdf, kdfOptions, body, tag }, passphrase);
      return plain && readSecrets(plain);
    },
  };
}

function readSecrets(plain: Buffer): UnlockedKey | undefined {
  const reader = new Reader(plain, "key file");
  const [check, repeated] = [reader.uint32(), reader.uint32()];
  if (check !== repeated) return undefined;
  const unlocked = { key: readPrivateKey(reader), comment: bytesToText(reader.string()) };
  if (!reader.rest().every((byte, index) => byte === ((index + 1) & 0xff))) throw reader.malformed("wrong padding");
  return unlocked;
}
