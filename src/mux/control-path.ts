import { lstatSync, statSync } from "node:fs";
import { SshError } from "../base/errors.js";

/** The size of sun_path. Node would cut a longer path short, and so reach some other socket. */
export const SOCKET_PATH_BYTES = process.platform === "linux" ? 108 : 104;

export function checkPathLength(path: string): void {
  if (Buffer.byteLength(path) >= SOCKET_PATH_BYTES) {
    throw new SshError("ECONFIG", `ControlPath too long ('${path}' >= ${SOCKET_PATH_BYTES} bytes)`);
  }
}

/** Only this user and root may be at the other end of a control socket. */
export function isTrustedUser(uid: number): boolean {
  return uid === 0 || uid === process.geteuid?.();
}

/**
 * Throws if the socket, or a link that stands in its place, is another user's: its master would see the session and
 * choose the host. The owner of a socket's file is the user who bound it.
 */
export function checkOwner(path: string): void {
  const entry = lstatSync(path);
  const stranger = [entry, entry.isSymbolicLink() ? statSync(path) : entry].find(({ uid }) => !isTrustedUser(uid));
  if (stranger !== undefined) throw new SshError("EMUX", `it belongs to another user (uid ${stranger.uid})`);
}

/** Node reads a path that looks like a number as a TCP port. */
export function asSocketPath(path: string): string {
  return Number(path) >= 0 ? `./${path}` : path;
}
