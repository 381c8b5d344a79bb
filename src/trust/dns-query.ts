// A stub resolver for SSHFP: node:dns has neither that record type nor the header's AD bit.
import dnsPacket, { type DecodedPacket } from "dns-packet";
import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { connect, isIPv6 } from "node:net";
import { onAbort, throwIfAborted } from "../base/abort.js";
import { toError } from "../base/errors.js";
import type { ResolverConfig } from "./resolver-config.js";

const DNS_PORT = 53;
const RCODE = { mask: 0xf, noError: 0, noSuchName: 3 };
const MAX_ALIASES = 16;

// dns-packet's SSHFP decoder loops for ever after a record with an unknown hash. Take the data as raw bytes instead.
const codecs = dnsPacket as unknown as Record<"sshfp" | "unknown", { decode: unknown }>;
codecs.sshfp.decode = codecs.unknown.decode;

interface SshfpAnswer {
  /** Each record's data: algorithm, hash, fingerprint. */
  readonly records: Buffer[];
  readonly authenticData: boolean;
}

/** Sends a query, passes on each message that comes back, and returns how to hang up. */
type Carrier = (
  server: string,
  query: Buffer,
  receive: (reply: Buffer) => void,
  fail: (error: Error) => void,
) => () => void;

const overUdp: Carrier = (server, query, receive, fail) => {
  const socket = createSocket(isIPv6(server) ? "udp6" : "udp4");
  // Being connected, the socket takes datagrams from that server alone.
  socket.on("error", fail).on("message", receive);
  socket.on("connect", () => socket.send(query)).connect(DNS_PORT, server);
  return () => socket.close();
};

const overTcp: Carrier = (server, query, receive, fail) => {
  const socket = connect(DNS_PORT, server);
  let held = Buffer.alloc(0);
  socket.on("error", fail).on("close", () => fail(new Error(`${server} gave no usable answer`)));
  socket.on("data", (chunk) => {
    held = Buffer.concat([held, chunk]);
    if (held.length < 2 || held.length < 2 + held.readUInt16BE()) return;
    receive(held.subarray(2, 2 + held.readUInt16BE()));
    socket.destroy();
  });
  socket.write(Buffer.concat([Buffer.of(query.length >> 8, query.length & 0xff), query]));
  return () => socket.destroy();
};

export async function querySshfp(host: string, resolver: ResolverConfig, signal?: AbortSignal): Promise<SshfpAnswer> {
  const name = host.replace(/\.$/, "").toLowerCase();
  if (!/^[\w-]{1,63}(\.[\w-]{1,63})*$/.test(name) || name.length > 253) throw new Error("not a DNS name");
  let failure: unknown;
  for (const server of Array.from({ length: resolver.attempts }, () => resolver.servers).flat()) {
    try {
      const ask = (carrier: Carrier): Promise<DecodedPacket> => exchange(carrier, server, name, resolver, signal);
      let reply = resolver.tcpOnly ? undefined : await ask(overUdp);
      if (reply === undefined || reply.flag_tc) reply = await ask(overTcp);
      const rcode = (reply.flags ?? 0) & RCODE.mask;
      if (rcode === RCODE.noSuchName) return { records: [], authenticData: reply.flag_ad };
      if (rcode === RCODE.noError) return { records: recordsFor(name, reply), authenticData: reply.flag_ad };
      failure = new Error(`${server} answered with error ${rcode}`);
    } catch (error) {
      throwIfAborted(signal);
      failure = error;
    }
  }
  throw toError(failure);
}

async function exchange(
  carrier: Carrier,
  server: string,
  name: string,
  { timeoutMs }: ResolverConfig,
  signal: AbortSignal | undefined,
): Promise<DecodedPacket> {
  const id = randomInt(0x10000);
  // The AD bit in a query asks to be told whether the answer was validated (RFC 6840 §5.7).
  const flags = dnsPacket.RECURSION_DESIRED | dnsPacket.AUTHENTIC_DATA;
  const query = dnsPacket.encode({ type: "query", id, flags, questions: [{ type: "SSHFP", name }] });
  const cleanUps: (() => void)[] = [];
  try {
    return await new Promise((resolve, reject) => {
      const timer = setTimeout(() => reject(new Error(`${server} did not answer`)), timeoutMs);
      cleanUps.push(() => clearTimeout(timer), onAbort(signal, reject));
      const receive = (bytes: Buffer): void => {
        const reply = decodeReply(bytes, id, name);
        if (reply) resolve(reply);
      };
      cleanUps.push(carrier(server, query, receive, reject));
    });
  } finally {
    for (const cleanUp of cleanUps) cleanUp();
  }
}

/** Undefined unless the bytes answer the very question that was asked (RFC 5452 §9.1). */
function decodeReply(bytes: Buffer, id: number, name: string): DecodedPacket | undefined {
  try {
    const reply = dnsPacket.decode(bytes);
    const question = reply.questions?.[0];
    const isOurs = reply.id === id && question?.type === "SSHFP" && question.name.toLowerCase() === name;
    return reply.flag_qr && isOurs ? reply : undefined;
  } catch {
    return undefined;
  }
}

/** The records of the name itself, or of the name to which its aliases lead. */
function recordsFor(name: string, { answers = [] }: DecodedPacket): Buffer[] {
  for (let hops = 0; hops < MAX_ALIASES; hops++) {
    const owned = answers.filter((answer) => answer.name.toLowerCase() === name);
    const alias = owned.find((answer) => answer.type === "CNAME");
    if (alias?.type !== "CNAME") {
      return owned.flatMap((answer) => (answer.type === "SSHFP" && Buffer.isBuffer(answer.data) ? [answer.data] : []));
    }
    name = alias.data.toLowerCase();
  }
  return [];
}
