import { now } from "../base/time.js";

const KIB = 1024;
const MIB = 1024 * KIB;

/** Every channel gets this much, budget or not, so that stalled channels cannot starve it. */
const SMALLEST = 32 * KIB;
/** ssh's fixed window. More than this only slows a short link, as the server's buffers leave the cache. */
const USUAL = 2 * MIB;
const LARGEST = 32 * MIB;
const BUDGET = 40 * MIB;
/** A window that limits the rate grows by this factor in each round trip. */
const GROWTH = 4;
/** What the link cannot carry piles up in sshd, which slows down sharply when that is more than this. */
const MOST_HEADROOM = 8 * MIB;
/** Each credit costs both ends a system call and a wake-up, and one that is held back costs a long link its rate. */
const CREDIT_STEP = MIB;
const SHORTEST_SAMPLE_MS = 10;

/** What the windows of one connection share: the memory that they may tie up, and the round trip. */
export class WindowBudget {
  available = BUDGET;
  /** The shortest seen. Queues and slow replies only ever add to a sample. */
  roundTripMs = Infinity;

  noteRoundTrip(sentAt: number): void {
    this.roundTripMs = Math.min(this.roundTripMs, now() - sentAt);
  }
}

/** How much the peer may send on one channel (RFC 4254 §5.2), sized from the reader's rate and the round trip. */
export class ReceiveWindow {
  /** Taken from the budget: what the peer may send, plus what it has sent and has not been credited for. */
  size: number;
  private open: number;
  private uncredited = 0;
  private target = USUAL;
  private sampleStart: number | undefined;
  private sampleBytes = 0;
  /** Data past this many more bytes can only answer the credit sent at `probeSentAt`. */
  private probeBytes = Infinity;
  private probeSentAt = 0;

  constructor(private readonly budget: WindowBudget) {
    // A window cannot be taken back, so a channel that may stay idle starts with a small share.
    this.open = this.size = Math.min(USUAL, Math.max(SMALLEST, Math.floor(budget.available / 16)));
    budget.available -= this.size;
  }

  /** False if the peer had no right to send this much. */
  received(bytes: number): boolean {
    this.sampleStart ??= now();
    this.probeBytes -= bytes;
    if (this.probeBytes < 0) {
      this.budget.noteRoundTrip(this.probeSentAt);
      this.probeBytes = Infinity;
    }
    this.open -= bytes;
    return this.open >= 0;
  }

  /** The reader is done with these bytes. Returns the credit to send now, which is often none. */
  consumed(bytes: number): number {
    this.uncredited += bytes;
    this.sampleBytes += bytes;
    if (this.uncredited < Math.min(this.size / 4, CREDIT_STEP)) return 0;

    const time = now();
    this.retarget(time);
    const room = Math.max(0, Math.floor(this.budget.available * 0.8));
    const growth = Math.max(-this.uncredited, Math.min(this.target - this.size, room));
    const credit = this.uncredited + growth;
    this.size += growth;
    this.budget.available -= growth;
    if (credit > 0 && this.probeBytes === Infinity) {
      this.probeBytes = this.open;
      this.probeSentAt = time;
    }
    this.open += credit;
    this.uncredited = 0;
    return credit;
  }

  release(): void {
    this.budget.available += this.size;
    this.size = 0;
  }

  private retarget(time: number): void {
    const { roundTripMs } = this.budget;
    const elapsed = time - (this.sampleStart ?? time);
    if (elapsed < Math.max(roundTripMs, SHORTEST_SAMPLE_MS)) {
      // Whatever the rest of this round trip brings, the rate is at least this. Waiting to be sure would cost another.
      const isLong = roundTripMs >= SHORTEST_SAMPLE_MS && roundTripMs < Infinity;
      if (isLong) this.target = Math.min(LARGEST, Math.max(this.target, withHeadroom(this.sampleBytes)));
      return;
    }
    const wanted = withHeadroom((this.sampleBytes / elapsed) * roundTripMs);
    // Shrink gently: one slow sample is more often a hiccup than a slower link.
    this.target = Math.floor(Math.min(LARGEST, Math.max(USUAL, wanted, this.target * 0.9)));
    this.sampleStart = time;
    this.sampleBytes = 0;
  }
}

function withHeadroom(inFlight: number): number {
  return Math.min(inFlight * GROWTH, inFlight + MOST_HEADROOM);
}
