// A stream over a pipe or socket that came as a bare descriptor.
import { Socket } from "node:net";
import { Duplex } from "node:stream";
import { errorCode, toError } from "../../base/errors.js";
import { IS_NODE, libcFunction } from "../ffi.js";
import type { StreamUse } from "../interfaces.js";
import { attempt, close, makeNonBlocking, read, setSocketOption, systemCall, write } from "./libc.js";
import { type Direction, watchReadiness } from "./readiness.js";

const READ_BYTES = 256 * 1024;
const SEEK_CUR = 1;
const SHUT_WR = 1;
const [IPPROTO_TCP, TCP_NODELAY] = [6, 1];

const lseek = systemCall<[number, number, number]>("intptr_t lseek(int fd, intptr_t offset, int whence)");
const shutdown = systemCall<[number, number]>("int shutdown(int fd, int how)");
const isatty = libcFunction<[number], number>("int isatty(int fd)");

export function streamOf(fd: number, { readable = true, writable = true, allowHalfOpen = false }: StreamUse): Duplex {
  const use = { readable, writable, allowHalfOpen };
  if (IS_NODE) {
    const socket = new Socket({ fd, ...use });
    return readable && writable ? socket.setNoDelay(true) : socket;
  }
  if (canSeek(fd) || isatty(fd)) throw new Error(`Descriptor ${fd} is neither a pipe nor a socket`);
  makeNonBlocking(fd);
  if (readable && writable) attempt(() => setSocketOption(fd, IPPROTO_TCP, TCP_NODELAY, 1));
  return new PolledStream(fd, use);
}

/** Not by fstat, which Deno allows only for descriptors that it opened. */
function canSeek(fd: number): boolean {
  try {
    lseek(fd, 0, SEEK_CUR);
    return true;
  } catch (error) {
    if (errorCode(error) === "ESPIPE") return false;
    throw error;
  }
}

type Done = (error?: Error | null) => void;

/** Every stream reads into this, and copies out what it got. */
let readSpace: Buffer | undefined;

/** What `new Socket({ fd })` is in Node. Bun's cannot take a pipe, and one class serves it and Deno alike. */
class PolledStream extends Duplex {
  /** Ends the wait in each direction, while there is one. */
  private readonly stopWaiting: Partial<Record<Direction, () => void>> = {};
  private writing: Done | undefined;

  constructor(
    private readonly fd: number,
    use: Required<StreamUse>,
  ) {
    super(use);
    // As on a socket, the end shows even if nobody reads.
    if (use.readable) this.read(0);
  }

  override _read(): void {
    this.stopWaiting.readable ??= watchReadiness(this.fd, "readable", () => this.readOnce());
  }

  override _writev(chunks: { chunk: Buffer }[], done: Done): void {
    const [first, second] = chunks;
    this.writing = done;
    this.writeAll(first && !second ? first.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk)));
  }

  override _final(done: Done): void {
    // A pipe has no such call, and ends when it is closed.
    attempt(() => shutdown(this.fd, SHUT_WR));
    done();
  }

  override _destroy(error: Error | null, done: Done): void {
    this.endWait("readable");
    this.finishWrite(error ?? Object.assign(new Error("write: ECANCELED"), { code: "ECANCELED" }));
    // As in Node, the standard three stay open.
    if (this.fd > 2) close(this.fd);
    done(error);
  }

  private readOnce(): void {
    readSpace ??= Buffer.allocUnsafeSlow(READ_BYTES);
    let length: number;
    try {
      length = read(this.fd, readSpace);
    } catch (error) {
      if (errorCode(error) !== "EAGAIN") this.destroy(toError(error));
      return;
    }
    if (length > 0) {
      if (!this.push(Buffer.from(readSpace.subarray(0, length)))) this.endWait("readable");
      return;
    }
    this.endWait("readable");
    this.push(null);
    this.read(0);
  }

  private writeAll(data: Buffer): void {
    let rest = data;
    const proceed = (): void => {
      try {
        while (rest.length > 0) rest = rest.subarray(write(this.fd, rest));
      } catch (error) {
        if (errorCode(error) !== "EAGAIN") this.finishWrite(toError(error));
        else this.stopWaiting.writable ??= watchReadiness(this.fd, "writable", proceed);
        return;
      }
      this.finishWrite();
    };
    proceed();
  }

  private finishWrite(error?: Error): void {
    const done = this.writing;
    this.writing = undefined;
    this.endWait("writable");
    done?.(error);
  }

  private endWait(direction: Direction): void {
    this.stopWaiting[direction]?.();
    delete this.stopWaiting[direction];
  }
}
