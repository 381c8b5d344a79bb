import { describeError, errorCode, SshError } from "../base/errors.js";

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

export function toIOError(cause: unknown, what = "The netssh stream failed"): IOError {
  if (cause instanceof IOError) return cause;
  const peerLeft = errorCode(cause) === "EPIPE" || errorCode(cause) === "ECONNRESET";
  const code = cause instanceof SshError ? cause.code : peerLeft ? "ECLOSED" : "EIO";
  return new IOError(code, `${what}: ${describeError(cause)}`, { cause });
}

export function oneLine(text: string): string {
  return text.trim().replace(/\s*[\r\n]\s*/g, " ");
}
