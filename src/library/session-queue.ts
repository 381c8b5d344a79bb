// Sessions take turns on a server that allows only so many at once (sshd's MaxSessions). No server tells its limit, so
// it is learnt from refusals. Only the opening of a channel is ever repeated, and that comes before any command.
import { abortable, throwIfAborted, now } from "../base/async.js";
import type { Logger } from "../base/logger.js";
import type { Channel } from "../connection/channel.js";
import type { Connection } from "../connection/connection.js";
import { ChannelOpenError } from "../connection/channel-table.js";
import { OPEN_FAILURE } from "../wire/messages.js";
import { warnOnce } from "./arguments.js";

interface Waiter {
  readonly place: number;
  readonly isSftp: boolean;
  readonly signal: AbortSignal | undefined;
  readonly grant: (channel: Channel) => void;
  readonly fail: (error: unknown) => void;
}

/** How long to keep asking when the server refuses although this client holds no session. */
const RETRY_MS = { shared: 30_000, afterUse: 2000 };
/** How often to ask again when the sessions are another program's, whose end this client would not hear of. */
const POLL_MS = 250;
/** After so long with no movement, the program is warned. The wait goes on, since long work may yet end. */
const STALL_MS = 20_000;
/** For so long after its start, a command is taken to be about to have its input or output carried by SFTP. */
const YOUNG_MS = 5000;

export class SessionQueue {
  /** In the order of the calls. */
  private readonly waiting: Waiter[] = [];
  private places = 0;
  private opening = 0;
  private held = 0;
  /** When each of the held sessions began, but for those of SFTP. */
  private readonly starts = new Map<Channel, number>();
  /** Counts the sessions that have closed. sshd frees one only after it has dealt with all that came with the close. */
  private closed = 0;
  private knownFreed = 0;
  private limit = Infinity;
  private refusedSince: number | undefined;
  private poll: NodeJS.Timeout | undefined;
  private stall: NodeJS.Timeout | undefined;
  /** Called when a session has to wait, so that one that is idle can be closed. */
  onFull: (() => void) | undefined;

  /** `shared` says that other programs have sessions on the connection too, by way of a master. */
  constructor(
    private readonly connection: Connection,
    private readonly shared: boolean,
    private readonly log: Logger,
  ) {
    void connection.closed.then(() => this.admit());
  }

  /** SFTP goes second in the queue, since running commands may wait for it. If it went first, it could starve the rest. */
  open(signal: AbortSignal | undefined, isSftp = false): Promise<Channel> {
    const turn = new Promise<Channel>((grant, fail) => {
      throwIfAborted(signal);
      const [first] = this.waiting;
      this.enqueue({ place: isSftp && first ? first.place : this.places++, isSftp, signal, grant, fail });
      this.admit();
    });
    return abortable(turn, signal).catch((error: unknown) => {
      // Its channel may have been under way.
      turn.then(
        (channel) => channel.destroy(),
        () => undefined,
      );
      throw error;
    });
  }

  get isFull(): boolean {
    return this.waiting.some(({ signal }) => !signal?.aborted);
  }

  /** How much longer any command that is opening or running counts as young. */
  get youngForMs(): number {
    if (this.opening > 0) return YOUNG_MS;
    return Math.max(0, ([...this.starts.values()].at(-1) ?? -Infinity) + YOUNG_MS - now());
  }

  /** For work that can do without: it neither waits nor asks twice. */
  async openSpare(signal: AbortSignal | undefined): Promise<Channel | undefined> {
    if (this.isFull || this.opening + this.held >= this.limit) return undefined;
    const channel = await this.connection.openChannel("session", undefined, { signal });
    this.hold(channel, true);
    return channel;
  }

  private admit(): void {
    for (let waiter; (waiter = this.waiting[0]);) {
      const wanted = !waiter.signal?.aborted;
      if (wanted && this.connection.open && this.opening + this.held >= this.limit) break;
      this.waiting.shift();
      if (wanted) this.ask(waiter);
    }
    if (this.isFull) {
      this.stall ??= setTimeout(() => this.warnOfStall(), STALL_MS).unref();
      this.onFull?.();
    }
    if (this.waiting.length === 0) {
      clearTimeout(this.poll);
      this.poll = undefined;
      // The limit is learnt afresh next time, since other programs' sessions come and go.
      if (this.opening === 0) {
        this.limit = Infinity;
        this.moved();
      }
    } else if (this.shared || this.limit === 0) {
      this.poll ??= setTimeout(() => {
        this.poll = undefined;
        this.limit = Math.max(this.limit, this.held + 1);
        this.admit();
      }, POLL_MS);
    }
  }

  private ask(waiter: Waiter): void {
    const { closed, knownFreed } = this;
    this.opening++;
    const answered = (): void => {
      this.opening--;
      this.knownFreed = Math.max(this.knownFreed, closed);
      this.admit();
    };
    this.connection.openChannel("session").then(
      (channel) => (this.hold(channel, waiter.isSftp), this.moved(), waiter.grant(channel), answered()),
      (error: unknown) => (this.refused(waiter, error, this.held + this.closed - knownFreed), answered()),
    );
  }

  private moved(): void {
    clearTimeout(this.stall);
    this.stall = this.refusedSince = undefined;
  }

  private warnOfStall(): void {
    if (!this.isFull) return this.moved();
    const message =
      `A session has waited ${STALL_MS / 1000} s for its turn: the server allows no more (MaxSessions), and none of ` +
      `this client's ${this.held} has ended. Close one, use a second client, or give the call a timeout or a signal.`;
    this.log.info(message);
    warnOnce(message, "TSSH_SESSIONS_FULL");
  }

  private hold(channel: Channel, isSftp: boolean): void {
    this.held++;
    if (!isSftp) this.starts.set(channel, now());
    void channel.closedByPeer.then(() => {
      this.held--;
      this.starts.delete(channel);
      this.closed++;
      this.admit();
    });
  }

  /** `counted` is how many of our sessions the server may have had when it refused. */
  private refused(waiter: Waiter, error: unknown, counted: number): void {
    const mayBeFull = error instanceof ChannelOpenError && error.reason !== OPEN_FAILURE.UNKNOWN_TYPE;
    if (!mayBeFull || (counted === 0 && !this.mayRetry())) {
      this.limit = Infinity;
      return waiter.fail(error);
    }
    if (this.limit === Infinity) this.log.debug("The server has no session to spare. Waiting for one.");
    this.limit = Math.min(this.limit, counted);
    this.enqueue(waiter);
  }

  private enqueue(waiter: Waiter): void {
    this.waiting.splice(this.waiting.findLastIndex(({ place }) => place <= waiter.place) + 1, 0, waiter);
  }

  private mayRetry(): boolean {
    const retryMs = this.shared ? RETRY_MS.shared : this.closed > 0 ? RETRY_MS.afterUse : 0;
    return now() - (this.refusedSince ??= now()) < retryMs;
  }
}
