// Node reads a socket 64 KiB at a time, each into a new buffer. In a bulk transfer, fewer and larger reads cost less.
import { type NetConnectOpts, type Socket, connect } from "node:net";

/** No larger, since one chunk that waits for a slow reader keeps its whole slab alive. */
const SLAB_BYTES = 256 * 1024;
const SMALL_SLAB_BYTES = 16 * 1024;

/** Like `net.connect`. A socket that carries little never gets more than a small buffer. */
export function connectForBulk(options: NetConnectOpts): Socket {
  let space = Buffer.allocUnsafeSlow(SMALL_SLAB_BYTES);
  const callback = (length: number): boolean => {
    const filled = space.subarray(0, length);
    if (length < SMALL_SLAB_BYTES) return socket.push(Buffer.from(filled));
    space = space.subarray(length);
    if (space.length < SLAB_BYTES / 4) space = Buffer.allocUnsafeSlow(SLAB_BYTES);
    return socket.push(filled);
  };
  const socket = connect({ ...options, onread: { buffer: () => space, callback } });
  return socket;
}
