// IP addresses as numbers, for `Match localnetwork` and for recognising a host that is an address.
import { networkInterfaces } from "node:os";
import { refuse } from "./keywords/row.js";

interface Address {
  readonly bits: 32 | 128;
  readonly value: bigint;
}

interface Network extends Address {
  readonly hostBits: bigint;
}

/** As inet_aton reads it: one to four parts, in decimal, octal or hex, the last filling what is left. */
function parseIpv4(text: string): bigint | undefined {
  const parts = text.split(".");
  if (parts.length > 4 || !parts.every((part) => /^(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i.test(part))) return undefined;
  let value = 0n;
  for (const [at, part] of parts.entries()) {
    const width = BigInt(at === parts.length - 1 ? 32 - 8 * at : 8);
    const number = BigInt(part.replace(/^0(?=\d)/, "0o"));
    if (number >> width) return undefined;
    value = (value << width) | number;
  }
  return value;
}

function parseIpv6(text: string): bigint | undefined {
  const [, head, dotted] = /^([\da-f:]*:)((?:\d{1,3}\.){3}\d{1,3})$/i.exec(text) ?? [];
  const low = dotted === undefined ? 0n : parseIpv4(dotted);
  const halves = (head === undefined ? text : `${head}0:0`).split("::").map((half) => (half ? half.split(":") : []));
  const [before = [], after] = halves;
  const missing = 8 - before.length - (after?.length ?? 0);
  if (low === undefined || halves.length > 2 || (after ? missing < 1 : missing !== 0)) return undefined;
  const groups = [...before, ...Array<string>(missing).fill("0"), ...(after ?? [])];
  if (!groups.every((group) => /^[\da-f]{1,4}$/i.test(group))) return undefined;
  return BigInt(`0x${groups.map((group) => group.padStart(4, "0")).join("")}`) | low;
}

function parseAddress(text: string): Address | undefined {
  const bits = text.includes(":") ? 128 : 32;
  const value = bits === 32 ? parseIpv4(text) : parseIpv6(text);
  return value === undefined ? undefined : { bits, value };
}

function formatIpv4(value: bigint): string {
  return [24n, 16n, 8n, 0n].map((shift) => (value >> shift) & 0xffn).join(".");
}

function formatIpv6(value: bigint): string {
  if (value >> 32n === 0xffffn) return `::ffff:${formatIpv4(value)}`;
  if (value >> 32n === 0n && value >> 16n) return `::${formatIpv4(value)}`;
  const text = Array.from({ length: 8 }, (_, at) => ((value >> BigInt(112 - 16 * at)) & 0xffffn).toString(16)).join(
    ":",
  );
  const [longest] = [...text.matchAll(/\b0(:0)+\b/g)].sort((one, other) => other[0].length - one[0].length);
  if (longest === undefined) return text;
  const [before, after] = [text.slice(0, longest.index), text.slice(longest.index + longest[0].length)];
  return `${before || ":"}${after || ":"}`;
}

/** The usual spelling of an address, or undefined for what is not one. */
export function normalAddress(text: string): string | undefined {
  const [bare = "", zone = ""] = text.includes(":") ? text.split(/(%[^]+)/) : [text];
  const address = parseAddress(bare);
  return address && (address.bits === 32 ? formatIpv4 : formatIpv6)(address.value) + zone;
}

export function parseNetworks(list: string): Network[] {
  return list.split(",").map((entry) => {
    const [, text = "", length] = /^([\da-f.:]+)(?:\/(\d+))?$/i.exec(entry) ?? [];
    const address = parseAddress(text) ?? refuse(`Invalid network entry "${entry}"`);
    const hostBits = BigInt(address.bits) - BigInt(length ?? address.bits);
    if (hostBits < 0 || address.value % (1n << hostBits)) refuse(`Inconsistent mask length for network "${entry}"`);
    return { ...address, hostBits };
  });
}

export function isOnLocalNetwork(networks: readonly Network[]): boolean {
  return Object.values(networkInterfaces())
    .flatMap((entries = []) => entries.map(({ address }) => parseAddress(address)))
    .some((own) =>
      networks.some(({ bits, value, hostBits }) => own?.bits === bits && own.value >> hostBits === value >> hostBits),
    );
}
