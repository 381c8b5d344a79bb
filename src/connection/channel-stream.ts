import { Duplex, Readable } from "node:stream";
import { type Channel, type ChannelHandler, STDERR } from "./channel.js";
import { checkIdleTimeout } from "./idle-timer.js";

type Done = (error?: Error | null) => void;

/** Feeds a Readable, and reopens the window only while its reader keeps up. */
class Inflow {
  private held = 0;

  constructor(
    private readonly channel: Channel,
    private readonly stream: Readable,
  ) {}

  push(chunk: Buffer): void {
    this.held += chunk.length;
    if (this.stream.push(chunk) || this.stream.destroyed) this.release();
  }

  release(): void {
    const bytes = this.held;
    this.held = 0;
    this.channel.consumed(bytes);
  }
}

/** A channel as a Node stream. It closes once the peer has closed and all that it sent is read. */
export class ChannelStream extends Duplex {
  /** It shares the channel's window: left unread, it stalls the other output too. */
  readonly stderr = new Readable({ read: () => this.errorInflow.release() });
  private readonly inflow: Inflow;
  private readonly errorInflow: Inflow;
  private pendingWrite: Done | undefined;

  /** With `outlivesEof`, the channel stays open after both ends of file, as a command's must for its exit status. */
  constructor(
    readonly channel: Channel,
    hooks: Partial<Pick<ChannelHandler, "request" | "close">> & { readonly outlivesEof?: boolean } = {},
  ) {
    super({ allowHalfOpen: true, autoDestroy: false });
    this.inflow = new Inflow(channel, this);
    this.errorInflow = new Inflow(channel, this.stderr);
    const closeWhenDone = (): void => {
      if (!this.readableEnded) return;
      if (!channel.open) this.destroy();
      else if (this.writableFinished && !hooks.outlivesEof) channel.close();
    };
    this.on("end", closeWhenDone).on("finish", closeWhenDone);
    channel.attach({
      data: (chunk) => this.inflow.push(chunk),
      extendedData: (chunk, kind) => (kind === STDERR ? this.errorInflow.push(chunk) : channel.consumed(chunk.length)),
      eof: () => this.endOutput(),
      drain: () => this.finishWrite(),
      request: hooks.request,
      close: (error) => {
        hooks.close?.(error);
        if (error) return void this.destroy(error);
        this.endOutput();
        // Like a process that exits, a peer that closes leaves the rest of its input unread.
        this.finishWrite();
        closeWhenDone();
      },
    });
  }

  /** Fails the stream with ETIMEDOUT after `ms` in which no data came and the peer took none. 0 turns it off. */
  setIdleTimeout(ms: number): this {
    checkIdleTimeout(ms);
    this.channel.setIdleTimeout(ms);
    return this;
  }

  override _read(): void {
    this.inflow.release();
  }

  override _write(chunk: Buffer, _encoding: BufferEncoding, done: Done): void {
    // A stream's writer may reuse its buffer once called back, and a transport may hold on to it for longer.
    if (this.channel.write(Buffer.from(chunk)) || !this.channel.open) done();
    else this.pendingWrite = done;
  }

  override _final(done: Done): void {
    this.channel.end();
    done();
  }

  override _destroy(error: Error | null, done: Done): void {
    this.channel.destroy(error ?? undefined);
    this.stderr.push(null);
    this.finishWrite(error);
    done(error);
  }

  private endOutput(): void {
    this.push(null);
    this.stderr.push(null);
  }

  private finishWrite(error?: Error | null): void {
    const done = this.pendingWrite;
    this.pendingWrite = undefined;
    done?.(error);
  }
}
