import { MSG } from "../wire/messages.js";

/** More than a login and the start of a session take. */
const MAX_CARRIERS = 16;

/**
 * Until it starts a session, sshd holds a small write back while its last one is unacknowledged (Nagle), and our
 * kernel delays that ACK by 40 ms when we have nothing to say. So we say something, and the ACK rides on it.
 */
export class PromptAcks {
  private left = MAX_CARRIERS;
  private scheduled: NodeJS.Immediate | undefined;

  constructor(private readonly sendCarrier: () => void) {}

  received(type: number): void {
    if (this.left === 0) return;
    if (type === MSG.CHANNEL_SUCCESS || type === MSG.CHANNEL_DATA) return this.stop();
    // A turn later, when an answer to the packet would have been sent.
    this.scheduled ??= setImmediate(() => {
      this.scheduled = undefined;
      this.left--;
      this.sendCarrier();
    });
  }

  sent(): void {
    if (this.scheduled === undefined) return;
    clearImmediate(this.scheduled);
    this.scheduled = undefined;
  }

  stop(): void {
    this.left = 0;
    this.sent();
  }
}
