// System calls, with errors shaped like Node's own.
import { constants } from "node:fs";
import { getSystemErrorName } from "node:util";
import { errorCode } from "../../base/errors.js";
import { libcFunction, loadKoffi } from "../ffi.js";

// Where systems differ, this folder has the constants of Linux and of macOS. The BSDs share most of the latter.
export const IS_LINUX = process.platform === "linux" || process.platform === "android";
export const IS_MACOS = process.platform === "darwin";

/** The failure of the C call just made, shaped like Node's own: `code` is errno's name. */
function lastError(syscall: string): NodeJS.ErrnoException {
  const errno = -loadKoffi().errno();
  const code = errno < 0 ? getSystemErrorName(errno) : "UNKNOWN";
  return Object.assign(new Error(`${syscall}: ${code}`), { code, errno, syscall });
}

/** Like `libcFunction`, for a call that fails with -1: it throws `lastError`, and tries again after EINTR. */
export function systemCall<Args extends unknown[]>(prototype: string): (...args: Args) => number {
  const call = libcFunction<Args, number | bigint>(prototype);
  return (...args) => {
    for (;;) {
      const result = Number(call(...args));
      if (result !== -1) return result;
      const error = lastError(/(\w+)\s*\(/.exec(prototype)?.[1] ?? prototype);
      if (errorCode(error) !== "EINTR") throw error;
    }
  };
}

// These two must be declared variadic: on Apple's processors such arguments are passed differently.
const ioctlCall = systemCall<[number, number, "void *", Buffer]>("int ioctl(int fd, unsigned long request, ...)");
const fcntlCall = systemCall<[number, number, "int", number]>("int fcntl(int fd, int command, ...)");

export function ioctl(fd: number, request: number, argument: Buffer): number {
  return ioctlCall(fd, request, "void *", argument);
}

export function fcntl(fd: number, command: number, argument = 0): number {
  return fcntlCall(fd, command, "int", argument);
}

const [F_SETFD, F_GETFL, F_SETFL] = [2, 3, 4];
const FD_CLOEXEC = 1;
const F_DUPFD_CLOEXEC = IS_LINUX ? 1030 : IS_MACOS ? 67 : process.platform === "openbsd" ? 10 : 17;
const [AF_UNIX, SOCK_STREAM] = [1, 1];

export const closeOnExec = (fd: number): void => void fcntl(fd, F_SETFD, FD_CLOEXEC);
export const duplicate = (fd: number): number => fcntl(fd, F_DUPFD_CLOEXEC, 3);
export const isNonBlocking = (fd: number): boolean => (fcntl(fd, F_GETFL) & constants.O_NONBLOCK) !== 0;
export const makeNonBlocking = (fd: number): void => void fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | constants.O_NONBLOCK);

const readCall = systemCall<[number, Buffer, number]>("intptr_t read(int fd, void *data, size_t length)");
const writeCall = systemCall<[number, Buffer, number]>("intptr_t write(int fd, const void *data, size_t length)");
// Not a `systemCall`: after EINTR the number may be another file's.
const closeCall = libcFunction<[number], number>("int close(int fd)");

// Deno's node:fs knows only the descriptors that it opened. These three take any.
export const read = (fd: number, space: Buffer): number => readCall(fd, space, space.length);
export const write = (fd: number, data: Buffer): number => writeCall(fd, data, data.length);
export const close = (fd: number): void => void closeCall(fd);

const setsockopt = systemCall<[number, number, number, Int32Array, number]>(
  "int setsockopt(int fd, int level, int name, const void *value, uint32_t length)",
);

export function setSocketOption(fd: number, level: number, name: number, value: number): void {
  setsockopt(fd, level, name, Int32Array.of(value), 4);
}

const pipeCall = systemCall<[Int32Array]>("int pipe(int *ends)");
const socketpair = systemCall<[number, number, number, Int32Array]>(
  "int socketpair(int domain, int type, int protocol, void *ends)",
);

export const pipe = (): [number, number] => privatePair(pipeCall);
export const socketPair = (): [number, number] => privatePair((ends) => socketpair(AF_UNIX, SOCK_STREAM, 0, ends));

function privatePair(make: (ends: Int32Array) => number): [number, number] {
  const ends = new Int32Array(2);
  make(ends);
  for (const end of ends) closeOnExec(end);
  return [...ends] as [number, number];
}

/** Undefined if the call fails: for what a system may lack, and for what may have gone. */
export function attempt<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}
