import { SshError } from "../base/errors.js";

const MAX_OWED = 16_384;

/** Replies carry no number (RFC 4254 §4, §5.4), so each waits for those before it. */
export class OrderedReplies {
  private readonly owed: { payload?: Buffer }[] = [];

  constructor(private readonly send: (payload: Buffer) => void) {}

  /** An answer that rejects counts as false. */
  add<T>(answer: T | Promise<T>, encode: (answer: T | false) => Buffer): void {
    if (this.owed.length >= MAX_OWED) throw new SshError("ELIMIT", "The peer has too many requests under way");
    const reply: { payload?: Buffer } = {};
    this.owed.push(reply);
    const settle = (value: T | false): void => {
      reply.payload = encode(value);
      for (let next = this.owed[0]; next?.payload; next = this.owed[0]) {
        this.owed.shift();
        this.send(next.payload);
      }
    };
    if (answer instanceof Promise) answer.then(settle, () => settle(false));
    else settle(answer);
  }
}
