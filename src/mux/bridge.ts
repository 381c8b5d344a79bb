import type { Channel, ChannelHandler } from "../connection/channel.js";
import type { Reader } from "../wire/reader.js";

/** Serves a client's request in the master, in place of passing it on; undefined to pass it on. */
export type RequestFilter = (name: string) => Promise<void> | undefined;

/** One direction of a bridge. A byte is acknowledged to its sender only once the other channel has sent it on. */
class Relay implements ChannelHandler {
  opposite: Relay | undefined;
  /** The sender has closed, and waits for the other end to. */
  private hasClosed = false;
  private unsent = 0;
  /** While the filter serves a request, what follows it must wait its turn. */
  private turn: Promise<unknown> | undefined;

  constructor(
    private readonly from: Channel,
    private readonly to: Channel,
    private readonly filter?: RequestFilter,
  ) {}

  data(chunk: Buffer): void {
    this.account(chunk, this.to.write(chunk));
  }

  extendedData(chunk: Buffer, kind: number): void {
    this.account(chunk, this.to.writeExtended(chunk, kind));
  }

  eof(): void {
    if (this.turn) void this.turn.then(() => this.to.end());
    else this.to.end();
  }

  drain(): void {
    this.opposite?.acknowledge();
  }

  request(name: string, fields: Reader, wantReply: boolean): boolean | Promise<boolean> {
    const rest = fields.rest();
    const passOn = (): boolean | Promise<boolean> => {
      // The sender of this one takes no more data, so what waits for its window would wait for ever.
      if (name === "eow@openssh.com") this.from.discardUnsent();
      if (wantReply) return this.to.request(name, rest);
      this.to.notify(name, rest);
      return true;
    };
    const served = this.filter?.(name);
    if (served === undefined) return this.turn ? this.turn.then(passOn) : passOn();
    const outcome = Promise.all([this.turn, served]).then(
      () => true,
      () => false,
    );
    this.turn = outcome;
    return outcome;
  }

  /** A client may close as soon as the output ends, and is still owed the exit status. */
  peerClosed(): void {
    this.hasClosed = true;
    setImmediate(() => (this.opposite?.hasClosed || !this.to.open ? this.from.destroy() : this.to.close()));
  }

  close(error?: Error): void {
    // Replies travel through promises, and those that came just before the close must not be overtaken by it.
    setImmediate(() => (error || this.opposite?.hasClosed ? this.to.destroy() : this.to.close()));
  }

  private account(chunk: Buffer, sent: boolean): void {
    this.unsent += chunk.length;
    if (sent) this.acknowledge();
  }

  private acknowledge(): void {
    const bytes = this.unsent;
    this.unsent = 0;
    this.from.consumed(bytes);
  }
}

/** Joins a proxy client's channel to one of the server's: data, requests, half-closes and back-pressure. */
export function bridge(client: Channel, server: Channel, filter?: RequestFilter): void {
  const up = new Relay(client, server, filter);
  const down = new Relay(server, client);
  up.opposite = down;
  down.opposite = up;
  client.attach(up);
  server.attach(down);
}
