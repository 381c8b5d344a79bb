// Descriptors over Unix sockets (SCM_RIGHTS). Node drops those that come with bytes which it reads itself, so a
// socket that is to receive any must never have been read: accept it with `pauseOnConnect`.
import { type Server, Socket } from "node:net";
import type { ChildProcess } from "node:child_process";
import { onAbort } from "../../base/async.js";
import type { Context } from "../../base/context.js";
import { SshError, errorCode } from "../../base/errors.js";
import { POINTER_BYTES, loadKoffi } from "../ffi.js";
import type { Received } from "../interfaces.js";
import { IS_LINUX, IS_MACOS, attempt, close, closeOnExec, duplicate, systemCall } from "./libc.js";
import { spawn } from "./programs.js";
import { type Direction, watchReadiness } from "./readiness.js";

export { streamOf } from "./descriptor-stream.js";
export { close, duplicate, makeNonBlocking, pipe, socketPair } from "./libc.js";

export const available = true;

/** The most that one message may bring. */
const MAX_DESCRIPTORS = 16;
const READ_BYTES = 4096;

export const SOL_SOCKET = IS_LINUX ? 1 : 0xffff;
const SO_PEERCRED = 17;
const SCM_RIGHTS = 1;
const MSG_CTRUNC = IS_LINUX ? 0x8 : 0x20;
const MSG_DONTWAIT = IS_LINUX ? 0x40 : 0x80;

// A cmsghdr is a length, a level and a type. Counted in ints, the length takes two on 64-bit Linux, else one.
// As everywhere that koffi runs, the low half comes first.
const LENGTH_INTS = IS_LINUX ? POINTER_BYTES / 4 : 1;
/** Header and data are each padded to a pointer's size, but on macOS to an int's. */
const ALIGN_INTS = IS_MACOS ? 1 : POINTER_BYTES / 4;
const aligned = (ints: number): number => Math.ceil(ints / ALIGN_INTS) * ALIGN_INTS;
const HEADER_INTS = aligned(LENGTH_INTS + 2);

interface MessageHeader {
  name: null;
  nameLength: number;
  parts: { base: Buffer; length: number }[];
  partCount: number;
  control: Int32Array;
  controlLength: number;
  flags: number;
}

const sendmsg = systemCall<[number, MessageHeader, number]>("intptr_t sendmsg(int fd, tssh_msghdr *header, int flags)");
const recvmsg = systemCall<[number, MessageHeader, number]>(
  "intptr_t recvmsg(int fd, _Inout_ tssh_msghdr *header, int flags)",
);
const getsockopt = systemCall<[number, number, number, Uint32Array, Uint32Array]>(
  "int getsockopt(int fd, int level, int name, void *value, void *length)",
);
const getpeereid = systemCall<[number, Uint32Array, Uint32Array]>("int getpeereid(int fd, void *uid, void *gid)");

/** What the runtime keeps under a socket or a server. */
interface Handle {
  readonly fd?: number;
  setBlocking(blocking: boolean): void;
  fdForIpc?(): number;
}

export const handleOf = (owner: Socket | Server): Handle | undefined =>
  (owner as { _handle?: Handle | null })._handle ?? undefined;

const copies = new WeakMap<Socket, number>();

/** Deno hides a TCP socket's descriptor, but gives out copies. The socket gets one, which closes with it. */
function copyUnderDeno(socket: Socket): number | undefined {
  if (socket.destroyed) return undefined;
  if (copies.has(socket)) return copies.get(socket);
  const fd = handleOf(socket)?.fdForIpc?.();
  if (fd === undefined || fd < 0) return undefined;
  closeOnExec(fd);
  copies.set(
    socket.once("close", () => close(fd)),
    fd,
  );
  return fd;
}

export function descriptorOf(socket: Socket | number): number {
  const fd = typeof socket === "number" ? socket : (handleOf(socket)?.fd ?? copyUnderDeno(socket));
  if (fd === undefined || fd < 0) throw Object.assign(new Error("The socket is not open"), { code: "EBADF" });
  return fd;
}

export function peerOf(socket: Socket): { uid: number; pid: number | undefined } {
  // Linux fills in a struct ucred: pid, uid, gid.
  const ids = new Uint32Array(3).fill(0xffffffff);
  if (IS_LINUX) getsockopt(descriptorOf(socket), SOL_SOCKET, SO_PEERCRED, ids, Uint32Array.of(ids.byteLength));
  else getpeereid(descriptorOf(socket), ids.subarray(1), ids.subarray(2));
  return { uid: ids[1] ?? 0xffffffff, pid: IS_LINUX ? ids[0] : undefined };
}

export function signalResize(pid: number): void {
  // If the process has gone, its socket will tell.
  if (pid > 1) attempt(() => process.kill(pid, "SIGWINCH"));
}

/** A sleeping shell costs far less than a second Node. */
export function runAfterExit(command: readonly string[], socket: Socket, env: Context["env"]): ChildProcess {
  const args = ["-c", 'read _; exec "$@"', "tssh-guardian", ...command];
  return spawn("/bin/sh", args, { stdio: ["pipe", "ignore", "ignore", descriptorOf(socket)], env, detached: true });
}

function messageHeader(data: Buffer, control: Int32Array): MessageHeader {
  const koffi = loadKoffi();
  // koffi's names belong to the process, which may hold two copies of this module, so koffi is the one to ask.
  if (!attempt(() => koffi.type("tssh_msghdr"))) {
    const size = IS_LINUX ? "size_t" : "uint32_t";
    const parts = koffi.pointer(koffi.struct({ base: "void *", length: "size_t" }));
    const address = { name: "void *", nameLength: "uint32_t" };
    const rest = { partCount: size, control: "void *", controlLength: size, flags: "int" };
    koffi.struct("tssh_msghdr", { ...address, parts, ...rest });
  }
  const parts = [{ base: data, length: data.length }];
  return { name: null, nameLength: 0, parts, partCount: 1, control, controlLength: control.byteLength, flags: 0 };
}

/** Makes the call as soon as it would not block. */
async function whenReady<T>(
  socket: Socket | number,
  direction: Direction,
  call: (fd: number) => T,
  signal?: AbortSignal,
): Promise<T> {
  for (;;) {
    try {
      return call(descriptorOf(socket));
    } catch (error) {
      if (errorCode(error) !== "EAGAIN") throw error;
    }
    // libuv watches a descriptor once only, and Node may need that watch for its own writes.
    const copy = duplicate(descriptorOf(socket));
    const releases: (() => unknown)[] = [];
    try {
      await new Promise<void>((resolve, reject) => {
        releases.push(watchReadiness(copy, direction, resolve));
        releases.push(onAbort(signal, reject));
        if (!(socket instanceof Socket)) return;
        socket.once("close", resolve);
        releases.push(() => socket.off("close", resolve));
      });
    } finally {
      for (const release of releases) release();
      close(copy);
    }
  }
}

export async function send(socket: Socket | number, descriptors: readonly number[]): Promise<void> {
  const ints = HEADER_INTS + descriptors.length;
  const control = new Int32Array(aligned(ints));
  control[0] = ints * 4;
  control.set([SOL_SOCKET, SCM_RIGHTS], LENGTH_INTS);
  control.set(descriptors, HEADER_INTS);
  await whenReady(socket, "writable", (fd) => sendmsg(fd, messageHeader(Buffer.alloc(1), control), MSG_DONTWAIT));
}

export function receive(socket: Socket | number, signal?: AbortSignal): Promise<Received> {
  return whenReady(socket, "readable", receiveNow, signal);
}

function receiveNow(fd: number): Received {
  const data = Buffer.allocUnsafe(READ_BYTES);
  const control = new Int32Array(HEADER_INTS + MAX_DESCRIPTORS);
  const header = messageHeader(data, control);
  const length = recvmsg(fd, header, MSG_DONTWAIT);
  const hasRights = control[LENGTH_INTS] === SOL_SOCKET && control[LENGTH_INTS + 1] === SCM_RIGHTS;
  const descriptors = hasRights ? [...control.subarray(HEADER_INTS, (control[0] ?? 0) / 4)] : [];
  if (header.flags & MSG_CTRUNC) {
    for (const descriptor of descriptors) close(descriptor);
    throw new SshError("ELIMIT", `Cannot receive descriptors: over ${MAX_DESCRIPTORS} at once, or too many open files`);
  }
  for (const descriptor of descriptors) closeOnExec(descriptor);
  return { data: data.subarray(0, length), descriptors };
}
