// The client's end of a control socket.
import { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { onAbort, throwIfAborted, startTimer } from "../../base/async.js";
import type { Context } from "../../base/context.js";
import { AbortError, SshError, describeError, errorCode } from "../../base/errors.js";
import { printable, printableLine } from "../../base/text.js";
import type { Forward, Settings } from "../../config/settings.js";
import { fdPassing, localSockets } from "../../platform/index.js";
import type { PacketTransport } from "../../transport/packet-transport.js";
import {
  FrameQueue,
  MAX_FRAME_BYTES,
  frame,
  EXTENSION,
  RESTRICTED,
  type Reply,
  type Request,
  checkHello,
  decodeReply,
  encodeHello,
  encodeRequest,
} from "../messages.js";
import { startGuardian } from "./guardian.js";
import { ProxyTransport } from "../proxy-transport.js";

/** How long a master has to say hello when there is no ConnectTimeout. */
const HELLO_TIMEOUT_SECONDS = 30;
/** How long a master has to give up the descriptors of a passenger that leaves. */
const LEAVE_TIMEOUT_MS = 500;

export interface ControlOptions {
  /** Seconds to wait for the master's hello. */
  readonly timeout?: number;
  /** Removes a socket that nobody listens on, to make way for a new master. */
  readonly removeStale?: boolean;
}

/** Requests are made one at a time. One that the master refuses rejects with EMUX; its death, with ECLOSED. */
export class ControlClient {
  private readonly frames = new FrameQueue();
  private ended = false;
  private failure: Error | undefined;
  private wake: (() => void) | undefined;
  private nextId = 0;
  private extensions = new Set<string>();

  private constructor(
    private readonly stream: Duplex,
    private readonly context: Context,
  ) {
    stream.on("data", this.onData);
    stream.on("error", (error) => {
      this.failure ??= error;
      this.onEnd();
    });
    stream.on("end", this.onEnd).on("close", this.onEnd);
    this.ended = stream.destroyed;
  }

  /** Connects and exchanges hellos, or throws the reason why not. */
  static async open(target: string | Duplex, context: Context, timeout?: number): Promise<ControlClient> {
    throwIfAborted(context.signal);
    if (typeof target === "string" && Buffer.byteLength(target) >= localSockets.pathBytes) {
      throw new SshError("ECONFIG", `ControlPath too long ('${target}' >= ${localSockets.pathBytes} bytes)`);
    }
    const stream = typeof target === "string" ? await localSockets.connectPrivately(target) : target;
    const client = new ControlClient(stream, context);
    const stop = (error: Error): void => {
      client.failure ??= error;
      client.onEnd();
    };
    const silence = new SshError("ETIMEDOUT", "the master does not answer");
    const timer = startTimer(() => stop(silence), (timeout || HELLO_TIMEOUT_SECONDS) * 1000);
    const release = onAbort(context.signal, stop);
    try {
      client.stream.write(frame(encodeHello()));
      const hello = await client.nextFrame();
      if (hello === undefined) throw client.failure ?? new SshError("ECLOSED", "the master closed the connection");
      client.extensions = checkHello(hello);
      return client;
    } catch (error) {
      client.close();
      throw error;
    } finally {
      clearTimeout(timer);
      release();
    }
  }

  /** The master's host failed the key check. Only tssh's master says so. */
  get restricted(): boolean {
    return this.extensions.has(RESTRICTED);
  }

  /** Resolves to the master's process id. */
  async check(): Promise<number> {
    const reply = await this.request({ type: "check" }, ["alive"]);
    if (!("value" in reply)) throw unexpected(reply);
    return reply.value;
  }

  /** The master's own words, made printable. Its lines end in CRLF. */
  async info(subject: "connection" | "channels"): Promise<string> {
    if (!this.extensions.has(EXTENSION.info)) throw new SshError("EMUX", "mux server does not support info request");
    const reply = await this.request({ type: "info", subject }, ["info"]);
    if (reply.type !== "info") throw unexpected(reply);
    return printable(reply.text).replaceAll("\n", "\r\n");
  }

  /** `port` is the one that the server chose for a remote forward of port 0. */
  async addForward(forward: Forward): Promise<{ port?: number }> {
    const reply = await this.request({ type: "forward", forward }, ["ok", "port"]);
    return reply.type === "port" ? { port: reply.value } : {};
  }

  async cancelForward(forward: Forward): Promise<void> {
    await this.request({ type: "cancel", forward }, ["ok"]);
  }

  async stop(): Promise<void> {
    await this.request({ type: "stop" }, ["ok"]);
  }

  async exit(): Promise<void> {
    try {
      await this.request({ type: "exit" }, ["ok"]);
    } catch (error) {
      // The master may be gone before its answer is out.
      if (errorCode(error) !== "ECLOSED") throw error;
    }
  }

  /** Switches to proxy mode. The socket then belongs to the transport, and takes no more requests. */
  async proxy(): Promise<PacketTransport> {
    await this.request({ type: "proxy" }, ["proxy"]);
    this.stream.off("data", this.onData);
    if (!this.extensions.has(EXTENSION.needsNoGuardian)) this.guard();
    return new ProxyTransport(this.stream, this.frames);
  }

  /** Passenger mode: has the master run a session, or a forward, on these descriptors. */
  async requestPassenger(
    request: Request & { type: "session" | "stdio" },
    descriptors: readonly number[],
  ): Promise<void> {
    await this.request(request, ["opened"], descriptors);
  }

  /** Waits for the end of that session or forward. Resolves to its exit status, if the master gave one. */
  async passengerEnd(onPtyRefused?: () => void): Promise<number | undefined> {
    let status: number | undefined;
    // The status may come before the last of the output: only the end of the socket says that all is written.
    for (let body; (body = await this.nextFrame());) {
      const reply = decodeReply(body);
      if (reply.type === "exited") status = reply.value;
      else if (reply.type === "noPty") onPtyRefused?.();
      else throw unexpected(reply);
    }
    return status;
  }

  /** Has the master end it early. `passengerEnd` resolves once it has, or has taken too long. */
  leave(): void {
    this.stream.end();
    setTimeout(() => this.close(), LEAVE_TIMEOUT_MS).unref();
  }

  close(): void {
    this.stream.destroy();
  }

  private guard(): void {
    const { stream, context } = this;
    if (!(stream instanceof Socket) || this.ended) return;
    try {
      startGuardian(stream, context.guardianCommand);
    } catch (error) {
      context.log.debug(`Cannot guard the control socket: ${describeError(error)}`);
    }
  }

  private async request(
    request: Request,
    expected: readonly Reply["type"][],
    descriptors: readonly number[] = [],
  ): Promise<Reply> {
    const id = this.nextId++;
    const message = encodeRequest(id, request);
    if (message.length > MAX_FRAME_BYTES) {
      throw new SshError("EMUX", `the request is over the master's limit of ${MAX_FRAME_BYTES} bytes`);
    }
    const written = new Promise((resolve) => this.stream.write(frame(message), resolve));
    if (descriptors.length > 0) await written.then(() => this.sendEach(descriptors));
    const body = await this.nextFrame();
    if (body === undefined) throw new SshError("ECLOSED", "the master closed the connection");
    const reply = decodeReply(body);
    if (reply.id !== id) throw new SshError("EPROTOCOL", "Malformed control message: it answers some other request");
    if (!expected.includes(reply.type)) throw unexpected(reply);
    return reply;
  }

  private async sendEach(descriptors: readonly number[]): Promise<void> {
    if (!(this.stream instanceof Socket)) throw new SshError("EMUX", "descriptors need a Unix socket");
    try {
      for (const descriptor of descriptors) await fdPassing.send(this.stream, [descriptor]);
    } catch (cause) {
      if (errorCode(cause) === "EUNAVAILABLE") throw cause;
      throw new SshError("ECLOSED", `cannot pass descriptors to the master: ${describeError(cause)}`, { cause });
    }
  }

  private async nextFrame(): Promise<Buffer | undefined> {
    for (;;) {
      const body = this.frames.next();
      if (body !== undefined) return body;
      if (this.ended) {
        if (this.frames.isEmpty) return undefined;
        throw new SshError("EPROTOCOL", "Malformed control message: it ends too soon");
      }
      await new Promise<void>((resolve) => {
        this.wake = resolve;
        this.stream.resume();
      });
    }
  }

  // Reading only while an answer is awaited bounds what a master can make us hold.
  private readonly onData = (chunk: Buffer): void => {
    this.frames.push(chunk);
    this.stream.pause();
    this.wake?.();
  };

  private readonly onEnd = (): void => {
    this.ended = true;
    this.wake?.();
  };
}

function unexpected(reply: Reply): SshError {
  if ("reason" in reply) return new SshError("EMUX", printableLine(reply.reason));
  return new SshError("EPROTOCOL", `Malformed control message: unexpected reply "${reply.type}"`);
}

/** What to tell the user when `ControlClient.open` has thrown. */
export function openFailure(path: string, cause: unknown): Error {
  if (cause instanceof AbortError || (cause instanceof SshError && cause.code === "ECONFIG")) return cause;
  const code = errorCode(cause) === "EPROTOCOL" ? "EPROTOCOL" : "ECONNECT";
  return new SshError(code, `Control socket connect(${path}): ${describeError(cause)}`, { cause });
}

/**
 * Reaches a master if there is one to use: undefined means that the caller should dial. A socket that answers
 * with nonsense is an error, and so is any failure of a stream that the caller opened.
 */
export async function openControl(
  target: string | Duplex,
  context: Context,
  options: ControlOptions = {},
): Promise<ControlClient | undefined> {
  const { log } = context;
  try {
    return await ControlClient.open(target, context, options.timeout);
  } catch (cause) {
    if (typeof target !== "string") throw openFailure("stream", cause);
    const failure = openFailure(target, cause);
    const code = errorCode(cause);
    if (errorCode(failure) !== "ECONNECT") throw failure;
    if (code === "ENOENT") log.debug(`Control socket "${target}" does not exist`);
    else if (code === "ECONNREFUSED" && options.removeStale && localSockets.removeStale(target)) {
      log.debug(`Stale control socket ${target}, unlinking`);
    } else if (code === "ECLOSED" || code === "ECONNRESET" || code === "EPIPE") log.debug(failure.message);
    else log.error(failure.message);
    return undefined;
  }
}

/** `~I` in proxy mode, where the session's own socket takes no more requests. */
export async function askConnectionInfo(path: string, context: Context): Promise<string> {
  const master = await ControlClient.open(path, context).catch((cause: unknown) => {
    throw openFailure(path, cause);
  });
  return master.info("connection").finally(() => master.close());
}

/** Such a forward is not for a master to hold: the protocol has no field for the limit, so it would be lost. */
export function limitsReverseSocks({ forwards, permitRemoteOpen }: Settings): boolean {
  return permitRemoteOpen !== undefined && forwards.some(({ side, target }) => side === "remote" && !target);
}
