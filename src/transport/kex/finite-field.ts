// Diffie-Hellman in a fixed group (RFC 4253 §8), or in one that the server picks (RFC 4419).
import { createPrivateKey, createPublicKey, diffieHellman, getDiffieHellman, randomBytes } from "node:crypto";
import { pow } from "@noble/curves/abstract/modular.js";
import { SshError } from "../../base/errors.js";
import { Writer, message } from "../../wire/writer.js";
import type { KeyShare, KexContext } from "./types.js";

const MIN_GROUP_BITS = 2048;
const MAX_GROUP_BITS = 8192;
/** Twice the strength of the strongest cipher (RFC 4419 §6.2). */
const EXPONENT_BYTES = 64;

/** Oakley group 2 (RFC 2409 §6.2), which Bun does not know by name. */
const MODP2_PRIME = BigInt(
  "0xffffffffffffffffc90fdaa22168c234c4c6628b80dc1cd129024e088a67cc74020bbea63b139b22514a08798e3404dd" +
    "ef9519b3cd3a431b302b0a6df25f14374fe1356d6d51c245e485b576625e7ec6f44c42e9a637ed6b0bff5cb6f406b7ed" +
    "ee386bfb5a899fa5ae9f24117c4b1fe649286651ece65381ffffffffffffffff",
);

export function namedGroupShare(name: string): KeyShare {
  if (name === "modp2") return groupShare(MODP2_PRIME, 2n);
  const group = getDiffieHellman(name);
  return groupShare(toNumber(group.getPrime()), toNumber(group.getGenerator()));
}

/** Asks the server for a group. `hashed` is what the request and the answer add to the exchange hash. */
export async function requestGroup(
  { messages, groupBits }: KexContext,
  types: { readonly request: number; readonly group: number },
): Promise<{ share: KeyShare; hashed: Buffer }> {
  const sizes = new Writer().uint32(MIN_GROUP_BITS).uint32(groupBits).uint32(MAX_GROUP_BITS).finish();
  messages.send(message(types.request).raw(sizes).finish());
  messages.log.debug(`SSH2_MSG_KEX_DH_GEX_REQUEST(${MIN_GROUP_BITS}<${groupBits}<${MAX_GROUP_BITS}) sent`);
  const { fields } = await messages.receive(types.group);
  const [primeBytes, generatorBytes] = [fields.mpint(), fields.mpint()];
  fields.end();
  const [prime, generator] = [toNumber(primeBytes), toNumber(generatorBytes)];
  const bits = prime.toString(2).length;
  if (bits < MIN_GROUP_BITS || bits > MAX_GROUP_BITS) {
    const range = `${MIN_GROUP_BITS} to ${MAX_GROUP_BITS}`;
    throw new SshError("ENEGOTIATION", `DH GEX group out of range: the server sent ${bits} bits, not ${range}`);
  }
  if (prime % 2n === 0n || !inGroup(generator, prime)) throw fields.malformed("not a Diffie-Hellman group");
  const share = groupShare(prime, generator);
  messages.log.debug2(`bits set: ${countOnes(toNumber(share.publicValue))}/${bits}`);
  return { share, hashed: new Writer().raw(sizes).mpint(primeBytes).mpint(generatorBytes).finish() };
}

/** Raises a base to the secret exponent. */
type Exponentiation = (base: bigint) => Buffer;

/** Works through key objects, since createDiffieHellman spends many seconds proving a large modulus prime. */
function byKeyObjects(prime: bigint, generator: bigint, exponent: bigint): Exponentiation {
  const dhKeyAgreement = Buffer.from("06092a864886f70d010301", "hex");
  const algorithm = der(0x30, dhKeyAgreement, der(0x30, derInteger(prime), derInteger(generator)));
  const pkcs8 = der(0x30, derInteger(0n), algorithm, der(0x04, derInteger(exponent)));
  const privateKey = createPrivateKey({ key: pkcs8, format: "der", type: "pkcs8" });
  return (base) => {
    const spki = der(0x30, algorithm, der(0x03, Buffer.of(0), derInteger(base)));
    return diffieHellman({ privateKey, publicKey: createPublicKey({ key: spki, format: "der", type: "spki" }) });
  };
}

function groupShare(prime: bigint, generator: bigint): KeyShare {
  const exponent = toNumber(randomBytes(EXPONENT_BYTES));
  // Bun has no such key objects. `pow` does not take constant time, which is bearable for an exponent used once.
  const power: Exponentiation = process.versions.bun
    ? (base) => toBytes(pow(base, exponent, prime))
    : byKeyObjects(prime, generator, exponent);
  const raise = (base: bigint): Buffer => new Writer().mpint(power(base)).finish();
  return {
    publicValue: raise(generator).subarray(4),
    agree(serverValue) {
      const value = toNumber(serverValue);
      // With few bits set, the server's exponent could be read off its value.
      if ((serverValue[0] ?? 0) & 0x80 || !inGroup(value, prime) || countOnes(value) < 4) {
        throw new RangeError("out of range");
      }
      return raise(value);
    },
  };
}

/** RFC 8268 §4 */
function inGroup(value: bigint, prime: bigint): boolean {
  return value > 1n && value < prime - 1n;
}

function countOnes(value: bigint): number {
  return value.toString(2).replaceAll("0", "").length;
}

function toNumber(bytes: Buffer): bigint {
  return BigInt(`0x0${bytes.toString("hex")}`);
}

/** With a sign bit of 0. */
function toBytes(value: bigint): Buffer {
  const bytes = Math.floor(value.toString(2).length / 8) + 1;
  return Buffer.from(value.toString(16).padStart(bytes * 2, "0"), "hex");
}

function derInteger(value: bigint): Buffer {
  return der(0x02, toBytes(value));
}

function der(tag: number, ...parts: Buffer[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.of(tag, ...size), ...parts]);
}
