// Lets the event loop wait on a descriptor that other processes share. O_NONBLOCK belongs to all who share it, so
// where the system can open the same pipe or terminal afresh, that private copy is used. Elsewhere the flag is put back.
import {
  closeSync,
  constants,
  fstatSync,
  openSync,
  readFileSync,
  readSync,
  readdirSync,
  readlinkSync,
  statSync,
  writevSync,
} from "node:fs";
import { type OnReadOpts, Socket } from "node:net";
import { ReadStream, WriteStream, isatty } from "node:tty";
import type { Watched } from "../interfaces.js";
import { errorCode } from "../../base/errors.js";
import { handleOf } from "./fd-passing.js";
import { IS_LINUX, IS_MACOS, attempt, closeOnExec, fcntl, isNonBlocking, systemCall } from "./libc.js";

const F_SETPIPE_SZ = 1031;
const F_GETPIPE_SZ = 1032;
/** The most that Linux allows an ordinary user, by default. */
const WIDE_PIPE_BYTES = 1024 * 1024;
const LOOK_FOR_END_MS = 200;

/** The streams whose descriptor was blocking until it was watched, each with the file that it is. */
const borrowed = new Map<Socket, string>();

/** For a process that is about to end: puts back the flag of every descriptor that is still watched. */
export function returnBorrowed(): void {
  for (const stream of borrowed.keys()) giveBack(stream);
}

export const write = writevSync;

export function watch(fd: number, onread?: OnReadOpts): Watched | undefined {
  const stats = fstatSync(fd);
  const terminal = stats.isCharacterDevice() && isatty(fd);
  if (!terminal && !stats.isFIFO() && !stats.isSocket()) return undefined;
  const copy = stats.isSocket() ? undefined : openAfresh(fd, onread !== undefined);
  const file = `${stats.dev}:${stats.ino}`;
  const borrows = copy === undefined && !terminal && (isBorrowed(file) || isBlocking(fd));
  const used = copy ?? fd;
  const stream = streamAt(used, terminal, onread);
  // libuv opens a terminal afresh too, if it can. It then closes only its own copy.
  const libuvCloses = handleOf(stream)?.fd === used;
  if (terminal && (copy !== undefined || !libuvCloses)) handleOf(stream)?.setBlocking(false);

  // An unnamed pipe has no device.
  if (onread && IS_MACOS && stats.isFIFO() && stats.dev !== 0) pollForEnd(stream, used, onread);
  if (borrows) borrowed.set(stream, file);
  // A stream destroys itself on an error, and the flag must be back before the descriptor goes.
  const destroy = stream._destroy.bind(stream);
  stream._destroy = (error, done) => {
    giveBack(stream);
    destroy(error, done);
  };
  return {
    stream,
    close(keep) {
      stream.destroy();
      if (copy !== undefined && !libuvCloses) closeSync(copy);
      const gone = copy === undefined && libuvCloses && fd > 2;
      if (!keep && !gone) release(fd);
    },
  };
}

export function release(fd: number): void {
  if (process.versions.deno && fd <= 2) return releaseUnderDeno(fd);
  closeSync(fd);
  if (fd > 2) return;
  const replacement = openSync("/dev/null", "r+");
  if (replacement > 2) closeSync(replacement);
}

const dup2 = systemCall<[number, number]>("int dup2(int from, int to)");

/** Deno never closes the standard three, and holds copies of them, which would keep a pipe or socket open too. */
function releaseUnderDeno(fd: number): void {
  const identityOf = (each: number): string | undefined => {
    const stats = attempt(() => statSync(`/dev/fd/${each}`));
    return stats?.isFIFO() || stats?.isSocket() ? `${stats.dev}:${stats.ino}` : undefined;
  };
  const identity = identityOf(fd);
  const others = identity === undefined ? [] : readdirSync("/dev/fd").map(Number);
  const copies = others.filter((other) => other > 2 && identityOf(other) === identity);
  const nothing = openSync("/dev/null", "r+");
  for (const each of [fd, ...copies]) dup2(nothing, each);
  closeSync(nothing);
  copies.forEach(closeOnExec);
}

/** It may be no pipe, or the user's quota may be spent. It then works as it is. */
export function widenPipe(fd: number): void {
  if (IS_LINUX) attempt(() => fcntl(fd, F_GETPIPE_SZ) < WIDE_PIPE_BYTES && fcntl(fd, F_SETPIPE_SZ, WIDE_PIPE_BYTES));
}

/** macOS's event queue is not told when the last writer of a named pipe goes. */
function pollForEnd(stream: Socket, fd: number, onread: OnReadOpts): void {
  const space = typeof onread.buffer === "function" ? onread.buffer() : onread.buffer;
  const timer = setInterval(() => {
    if (stream.isPaused() || stream.destroyed) return;
    // The read fails while the writer is there, and silent.
    const length = attempt(() => readSync(fd, space));
    if (length === 0) stream.emit("end");
    else if (length !== undefined) onread.callback(length, space);
  }, LOOK_FOR_END_MS);
  stream.on("close", () => clearInterval(timer));
}

function streamAt(fd: number, isTerminal: boolean, onread: OnReadOpts | undefined): Socket {
  const options = { allowHalfOpen: true, onread };
  if (isTerminal) return onread ? new ReadStream(fd, options) : new WriteStream(fd);
  return new Socket({ ...options, fd, readable: onread !== undefined, writable: onread === undefined });
}

function openAfresh(fd: number, reading: boolean): number | undefined {
  const path = `/proc/self/fd/${fd}`;
  // A named pipe opened late never reports that its writer has gone, and /dev/ptmx would make a new terminal.
  if (!/^pipe:|^\/dev\/(pts\/\d|tty)/.test(attempt(() => readlinkSync(path)) ?? "")) return undefined;
  const access = reading ? constants.O_RDONLY : constants.O_WRONLY;
  return attempt(() => openSync(path, access | constants.O_NONBLOCK | constants.O_NOCTTY));
}

const isBorrowed = (file: string): boolean => [...borrowed.values()].includes(file);

/** stdin and stdout are often one socket, so only the last to let go may make it block again. */
function giveBack(stream: Socket): void {
  const file = borrowed.get(stream);
  borrowed.delete(stream);
  if (file !== undefined && !isBorrowed(file)) handleOf(stream)?.setBlocking(true);
}

/** Where /proc has the flags, that spares loading koffi. */
function isBlocking(fd: number): boolean {
  const octal = attempt(() => /^flags:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, "latin1"))?.[1]);
  return octal === undefined ? !isNonBlocking(fd) : (parseInt(octal, 8) & constants.O_NONBLOCK) === 0;
}

const getrlimit = systemCall<[number, Buffer]>("int getrlimit(int resource, void *limits)");
/** As macOS and the BSDs number it. Linux tells its limits in /proc, which needs no addon. */
const RLIMIT_NOFILE = 8;

export function spare(): number {
  try {
    const open = readdirSync("/dev/fd").length;
    if (IS_LINUX)
      return (
        Number(/^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "latin1"))?.[1] ?? Infinity) - open
      );
    const limits = Buffer.alloc(16);
    getrlimit(RLIMIT_NOFILE, limits);
    return Number(limits.readBigUInt64LE()) - open;
  } catch (error) {
    return errorCode(error) === "EMFILE" ? 0 : Infinity;
  }
}
