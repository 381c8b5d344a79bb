import { SshError } from "../base/errors.js";
import type { PacketTransport } from "../transport/packet-transport.js";

const MAX_UNREAD_REPLIES = 16_384;

/** A connection's sending side: it knows when the transport is full, and who is waiting for room. */
export class Outlet {
  congested = false;
  private stopped = false;
  private unreadReplies = 0;
  private readonly waiting = new Set<() => void>();

  constructor(private readonly transport: Pick<PacketTransport, "send" | "sendParts">) {}

  send(payload: Buffer): void {
    if (!this.stopped && !this.transport.send(payload)) this.congested = true;
  }

  sendParts(head: Buffer, body: Buffer): void {
    if (this.transport.sendParts === undefined) this.send(Buffer.concat([head, body]));
    else if (!this.stopped && !this.transport.sendParts(head, body)) this.congested = true;
  }

  /** Counts a message that the peer wants answered, since one that never reads could pile answers up. */
  expectReply(): void {
    if (this.congested && ++this.unreadReplies > MAX_UNREAD_REPLIES) {
      throw new SshError("ELIMIT", "The peer keeps sending requests and does not read the replies");
    }
  }

  whenDrained(resume: () => void): void {
    this.waiting.add(resume);
  }

  drained(): void {
    this.congested = false;
    this.unreadReplies = 0;
    // Whoever fills the transport again joins the back of the line, so channels take turns.
    for (const resume of [...this.waiting]) {
      if (this.congested) break;
      this.waiting.delete(resume);
      resume();
    }
  }

  stop(): void {
    this.stopped = true;
    this.waiting.clear();
  }
}
