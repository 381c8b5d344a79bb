// One SFTP session for all the users of a connection, since a server allows few sessions and each takes time to start.
//
// Each user has a lease, which looks like a session of its own. A lease is busy while it awaits a reply or holds a
// handle. SFTP keeps no other state, so a session with no busy lease can be closed, and started again when next needed.
//
// Commands that took every one of the server's sessions and then waited for SFTP would wait for ever. So while a lease is
// open, the session keeps its place among commands that have only just begun.
import { abortable, throwIfAborted } from "../base/async.js";
import { SshError } from "../base/errors.js";
import { Writer } from "../wire/writer.js";
import { FXP } from "./protocol.js";
import type { Reply } from "./replies.js";
import { type RequestType, type SftpHost, type SftpRequests, SftpSession } from "./session.js";

export interface Sharing {
  /** Whether something else waits for one of the server's sessions. */
  isWanted(): boolean;
  /** For how much longer the commands that have just begun may turn out to need SFTP. */
  neededForMs(): number;
  /** How long an idle session is kept. Without it, until it is wanted. */
  readonly idleMs?: number | undefined;
}

/** A session from before its start, with the leases that are busy on it. */
class Slot {
  readonly busy = new Set<Lease>();
  readonly started: Promise<SftpSession>;
  session: SftpSession | undefined;
  private readonly closing = new AbortController();

  constructor(host: SftpHost) {
    this.started = SftpSession.start(host, this.closing.signal);
    this.started.then(
      (session) => (this.closing.signal.aborted ? session.close() : (this.session = session)),
      () => this.close(),
    );
  }

  get isUsable(): boolean {
    return !this.closing.signal.aborted && this.session?.isOpen !== false;
  }

  close(): void {
    this.closing.abort();
    this.session?.close();
  }
}

export class SharedSession {
  private current: Slot | undefined;
  private readonly leases = new Set<Lease>();
  private idleTimer: NodeJS.Timeout | undefined;
  private wantedTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly host: SftpHost,
    private readonly sharing: Sharing,
  ) {}

  /** The signal covers the start only. */
  async lease(signal: AbortSignal | undefined): Promise<SftpRequests> {
    throwIfAborted(signal);
    const lease = new Lease(this, this.host, () => (this.leases.delete(lease), this.giveWay()));
    this.leases.add(lease);
    await abortable(lease.start(), signal).catch((error: unknown) => {
      lease.close();
      throw error;
    });
    return lease;
  }

  /** Closes the session if it is idle and its place is wanted. The wait lets a user send its next request first. */
  giveWay(): void {
    const isDue = (): boolean => this.current?.busy.size === 0 && this.sharing.isWanted();
    if (!isDue()) return;
    setImmediate(() => {
      clearTimeout(this.wantedTimer);
      if (!isDue()) return;
      const ms = this.keptForMs();
      if (ms > 0) this.wantedTimer = setTimeout(() => this.giveWay(), ms).unref();
      else this.current?.close();
    });
  }

  /** For a command that is about to take a session. If SFTP has given its place up, and may be needed, it starts first. */
  keepPlace(signal: AbortSignal | undefined): void {
    if (this.current?.isUsable || this.keptForMs() === 0) return;
    this.lease(signal).then(
      (lease) => lease.close(),
      () => undefined,
    );
  }

  /** For a lease that becomes busy. */
  enter(lease: Lease): Slot {
    clearTimeout(this.idleTimer);
    if (!this.current?.isUsable) this.current = new Slot(this.host);
    this.current.busy.add(lease);
    return this.current;
  }

  /** `abandons` says that the lease leaves requests unanswered. The server may be stuck in one, so no new work goes there. */
  leave(lease: Lease, slot: Slot, abandons: boolean): void {
    slot.busy.delete(lease);
    if (abandons && slot === this.current) this.current = undefined;
    if (slot.busy.size > 0) return;
    if (slot !== this.current) return slot.close();
    const { idleMs } = this.sharing;
    if (idleMs !== undefined) this.closeAfter(slot, idleMs);
    this.giveWay();
  }

  private closeAfter(slot: Slot, ms: number): void {
    this.idleTimer = setTimeout(() => (this.keptForMs() > 0 ? this.closeAfter(slot, ms) : slot.close()), ms).unref();
  }

  private keptForMs(): number {
    return this.leases.size > 0 ? this.sharing.neededForMs() : 0;
  }
}

class Lease implements SftpRequests {
  /** Set while it is busy. A handle means nothing to a later session, so the lease stays even with one that has ended. */
  private slot: Slot | undefined;
  /** The last that it used. `start` sets it. */
  private session!: SftpSession;
  private readonly awaited = new Set<{ readonly type: RequestType; readonly reject: (error: Error) => void }>();
  /** Each as it is on the wire, in Latin-1. */
  private readonly handles = new Set<string>();
  private failure: Error | undefined;

  constructor(
    private readonly shared: SharedSession,
    readonly host: SftpHost,
    private readonly onClose: () => void,
  ) {}

  get roundTripMs(): number {
    return this.session.roundTripMs;
  }

  readonly has: SftpRequests["has"] = (extension) => this.session.has(extension);
  readonly expect: SftpRequests["expect"] = (...given) => this.session.expect(...given);
  readonly violation: SftpRequests["violation"] = (what) => this.session.violation(what);

  start(): Promise<void> {
    return this.whileBusy(FXP.INIT, () => Promise.resolve());
  }

  send(type: RequestType, fill: (fields: Writer) => unknown, data?: readonly Buffer[]): Promise<Reply> {
    if (type === FXP.CLOSE) this.handles.delete(encoded(fill));
    return this.whileBusy(type, async (session) => {
      const reply = await session.send(type, fill, data);
      if (reply.type === "handle") this.handles.add(encoded((fields) => fields.string(reply.handle)));
      if (this.failure) this.closeHandles();
      return reply;
    });
  }

  /** Fails this user's requests, and closes its files. The other leases go on. */
  close(error: Error = new SshError("ECLOSED", "The SFTP session is closed")): void {
    if (this.failure) return;
    this.failure = error;
    const abandons = [...this.awaited].some(({ type }) => type !== FXP.CLOSE);
    for (const { reject } of this.awaited) reject(error);
    this.closeHandles();
    this.leave(abandons);
    this.onClose();
  }

  private whileBusy<T>(type: RequestType, work: (session: SftpSession) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      const { session, started } = (this.slot ??= this.shared.enter(this));
      const request = { type, reject };
      this.awaited.add(request);
      const run = (ready: SftpSession): Promise<T> =>
        this.failure ? Promise.reject(this.failure) : work((this.session = ready));
      void (session ? run(session) : started.then(run)).then(resolve, reject).then(() => {
        this.awaited.delete(request);
        if (this.awaited.size === 0 && this.handles.size === 0) this.leave(false);
      });
    });
  }

  private closeHandles(): void {
    for (const handle of this.handles) {
      this.session.send(FXP.CLOSE, (fields) => fields.raw(Buffer.from(handle, "latin1"))).catch(() => undefined);
    }
    this.handles.clear();
  }

  private leave(abandons: boolean): void {
    if (this.slot) this.shared.leave(this, this.slot, abandons);
    this.slot = undefined;
  }
}

function encoded(fill: (fields: Writer) => unknown): string {
  const fields = new Writer();
  fill(fields);
  return fields.finish().toString("latin1");
}
