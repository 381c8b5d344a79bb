// RFC 5647, as OpenSSH negotiates it: the length is in the clear, and is the associated data.
import { type CipherGCMTypes, createCipheriv, createDecipheriv } from "node:crypto";
import type { NativeCiphers } from "./ssh2.js";
import type { CipherMode } from "./types.js";

const FRAMING = { blockSize: 16, tagLength: 16, lengthApart: true };
const readLength = (head: Buffer): number => head.readUInt32BE(0);

export function nativeGcm(native: NativeCiphers): CipherMode {
  return {
    sealer({ cipher, key, iv }) {
      const state = new native.AESGCMCipher(cipher.openSslName, key, iv);
      return { ...FRAMING, seal: (packet) => state.encrypt(packet) };
    },
    opener({ cipher, key, iv }) {
      const state = new native.AESGCMDecipher(cipher.openSslName, key, iv);
      const open = (_head: Buffer, body: Buffer, tag: Buffer): Buffer | undefined => {
        try {
          state.decrypt(body, body.length, tag);
          return body;
        } catch {
          return undefined;
        }
      };
      return { ...FRAMING, readLength, open };
    },
  };
}

export const portableGcm: CipherMode = {
  sealer({ cipher, key, iv }) {
    const nonce = Buffer.from(iv);
    const seal = (packet: Buffer): void => {
      const end = packet.length - FRAMING.tagLength;
      const state = createCipheriv(cipher.openSslName as CipherGCMTypes, key, nonce).setAAD(packet.subarray(0, 4));
      advance(nonce);
      packet.set(state.update(packet.subarray(4, end)), 4);
      state.final();
      packet.set(state.getAuthTag(), end);
    };
    return { ...FRAMING, seal };
  },
  opener({ cipher, key, iv }) {
    const nonce = Buffer.from(iv);
    const open = (head: Buffer, body: Buffer, tag: Buffer): Buffer | undefined => {
      const state = createDecipheriv(cipher.openSslName as CipherGCMTypes, key, nonce);
      advance(nonce);
      const plain = state.setAAD(head).setAuthTag(tag).update(body);
      try {
        state.final();
        return plain;
      } catch {
        return undefined;
      }
    };
    return { ...FRAMING, readLength, open };
  },
};

/** The last eight bytes count packets (RFC 5647 §7.1). */
function advance(nonce: Buffer): void {
  nonce.writeBigUInt64BE(BigInt.asUintN(64, nonce.readBigUInt64BE(4) + 1n), 4);
}
