// go-netssh's handshake, in which the listener says HELO and the dialler BEGIN, and its kinds of error.
import type { Readable } from "node:stream";
import { bytesToText, printableLine } from "../base/text.js";
import { SshError, describeError, errorCode } from "../base/errors.js";
import { readPreamble } from "../forward/preamble.js";

const MESSAGE_BYTES = 31;

type Message = "SSHCON_HELO" | "SSHCON_BEGIN" | "SSHCON_PROXY_ERROR";

export function encodeMessage(message: Message): Buffer {
  return Buffer.from(message.padEnd(MESSAGE_BYTES, "\0"));
}

/** Rejects at the first wrong byte, as a peer that speaks something else may never send a whole message. */
export function readMessage(input: Readable, ...expected: Message[]): Promise<Message> {
  return readPreamble(input, (bytes) => {
    const start = bytes.subarray(0, MESSAGE_BYTES);
    const value = expected.find((message) => start.equals(encodeMessage(message).subarray(0, start.length)));
    if (value !== undefined) return start.length < MESSAGE_BYTES ? undefined : { value, length: MESSAGE_BYTES };
    const shown = printableLine(bytesToText(start).replace(/\0+$/, ""));
    throw new ProtocolError(`Unknown banner "${shown}" in place of ${expected[0]}`);
  });
}

/** The other end does not speak netssh, or its proxy could not reach the listener. */
export class ProtocolError extends SshError {
  override name = "ProtocolError";

  constructor(message: string) {
    super("EPROTOCOL", message);
  }
}

/** SSH failed, or the remote command ended, before the handshake. The message is one line. */
export class SSHError extends SshError {
  override name = "SSHError";

  constructor(message: string, cause?: unknown) {
    super(cause instanceof SshError ? cause.code : "ECONNECT", oneLine(message), { cause });
  }
}

/** A stream or a listener failed. The code is ETIMEDOUT for a deadline or an idle timeout. */
export class IOError extends SshError {
  override name = "IOError";
}

/** The last two come from a program's input, which the runtime closes as soon as the program exits. */
const PEER_LEFT = new Set<unknown>(["EPIPE", "ECONNRESET", "ECANCELED", "ERR_STREAM_DESTROYED"]);

export function toIOError(cause: unknown, what = "The netssh stream failed"): IOError {
  if (cause instanceof IOError) return cause;
  const code = cause instanceof SshError ? cause.code : PEER_LEFT.has(errorCode(cause)) ? "ECLOSED" : "EIO";
  return new IOError(code, `${what}: ${describeError(cause)}`, { cause });
}

export function oneLine(text: string): string {
  return text.trim().replace(/\s*[\r\n]\s*/g, " ");
}
