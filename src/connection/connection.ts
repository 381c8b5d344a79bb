import { onAbort, throwIfAborted } from "../base/abort.js";
import { deferred } from "../base/deferred.js";
import { SshError, toError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { matchPattern } from "../base/pattern.js";
import { printableLine } from "../base/printable.js";
import { now } from "../base/time.js";
import type { Settings } from "../config/settings.js";
import type { PacketTransport } from "../transport/packet-transport.js";
import { MSG, OPEN_FAILURE } from "../wire/messages.js";
import { Reader } from "../wire/reader.js";
import { message } from "../wire/writer.js";
import { Channel, type ChannelHost, type ChannelOptions } from "./channel.js";
import { GlobalRequests, type RequestHandler } from "./global-requests.js";
import { IdleTimer } from "./idle-timer.js";
import { ChannelOpenError } from "./open-error.js";
import { Outlet } from "./outlet.js";
import { ReceiveWindow, WindowBudget } from "./receive-window.js";
import { MAX_DATA, type PeerEnd } from "./send-queue.js";

/** The peer's wish for a channel. Call one of the two, now or later. */
export interface IncomingOpen {
  /** If the connection has ended meanwhile, the channel is born closed. */
  accept(options?: ChannelOptions): Channel;
  reject(reason: number, text: string): void;
}

export type OpenHandler = (fields: Reader, open: IncomingOpen) => void;

interface OutgoingOpen {
  confirmed(peer: PeerEnd): void;
  failed(error: Error): void;
}

/** A peer's further channels are refused while this many exist or wait for our answer. */
const MAX_CHANNELS = 8192;

/** The connection protocol (RFC 4254) over any transport. It is the same for both ends. */
export class Connection {
  /** Touched by every packet from the peer. */
  readonly silence = new IdleTimer();
  private readonly log: Logger;
  private readonly outlet: Outlet;
  private readonly host: ChannelHost;
  private readonly requests: GlobalRequests;
  /** A channel keeps its number until the peer has closed it too. */
  private readonly numbered = new Map<number, Channel>();
  private readonly live = new Set<Channel>();
  private readonly opening = new Map<number, OutgoingOpen>();
  private readonly openHandlers = new Map<string, OpenHandler>();
  private readonly end = deferred<Error | undefined>();
  private idleWaiters: (() => void)[] = [];
  private timeouts: Settings["channelTimeout"] = [];
  private unansweredOpens = 0;
  private nextId = 0;
  private lastBusy = now();
  private failure: Error | undefined;

  /** Packets that the transport holds may be delivered as soon as the caller yields, but not before. */
  constructor(
    private readonly transport: Omit<PacketTransport, "pause" | "resume">,
    options: { readonly log: Logger },
  ) {
    this.log = options.log;
    this.outlet = new Outlet(transport);
    this.host = {
      outlet: this.outlet,
      budget: new WindowBudget(),
      inactivity: new IdleTimer(),
      ended: (channel) => {
        this.live.delete(channel);
        this.lastBusy = now();
        this.announceIdle();
      },
      fail: (error) => this.fail(error),
    };
    this.requests = new GlobalRequests(this.outlet, this.host.budget);
    queueMicrotask(() =>
      transport.listen({
        packet: (payload) => this.receive(payload),
        drain: () => this.outlet.drained(),
        close: (error) => this.fail(error ?? new SshError("ECLOSED", "Connection closed by remote host.")),
      }),
    );
  }

  /** Resolves once the transport is freed: to the cause if the connection was lost, to undefined after `close`. */
  get closed(): Promise<Error | undefined> {
    return this.end.promise;
  }

  get open(): boolean {
    return this.failure === undefined;
  }

  get channels(): readonly Channel[] {
    return [...this.live];
  }

  /** When the last channel ended, on the clock of `now`. Undefined while one is open or being opened. */
  get idleSince(): number | undefined {
    return this.live.size > 0 || this.opening.size > 0 ? undefined : this.lastBusy;
  }

  openChannel(
    type: string,
    fields?: Buffer,
    options: ChannelOptions & { readonly signal?: AbortSignal } = {},
  ): Promise<Channel> {
    return new Promise((resolve, reject) => {
      throwIfAborted(options.signal);
      if (this.failure) throw this.failure;
      const id = this.takeId();
      const window = new ReceiveWindow(this.host.budget);
      const sentAt = now();
      const stopWatching = onAbort(options.signal, reject);
      this.opening.set(id, {
        confirmed: (peer) => {
          stopWatching();
          this.host.budget.noteRoundTrip(sentAt);
          const channel = this.createChannel(id, peer, window, type, options);
          if (options.signal?.aborted) channel.destroy();
          else resolve(channel);
        },
        failed: (error) => {
          stopWatching();
          window.release();
          reject(error);
        },
      });
      const open = message(MSG.CHANNEL_OPEN).string(type).uint32(id).uint32(window.size).uint32(MAX_DATA);
      this.outlet.send((fields ? open.raw(fields) : open).finish());
    });
  }

  /** Types with no handler are refused. The result takes the handler off again. */
  onChannelOpen(type: string, handler: OpenHandler): () => void {
    this.openHandlers.set(type, handler);
    return () => void (this.openHandlers.get(type) === handler && this.openHandlers.delete(type));
  }

  /** Resolves to the reply's fields, or to undefined if the peer refuses. Rejects if the connection ends first. */
  request(name: string, fields?: Buffer): Promise<Reader | undefined> {
    return this.failure ? Promise.reject(this.failure) : this.requests.request(name, fields);
  }

  /** A request that wants no reply. */
  notify(name: string, fields?: Buffer): void {
    this.requests.send(name, false, fields);
  }

  onRequest(name: string, handler: RequestHandler): void {
    this.requests.handlers.set(name, handler);
  }

  /** ChannelTimeout, for the channels opened from now on. */
  setChannelTimeouts(timeouts: Settings["channelTimeout"]): void {
    this.timeouts = timeouts.filter(({ pattern }) => pattern !== "global");
    const seconds = timeouts.findLast(({ pattern }) => pattern === "global")?.seconds ?? 0;
    this.host.inactivity.set(seconds * 1000, () => this.channels.forEach((each) => this.expire(each, seconds)));
  }

  /** Resolves when no channel is open or being opened. */
  whenIdle(): Promise<void> {
    return new Promise((resolve) => {
      this.idleWaiters.push(resolve);
      this.announceIdle();
    });
  }

  async close(): Promise<void> {
    this.shutDown(new SshError("ECLOSED", "The connection is closed"), undefined);
    await this.closed;
  }

  /** Ends the connection, and all its channels, with this cause. */
  fail(error: Error): void {
    this.shutDown(error, error);
  }

  private shutDown(failure: Error, outcome: Error | undefined): void {
    if (this.failure) return;
    this.failure = failure;
    this.outlet.stop();
    this.silence.stop();
    this.host.inactivity.stop();
    this.requests.abandon(failure);
    for (const open of this.opening.values()) open.failed(failure);
    this.opening.clear();
    for (const channel of this.channels) channel.destroy(failure);
    this.numbered.clear();
    this.announceIdle();
    const finish = (): void => this.end.resolve(outcome);
    new Promise<void>((resolve) => resolve(this.transport.close())).then(finish, finish);
  }

  private receive(payload: Buffer): void {
    if (this.failure) return;
    this.silence.touch();
    try {
      const fields = new Reader(payload, "message from the peer");
      this.dispatch(fields.byte(), fields);
    } catch (error) {
      this.fail(toError(error));
    }
  }

  private dispatch(type: number, fields: Reader): void {
    if (type > MSG.CHANNEL_OPEN && type <= MSG.CHANNEL_FAILURE) this.dispatchToChannel(type, fields.uint32(), fields);
    else if (type === MSG.CHANNEL_OPEN) this.receiveOpen(fields);
    else if (type === MSG.GLOBAL_REQUEST) this.requests.receiveRequest(fields);
    else if (type === MSG.REQUEST_SUCCESS) this.requests.receiveReply(fields);
    else if (type === MSG.REQUEST_FAILURE) this.requests.receiveReply(undefined);
    else if (type !== MSG.IGNORE && type !== MSG.DEBUG && type !== MSG.UNIMPLEMENTED) {
      throw new SshError("EPROTOCOL", `Protocol error: unexpected message ${type} after the login`);
    }
  }

  private dispatchToChannel(type: number, id: number, fields: Reader): void {
    const channel = this.numbered.get(id);
    if (channel) {
      if (type === MSG.CHANNEL_CLOSE) this.numbered.delete(id);
      return channel.receive(type, fields);
    }
    const open = this.opening.get(id);
    if (open && type === MSG.CHANNEL_OPEN_CONFIRMATION) {
      const peer = readPeerEnd(fields);
      this.opening.delete(id);
      open.confirmed(peer);
    } else if (open && type === MSG.CHANNEL_OPEN_FAILURE) {
      const error = new ChannelOpenError(id, fields.uint32(), fields.remaining > 0 ? fields.text() : "");
      this.opening.delete(id);
      open.failed(error);
      this.announceIdle();
    } else if (type === MSG.CHANNEL_WINDOW_ADJUST || type >= MSG.CHANNEL_REQUEST) {
      // Some servers let these trail their own close, and they carry no data.
      this.log.debug2(`channel ${id}: message ${type} after its close`);
    } else throw new SshError("EPROTOCOL", `Protocol error: message ${type} for channel ${id}, which is not open`);
  }

  private receiveOpen(fields: Reader): void {
    const type = fields.text();
    const peer = readPeerEnd(fields);
    this.outlet.expectReply();
    const full = this.numbered.size + this.unansweredOpens >= MAX_CHANNELS;
    this.unansweredOpens++;
    const open: IncomingOpen = {
      accept: (options = {}) => {
        this.unansweredOpens--;
        const window = new ReceiveWindow(this.host.budget);
        const id = this.takeId();
        const confirmation = message(MSG.CHANNEL_OPEN_CONFIRMATION).uint32(peer.id).uint32(id);
        this.outlet.send(confirmation.uint32(window.size).uint32(MAX_DATA).finish());
        return this.createChannel(id, peer, window, type, options);
      },
      reject: (reason, text) => {
        this.unansweredOpens--;
        this.log.debug(`Refused a channel of type ${printableLine(type)}: ${text}`);
        const refusal = message(MSG.CHANNEL_OPEN_FAILURE).uint32(peer.id).uint32(reason);
        this.outlet.send(refusal.string(text).string("").finish());
      },
    };
    const handler = this.openHandlers.get(type);
    if (!handler) open.reject(OPEN_FAILURE.PROHIBITED, "open failed");
    else if (full) open.reject(OPEN_FAILURE.RESOURCE_SHORTAGE, "too many channels");
    else handler(fields, open);
  }

  private createChannel(
    id: number,
    peer: PeerEnd,
    window: ReceiveWindow,
    type: string,
    options: ChannelOptions,
  ): Channel {
    const { kind = type, description = type, surcharge } = options;
    const channel = new Channel(this.host, id, peer, window, kind, description, surcharge);
    if (this.failure) {
      channel.destroy(this.failure);
      return channel;
    }
    this.numbered.set(id, channel);
    this.live.add(channel);
    const seconds = this.timeouts.find(({ pattern }) => matchPattern(channel.kind, pattern))?.seconds ?? 0;
    channel.inactivity.set(seconds * 1000, () => this.expire(channel, seconds));
    this.host.inactivity.touch();
    this.log.debug(`channel ${id}: new ${channel.kind} [${channel.description}] (inactive timeout: ${seconds})`);
    return channel;
  }

  private expire(channel: Channel, seconds: number): void {
    const notice = `channel ${channel.id}: closing after ${seconds} seconds of inactivity`;
    this.log.verbose(notice);
    channel.destroy(new SshError("ETIMEDOUT", notice));
  }

  private takeId(): number {
    while (this.numbered.has(this.nextId) || this.opening.has(this.nextId)) this.nextId = (this.nextId + 1) % 2 ** 31;
    const id = this.nextId;
    this.nextId = (id + 1) % 2 ** 31;
    return id;
  }

  private announceIdle(): void {
    if (this.idleSince === undefined) return;
    const waiters = this.idleWaiters;
    this.idleWaiters = [];
    for (const resolve of waiters) resolve();
  }
}

function readPeerEnd(fields: Reader): PeerEnd {
  const peer = { id: fields.uint32(), window: fields.uint32(), maxPacket: fields.uint32() };
  if (peer.maxPacket === 0) throw fields.malformed("a channel whose packets may hold no data");
  return peer;
}
