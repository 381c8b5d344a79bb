// The messages of OpenSSH's PROTOCOL.mux, and the frames that carry them: a uint32 length, then that many bytes.
import { SshError } from "../base/errors.js";
import type { Endpoint, Forward } from "../config/settings.js";
import { Reader } from "../wire/reader.js";
import { Writer } from "../wire/writer.js";

const HELLO = 1;
const VERSION = 4;

/** What a master's hello may announce, each with the version "0". */
export const EXTENSION = {
  info: "info",
  /** A proxy client may die at any moment without harm to the master. */
  needsNoGuardian: "tssh-needs-no-guardian",
} as const;

/** Announced only by a master whose host failed the key check. */
export const RESTRICTED = "restricted-1@tssh";

/** Announced only by a master that serves the front end, whose first frame starts with this name too. */
export const FRONT_END = "front-end-1@tssh";

const REQUEST = {
  session: 0x10000002,
  check: 0x10000004,
  exit: 0x10000005,
  forward: 0x10000006,
  cancel: 0x10000007,
  stdio: 0x10000008,
  stop: 0x10000009,
  proxy: 0x1000000f,
  info: 0x20000001,
} as const;

const REPLY = {
  ok: 0x80000001,
  denied: 0x80000002,
  failed: 0x80000003,
  exited: 0x80000004,
  alive: 0x80000005,
  opened: 0x80000006,
  port: 0x80000007,
  noPty: 0x80000008,
  proxy: 0x8000000f,
  info: 0x90000001,
} as const;

const FORWARD = { LOCAL: 1, REMOTE: 2, DYNAMIC: 3 } as const;
/** In place of a port, this says that the host is the path of a Unix socket. */
const PATH_PORT = 0xfffffffe;
const NO_ESCAPE_CHAR = 0xffffffff;
const SOCKS_TARGET: Endpoint = { host: "socks", port: 0 };

/** A session that the master runs on the client's own descriptors. */
export interface PassengerSession {
  readonly pty: boolean;
  readonly x11: boolean;
  readonly agent: boolean;
  readonly subsystem: boolean;
  readonly escapeChar: number | undefined;
  readonly term: string;
  /** Empty for a shell. */
  readonly command: string;
  /** Each is NAME=value. */
  readonly env: readonly string[];
}

export type Request =
  | { readonly type: "check" | "exit" | "stop" | "proxy" }
  | { readonly type: "forward" | "cancel"; readonly forward: Forward }
  | { readonly type: "session"; readonly session: PassengerSession }
  | { readonly type: "stdio"; readonly target: Endpoint }
  /** A master knows the subjects "connection" and "channels". */
  | { readonly type: "info"; readonly subject: string };

/** A well-formed request that cannot be served. */
interface UnservableRequest {
  readonly type: "unservable";
  readonly reason: string;
}

export type Reply =
  | { readonly type: "ok" | "proxy" | "noPty" }
  | { readonly type: "denied" | "failed"; readonly reason: string }
  | { readonly type: "info"; readonly known: boolean; readonly text: string }
  /** The value is the exit status, the master's pid, the session's id or the allocated port. */
  | { readonly type: "exited" | "alive" | "opened" | "port"; readonly value: number };

/** The id is the request's; in "exited" and "noPty", the session's. */
type Numbered<T> = T & { readonly id: number };

export function encodeHello(extensions: readonly string[] = []): Buffer {
  const hello = new Writer().uint32(HELLO).uint32(VERSION);
  for (const name of extensions) hello.string(name).string("0");
  return hello.finish();
}

/** Throws unless this is a hello in our version. Gives the names of its extensions. */
export function checkHello(body: Buffer): Set<string> {
  const reader = new Reader(body, "control message");
  if (reader.uint32() !== HELLO) throw reader.malformed("expected a hello");
  const version = reader.uint32();
  if (version !== VERSION) throw reader.malformed(`protocol version ${version} is not supported, only ${VERSION}`);
  const names = new Set<string>();
  while (reader.remaining > 0) {
    names.add(reader.string().toString());
    if (reader.remaining > 0) reader.string();
  }
  return names;
}

export function encodeRequest(id: number, request: Request): Buffer {
  const writer = new Writer().uint32(REQUEST[request.type]).uint32(id);
  if ("forward" in request) {
    const { side, listen, target } = request.forward;
    writer.uint32(side === "remote" ? FORWARD.REMOTE : target === undefined ? FORWARD.DYNAMIC : FORWARD.LOCAL);
    // An empty host means that none was given, so "every address" has to be spelt "*".
    writeEndpoint(writer, "port" in listen && listen.host === "" ? { ...listen, host: "*" } : listen);
    writeEndpoint(writer, target ?? SOCKS_TARGET);
  } else if (request.type === "stdio") {
    writeEndpoint(writer.string(""), request.target);
  } else if (request.type === "info") {
    writer.string(request.subject);
  } else if (request.type === "session") {
    const { session } = request;
    writer.string("");
    for (const flag of [session.pty, session.x11, session.agent, session.subsystem]) writer.uint32(Number(flag));
    writer.uint32(session.escapeChar ?? NO_ESCAPE_CHAR);
    for (const text of [session.term, session.command, ...session.env]) writer.string(text);
  }
  return writer.finish();
}

export function decodeRequest(body: Buffer): Numbered<Request | UnservableRequest> {
  const reader = new Reader(body, "control message");
  const type = nameOf(REQUEST, reader.uint32());
  const id = reader.uint32();
  switch (type) {
    case undefined:
      return { id, type: "unservable", reason: "unsupported request" };
    case "forward":
    case "cancel": {
      const forward = readForward(reader);
      return forward ? { id, type, forward } : { id, type: "unservable", reason: "Invalid forwarding request" };
    }
    case "stdio": {
      reader.string();
      const target = readEndpoint(reader);
      if (target === undefined) throw reader.malformed("a bad host or port");
      return { id, type, target };
    }
    case "session":
      return { id, type, session: readSession(reader) };
    case "info":
      return { id, type, subject: reader.text() };
    default:
      return { id, type };
  }
}

export function encodeReply(id: number, reply: Reply): Buffer {
  const writer = new Writer().uint32(REPLY[reply.type]).uint32(id);
  if ("reason" in reply) writer.string(reply.reason);
  if ("text" in reply) writer.uint32(Number(reply.known)).string(reply.text);
  if ("value" in reply) writer.uint32(reply.value);
  return writer.finish();
}

export function decodeReply(body: Buffer): Numbered<Reply> {
  const reader = new Reader(body, "control message");
  const number = reader.uint32();
  const type = nameOf(REPLY, number);
  if (type === undefined) throw reader.malformed(`unknown type 0x${number.toString(16)}`);
  const id = reader.uint32();
  if (type === "ok" || type === "proxy" || type === "noPty") return { id, type };
  if (type === "denied" || type === "failed") return { id, type, reason: reader.text() };
  if (type === "info") return { id, type, known: reader.uint32() !== 0, text: reader.text() };
  return { id, type, value: reader.uint32() };
}

function nameOf<Name extends string>(table: Record<Name, number>, number: number): Name | undefined {
  return (Object.keys(table) as Name[]).find((name) => table[name] === number);
}

function writeEndpoint(writer: Writer, endpoint: Endpoint): void {
  if ("path" in endpoint) writer.string(endpoint.path).uint32(PATH_PORT);
  else writer.string(endpoint.host ?? "").uint32(endpoint.port);
}

function readEndpoint(reader: Reader): Endpoint | undefined {
  const host = reader.text();
  const port = reader.uint32();
  if (port === PATH_PORT) return host === "" ? undefined : { path: host };
  if (port > 0xffff) return undefined;
  return host === "" ? { port } : { host, port };
}

function readForward(reader: Reader): Forward | undefined {
  const kind = reader.uint32();
  const listen = readEndpoint(reader);
  const target = readEndpoint(reader);
  if (listen === undefined || target === undefined) return undefined;
  const side = kind === FORWARD.REMOTE ? "remote" : "local";
  if (side === "local" && "port" in listen && listen.port === 0) return undefined;
  if (kind === FORWARD.DYNAMIC) return { side, listen };
  if (kind !== FORWARD.LOCAL && kind !== FORWARD.REMOTE) return undefined;
  if ("path" in target) return { side, listen, target };
  if (target.port === 0) return side === "remote" ? { side, listen } : undefined;
  return target.host === undefined ? undefined : { side, listen, target };
}

function readSession(reader: Reader): PassengerSession {
  reader.string();
  const flag = (): boolean => reader.uint32() !== 0;
  const flags = { pty: flag(), x11: flag(), agent: flag(), subsystem: flag() };
  const escapeChar = reader.uint32();
  const term = reader.text();
  const command = reader.text();
  const env: string[] = [];
  while (reader.remaining > 0) env.push(reader.text());
  return { ...flags, escapeChar: escapeChar > 0xff ? undefined : escapeChar, term, command, env };
}

/** The largest frame that ssh takes. It is also the most that a peer can make us hold for one frame. */
export const MAX_FRAME_BYTES = 256 * 1024;

const EMPTY: Buffer = Buffer.alloc(0);

export function frame(body: Buffer): Buffer {
  const framed = Buffer.allocUnsafe(4 + body.length);
  body.copy(framed, framed.writeUInt32BE(body.length));
  return framed;
}

/** Cuts a stream into frames. Only a frame that spans chunks is copied. */
export class FrameQueue {
  private readonly chunks: Buffer[] = [];
  private size = 0;
  /** The length of the frame whose header has been taken. */
  private expected: number | undefined;

  /** True between frames, when nothing more has arrived. */
  get isEmpty(): boolean {
    return this.size === 0 && this.expected === undefined;
  }

  push(chunk: Buffer): void {
    if (chunk.length > 0) this.chunks.push(chunk);
    this.size += chunk.length;
  }

  /** The body of the next frame, once all of it is here. Throws on one that is too large. */
  next(): Buffer | undefined {
    this.expected ??= this.take(4)?.readUInt32BE();
    if (this.expected === undefined) return undefined;
    if (this.expected > MAX_FRAME_BYTES) {
      throw new SshError(
        "EPROTOCOL",
        `Malformed control message: ${this.expected} bytes is over the limit of ${MAX_FRAME_BYTES}`,
      );
    }
    const body = this.take(this.expected);
    if (body !== undefined) this.expected = undefined;
    return body;
  }

  /** Bytes that are outside any frame, such as the one that carries a descriptor. */
  take(length: number): Buffer | undefined {
    if (length > this.size) return undefined;
    if (length <= (this.chunks[0] ?? EMPTY).length) return this.takeFromFirst(length);
    const joined = Buffer.allocUnsafe(length);
    for (let filled = 0; filled < length;) filled += this.takeFromFirst(length - filled).copy(joined, filled);
    return joined;
  }

  private takeFromFirst(most: number): Buffer {
    const first = this.chunks[0] ?? EMPTY;
    if (most < first.length) this.chunks[0] = first.subarray(most);
    else this.chunks.shift();
    const taken = first.subarray(0, most);
    this.size -= taken.length;
    return taken;
  }
}
