import { randomFillSync } from "node:crypto";
import type { Writable } from "node:stream";
import { NO_CIPHER } from "./ciphers/table.js";
import type { Sealer } from "./ciphers/types.js";

const SMALL_SLAB_BYTES = 8 * 1024;
const BULK_SLAB_BYTES = 256 * 1024;
const EMPTY = Buffer.alloc(0);

// Padding comes from a pool, as a call to the generator for each packet costs more than sealing a small one.
const randomPool = Buffer.allocUnsafeSlow(2048);
let randomUsed = randomPool.length;

/**
 * Frames and seals packets (RFC 4253 §6) side by side in slabs. Those of one tick leave in one write, and so do
 * all that gather while a write is under way.
 */
export class PacketWriter {
  sequence = 0;
  /** Bytes that the stream has yet to send. */
  backlog = 0;
  private sealer: Sealer = NO_CIPHER;
  private slab: Buffer = EMPTY;
  /** The part of the slab that is filled and not yet written. */
  private start = 0;
  private end = 0;
  private readonly filled: Buffer[] = [];
  private writing = 0;
  private busy = false;

  /** `onWritten` is called whenever the backlog has shrunk. */
  constructor(
    private readonly stream: Writable,
    private readonly onWritten: () => void,
  ) {}

  use(sealer: Sealer): void {
    this.sealer = sealer;
  }

  /** The payload is `head` and `body` joined. */
  write(head: Buffer, body: Buffer = EMPTY): void {
    const { blockSize, tagLength, lengthApart } = this.sealer;
    const payloadEnd = 5 + head.length + body.length;
    let padding = blockSize - ((lengthApart ? payloadEnd - 4 : payloadEnd) % blockSize);
    if (padding < 4) padding += blockSize;
    const packet = this.reserve(payloadEnd + padding + tagLength);
    packet.writeUInt32BE(payloadEnd + padding - 4);
    packet[4] = padding;
    packet.set(head, 5);
    packet.set(body, 5 + head.length);
    if (randomUsed + padding > randomPool.length) {
      randomFillSync(randomPool);
      randomUsed = 0;
    }
    for (let at = payloadEnd; at < payloadEnd + padding; at++) packet[at] = randomPool[randomUsed++] ?? 0;
    this.sealer.seal(packet, this.sequence);
    this.sequence = (this.sequence + 1) >>> 0;
    this.backlog += packet.length;
    if (!this.busy) {
      this.busy = true;
      process.nextTick(this.flush);
    }
  }

  private reserve(length: number): Buffer {
    if (this.end + length > this.slab.length) {
      if (this.end > this.start) this.filled.push(this.slab.subarray(this.start, this.end));
      this.slab = Buffer.allocUnsafeSlow(
        Math.max(length, length > SMALL_SLAB_BYTES ? BULK_SLAB_BYTES : SMALL_SLAB_BYTES),
      );
      this.start = this.end = 0;
    }
    return this.slab.subarray(this.end, (this.end += length));
  }

  private readonly flush = (): void => {
    if (!this.stream.writable) return;
    const last = this.slab.subarray(this.start, this.end);
    this.start = this.end;
    this.writing = this.backlog;
    this.stream.cork();
    for (const part of this.filled) this.stream.write(part);
    this.filled.length = 0;
    this.stream.write(last, this.written);
    this.stream.uncork();
  };

  private readonly written = (error?: Error | null): void => {
    // The stream reports its failure by itself.
    if (error) return;
    this.backlog -= this.writing;
    if (this.backlog > 0) this.flush();
    else this.busy = false;
    this.onWritten();
  };
}
