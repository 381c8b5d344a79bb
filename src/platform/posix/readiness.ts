// Tells when a descriptor that the runtime did not open can be read or written.
import { sleep } from "../../base/async.js";
import { type ForeignFunction, IS_NODE, callInBackground, loadKoffi } from "../ffi.js";
import { attempt, makeNonBlocking, pipe, read, write } from "./libc.js";

export type Direction = "readable" | "writable";

/**
 * Calls `ready` for as long as the descriptor is so, or has failed, and keeps the process alive. A call may be spurious.
 * The function that it returns ends the watch. Under Node, a descriptor can have one watch only.
 */
export function watchReadiness(fd: number, direction: Direction, ready: () => void): () => void {
  // koffi's watch is libuv's. Bun ends the process if that is called, and Deno calls back only once.
  if (!IS_NODE) return (poller ??= new Poller()).add({ fd, direction, ready });
  const watch = loadKoffi().node.poll(fd, { [direction]: true }, () => {
    // Node does not know of this call. Node 26 would run the promises and ticks that it queues only at some later event.
    setImmediate(() => undefined);
    ready();
  });
  return () => watch.close();
}

interface Watch {
  readonly fd: number;
  readonly direction: Direction;
  readonly ready: () => void;
}

const POLL_EVENTS = { readable: 0x1, writable: 0x4 } as const;

const LONGEST_PAUSE_MS = 16;

let poller: Poller | undefined;

/** One poll(2) at a time, on a thread of the pool, serves every watch. */
class Poller {
  private readonly watches = new Set<Watch>();
  private readonly poll: ForeignFunction = loadKoffi().load(null).func("int poll(void *, unsigned long, int)");
  /** A byte in this pipe ends the poll, so that the next one has the current watches. */
  private readonly wakeUp = pipe();
  private state: "idle" | "polling" | "awake" = "idle";

  constructor() {
    for (const end of this.wakeUp) makeNonBlocking(end);
  }

  add(watch: Watch): () => void {
    this.watches.add(watch);
    if (this.state === "idle") void this.run();
    else this.wake();
    return () => void (this.watches.delete(watch) && this.wake());
  }

  private wake(): void {
    if (this.state !== "polling") return;
    this.state = "awake";
    write(this.wakeUp[1], Buffer.of(0));
  }

  private async wait(entries: Int32Array): Promise<void> {
    const count = entries.length / 2;
    // Bun's Workers share a few threads, which endless polls would use up. So a Worker looks, less and less often.
    if (!process.versions.bun || process.getBuiltinModule("node:worker_threads").isMainThread) {
      return void (await callInBackground(this.poll, entries, count, -1));
    }
    await new Promise(setImmediate);
    for (let ms = 1; this.poll(entries, count, 0) === 0; ms = Math.min(2 * ms, LONGEST_PAUSE_MS)) await sleep(ms);
  }

  private async run(): Promise<void> {
    const [fd] = this.wakeUp;
    const own: Watch = { fd, direction: "readable", ready: () => void attempt(() => read(fd, Buffer.alloc(16))) };
    while (this.watches.size > 0) {
      const polled = [own, ...this.watches];
      // A struct pollfd is the descriptor and two shorts: the events that are wanted, and those that came.
      const entries = Int32Array.from(polled.flatMap(({ fd, direction }) => [fd, POLL_EVENTS[direction]]));
      this.state = "polling";
      await this.wait(entries);
      this.state = "awake";
      for (const [at, watch] of polled.entries()) {
        // Each in a task of its own, so that a listener that throws does not end the other watches.
        const tell = (): void => void ((watch === own || this.watches.has(watch)) && watch.ready());
        if ((entries[2 * at + 1] ?? 0) >>> 16 !== 0) queueMicrotask(tell);
      }
      await Promise.resolve();
    }
    this.state = "idle";
  }
}
