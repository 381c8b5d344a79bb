// Everything on a control socket travels in frames: a uint32 length, then that many bytes.
import { SshError } from "../base/errors.js";

/** The largest frame that ssh takes. It is also the most that a peer can make us hold for one frame. */
export const MAX_FRAME_BYTES = 256 * 1024;

const EMPTY: Buffer = Buffer.alloc(0);

export function frame(body: Buffer): Buffer {
  const framed = Buffer.allocUnsafe(4 + body.length);
  body.copy(framed, framed.writeUInt32BE(body.length));
  return framed;
}

/** Cuts a stream into frames. Only a frame that spans chunks is copied. */
export class FrameQueue {
  private readonly chunks: Buffer[] = [];
  private size = 0;
  /** The length of the frame whose header has been taken. */
  private expected: number | undefined;

  /** True between frames, when nothing more has arrived. */
  get isEmpty(): boolean {
    return this.size === 0 && this.expected === undefined;
  }

  push(chunk: Buffer): void {
    if (chunk.length > 0) this.chunks.push(chunk);
    this.size += chunk.length;
  }

  /** The body of the next frame, once all of it is here. Throws on one that is too large. */
  next(): Buffer | undefined {
    this.expected ??= this.take(4)?.readUInt32BE();
    if (this.expected === undefined) return undefined;
    if (this.expected > MAX_FRAME_BYTES) {
      throw new SshError(
        "EPROTOCOL",
        `Malformed control message: ${this.expected} bytes is over the limit of ${MAX_FRAME_BYTES}`,
      );
    }
    const body = this.take(this.expected);
    if (body !== undefined) this.expected = undefined;
    return body;
  }

  /** Bytes that are outside any frame, such as the one that carries a descriptor. */
  take(length: number): Buffer | undefined {
    if (length > this.size) return undefined;
    if (length <= (this.chunks[0] ?? EMPTY).length) return this.takeFromFirst(length);
    const joined = Buffer.allocUnsafe(length);
    for (let filled = 0; filled < length;) filled += this.takeFromFirst(length - filled).copy(joined, filled);
    return joined;
  }

  private takeFromFirst(most: number): Buffer {
    const first = this.chunks[0] ?? EMPTY;
    if (most < first.length) this.chunks[0] = first.subarray(most);
    else this.chunks.shift();
    const taken = first.subarray(0, most);
    this.size -= taken.length;
    return taken;
  }
}
