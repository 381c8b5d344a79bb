// Lets the event loop wait on a descriptor that other processes share. O_NONBLOCK belongs to all who share it, so
// where the system can open the same pipe or terminal afresh, that private copy is used. Elsewhere the flag is put back.
import { closeSync, constants, fstatSync, openSync, readFileSync, readlinkSync } from "node:fs";
import { type OnReadOpts, Socket } from "node:net";
import { ReadStream, WriteStream, isatty } from "node:tty";

export interface Watched {
  readonly stream: Socket;
  /** Stops watching, and gives the descriptor up as `releaseDescriptor` does unless it is to be kept. */
  close(keep: boolean): void;
}

interface Handle {
  readonly fd: number;
  setBlocking(blocking: boolean): void;
}

const handleOf = (stream: Socket): Handle | undefined => (stream as { _handle?: Handle | null })._handle ?? undefined;

/** By inode, as stdin and stdout are often one socket: only the last to let go may make it block again. */
const borrowed = new Map<string, { users: number; readonly wasBlocking: boolean }>();

const loans = new Set<() => void>();

/** For a process that is about to end: puts back the flag of every descriptor that is still watched. */
export function returnBorrowed(): void {
  for (const endLoan of loans) endLoan();
  loans.clear();
}

/** For reading if `onread` is given, else for writing. Undefined for a file, which never has to be waited for. */
export function watchDescriptor(fd: number, onread?: OnReadOpts): Watched | undefined {
  const stats = fstatSync(fd);
  const terminal = stats.isCharacterDevice() && isatty(fd);
  if (!terminal && !stats.isFIFO() && !stats.isSocket()) return undefined;
  const copy = stats.isSocket() ? undefined : openAfresh(fd, onread !== undefined);
  const giveBack = copy === undefined && !terminal ? borrow(fd, `${stats.dev}:${stats.ino}`) : undefined;
  const used = copy ?? fd;
  const stream = terminal ? terminalStream(used, onread) : pipeStream(used, onread);
  // libuv opens a terminal afresh too, if it can. It then closes only its own copy.
  const libuvCloses = handleOf(stream)?.fd === used;
  if (terminal && (copy !== undefined || !libuvCloses)) handleOf(stream)?.setBlocking(false);

  const endLoan = (): void => giveBack?.(handleOf(stream));
  if (giveBack) loans.add(endLoan);
  // A stream destroys itself on an error, and the flag must be back before the descriptor goes.
  const destroy = stream._destroy.bind(stream);
  stream._destroy = (error, done) => {
    if (loans.delete(endLoan)) endLoan();
    destroy(error, done);
  };
  return {
    stream,
    close(keep) {
      stream.destroy();
      if (copy !== undefined && !libuvCloses) closeSync(copy);
      const gone = copy === undefined && libuvCloses && fd > 2;
      if (!keep && !gone) releaseDescriptor(fd);
    },
  };
}

/** Closes a descriptor. One of the standard three becomes /dev/null, lest the next file opened take its number. */
export function releaseDescriptor(fd: number): void {
  closeSync(fd);
  if (fd > 2) return;
  const replacement = openSync("/dev/null", "r+");
  if (replacement > 2) closeSync(replacement);
}

function pipeStream(fd: number, onread: OnReadOpts | undefined): Socket {
  const options = { fd, readable: onread !== undefined, writable: onread === undefined, allowHalfOpen: true, onread };
  return new Socket(options);
}

function terminalStream(fd: number, onread: OnReadOpts | undefined): Socket {
  const options = { allowHalfOpen: true, onread };
  return onread ? new ReadStream(fd, options) : new WriteStream(fd);
}

function openAfresh(fd: number, reading: boolean): number | undefined {
  const path = `/proc/self/fd/${fd}`;
  try {
    // A named pipe opened late never reports that its writer has gone, and /dev/ptmx would make a new terminal.
    if (!/^pipe:|^\/dev\/(pts\/\d|tty)/.test(readlinkSync(path))) return undefined;
    return openSync(
      path,
      (reading ? constants.O_RDONLY : constants.O_WRONLY) | constants.O_NONBLOCK | constants.O_NOCTTY,
    );
  } catch {
    return undefined;
  }
}

function borrow(fd: number, inode: string): (handle: Handle | undefined) => void {
  const loan = borrowed.get(inode) ?? { users: 0, wasBlocking: isBlocking(fd) };
  borrowed.set(inode, loan);
  loan.users++;
  return (handle) => {
    if (--loan.users > 0) return;
    borrowed.delete(inode);
    if (loan.wasBlocking) handle?.setBlocking(true);
  };
}

function isBlocking(fd: number): boolean {
  try {
    const flags = /^flags:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, "latin1"))?.[1] ?? "0";
    return (parseInt(flags, 8) & constants.O_NONBLOCK) === 0;
  } catch {
    return true;
  }
}
