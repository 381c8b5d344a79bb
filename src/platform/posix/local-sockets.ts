// Unix sockets: those of agents and forwards, and the private one at a ControlPath.
import { once } from "node:events";
import { existsSync, linkSync, lstatSync, mkdtempSync, renameSync, rmSync, statSync, unlinkSync } from "node:fs";
import { type Server, type Socket, createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname } from "node:path";
import { SshError, describeError, errorCode } from "../../base/errors.js";
import { connectForBulk } from "../../base/slabs.js";
import { loadKoffi } from "../ffi.js";
import type { ListenHandler, LocalListener } from "../interfaces.js";
import { handleOf, peerOf } from "./fd-passing.js";
import { IS_LINUX, attempt, closeOnExec } from "./libc.js";

/** The size of sun_path. */
export const pathBytes = IS_LINUX ? 108 : 104;
/** Room for a burst of connections that come faster than they are accepted. The kernel may cap it. */
const BACKLOG = 4096;

/** Node reads a path that looks like a number as a TCP port. */
const asSocketPath = (path: string): string => (Number(path) >= 0 ? `./${path}` : path);
const isTrustedUser = (uid: number): boolean => uid === 0 || uid === process.geteuid?.();

export async function connect(path: string, { allowHalfOpen = false } = {}): Promise<Socket> {
  const socket = connectForBulk({ path: asSocketPath(path), allowHalfOpen });
  await once(socket, "connect");
  return socket;
}

/** The owner of a socket's file is the user who bound it. A link in its place must be ours too. */
export async function connectPrivately(path: string): Promise<Socket> {
  const entry = lstatSync(path);
  const stranger = [entry, entry.isSymbolicLink() ? statSync(path) : entry].find(({ uid }) => !isTrustedUser(uid));
  if (stranger !== undefined) throw new SshError("EMUX", `it belongs to another user (uid ${stranger.uid})`);
  return connect(path);
}

export function checkClient(socket: Socket): void {
  const { uid } = peerOf(socket);
  if (isTrustedUser(uid)) return;
  throw new SshError("EMUX", `multiplex uid mismatch: peer euid ${uid} != uid ${process.geteuid?.()}`);
}

async function listening(server: Server): Promise<void> {
  // Deno lets children inherit the socket, which would then outlive this process and keep its path taken.
  const fd = process.versions.deno ? handleOf(server)?.fd : undefined;
  if (fd !== undefined) attempt(() => closeOnExec(fd));
  await once(server, "listening");
}

/** Node binds before `listen` returns, so the socket never has any other mode, and no other file gets the mask. */
async function bind(path: string, mask: number, allowHalfOpen: boolean, handler: ListenHandler): Promise<Server> {
  const server = createServer({ allowHalfOpen, pauseOnConnect: true }, (socket) => handler.client(socket));
  const before = process.umask(mask);
  try {
    server.listen({ path: asSocketPath(path), backlog: BACKLOG, exclusive: true });
  } finally {
    process.umask(before);
  }
  await listening(server);
  return server.on("error", (error) => handler.failed(error));
}

export async function listen(path: string, mask: number, handler: ListenHandler): Promise<LocalListener> {
  const server = await bind(path, mask, true, handler);
  const identity = identityOf(path);
  return { close: () => closeOnPath(server, path, identity) };
}

export async function listenTemporarily(client: (socket: Socket) => void): Promise<LocalListener & { path: string }> {
  const server = createServer({ allowHalfOpen: true }, client).on("error", () => undefined);
  let folder: string | undefined;
  const close = (): void => {
    server.close();
    if (folder !== undefined) rmSync(folder, { recursive: true, force: true });
  };
  try {
    const path = `${(folder = mkdtempSync(`${tmpdir()}/tssh-`))}/listener`;
    if (Buffer.byteLength(path) >= pathBytes) throw new Error(`File name too long: ${path}`);
    await listening(server.listen({ path, exclusive: true }));
    return { path, close };
  } catch (cause) {
    close();
    throw new SshError("EIO", `Cannot make a socket in ${tmpdir()}: ${describeError(cause)}`, { cause });
  }
}

/** Node unlinks the path as it closes, even if another process has taken it over since (StreamLocalBindUnlink). */
function closeOnPath(server: Server, path: string, identity: string | undefined): void {
  if (!server.listening) return;
  const current = identityOf(path);
  if (current === undefined || current === identity) return void server.close();
  const spare = `${path}.${process.pid}`;
  try {
    linkSync(path, spare);
    server.close();
    renameSync(spare, path);
  } catch {
    // Nothing can reach this listener by its path any more, so it is safer left open than closed.
    server.unref();
  }
}

/**
 * The socket is bound under another name and then linked into place: so it is listening from its first moment, and of
 * several racing listeners one wins.
 */
export async function listenPrivately(path: string, handler: ListenHandler): Promise<LocalListener | undefined> {
  // Without koffi no client could be checked or read, so fail now rather than offer a socket that is of no use.
  loadKoffi();
  const temporary = `${path}.${Math.random().toString(36).slice(2, 10)}`;
  if (Buffer.byteLength(temporary) >= pathBytes) {
    throw new SshError("ECONFIG", `unix_listener: path "${temporary}" too long for Unix domain socket`);
  }
  const server = await bind(temporary, 0o177, false, handler).catch((error: Error) => {
    // libuv reports a missing folder as a lack of permission.
    throw existsSync(dirname(path)) ? error : Object.assign(error, { code: "ENOENT" });
  });
  const identity = identityOf(temporary);
  let claimed = false;
  try {
    claimed = claim(temporary, path) || ((await removeIfStale(path)) && claim(temporary, path));
    if (!claimed) return undefined;
    unlinkSync(temporary);
  } finally {
    if (!claimed) server.close();
  }
  return {
    close() {
      if (!server.listening) return;
      // Someone may have removed our socket and put their own in its place.
      if (identityOf(path) === identity) removeStale(path);
      server.close();
    },
  };
}

function claim(temporary: string, path: string): boolean {
  try {
    linkSync(temporary, path);
    return true;
  } catch (error) {
    if (errorCode(error) === "EEXIST") return false;
    throw error;
  }
}

async function removeIfStale(path: string): Promise<boolean> {
  const identity = identityOf(path);
  const refusal = await connect(path).then((probe) => void probe.destroy(), errorCode);
  return refusal === "ENOENT" || (refusal === "ECONNREFUSED" && identityOf(path) === identity && removeStale(path));
}

export function removeStale(path: string): boolean {
  try {
    if (!lstatSync(path).isSocket()) return false;
    unlinkSync(path);
    return true;
  } catch (error) {
    return errorCode(error) === "ENOENT";
  }
}

function identityOf(path: string): string | undefined {
  const stats = attempt(() => lstatSync(path, { bigint: true }));
  return stats && `${stats.dev}:${stats.ino}`;
}
