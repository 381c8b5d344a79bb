import { type Deferred, deferred } from "../base/deferred.js";
import { MSG } from "../wire/messages.js";
import { Reader } from "../wire/reader.js";
import { protocolError } from "./failures.js";
import type { Conversation } from "./kex/types.js";

/** Messages with no bearing on the first exchange, which a server that is not strict may send during it. */
const MAX_STRAY_MESSAGES = 1024;

type Received = Awaited<ReturnType<Conversation["receive"]>>;

/** Hands a running key exchange its messages, one at a time and only those that it expects. */
export class ExchangeInbox {
  private waiter: (Deferred<Received> & { readonly types: readonly number[] }) | undefined;
  private strays = 0;
  private strict = false;

  constructor(private readonly peer: string) {}

  get waiting(): boolean {
    return this.waiter !== undefined;
  }

  expect(types: readonly number[]): Promise<Received> {
    this.waiter = { ...deferred<Received>(), types };
    return this.waiter.promise;
  }

  put(type: number, payload: Buffer): void {
    const { waiter } = this;
    if (waiter === undefined || (waiter.types.length > 0 && !waiter.types.includes(type))) {
      throw protocolError(this.peer, `key exchange message ${type} is out of order`);
    }
    this.waiter = undefined;
    waiter.resolve({ type, fields: fieldsOf(payload, "key exchange message") });
  }

  /** Anyone on the path could have added such a message, as there are no keys yet (CVE-2023-48795). */
  checkStray(type: number): void {
    if (this.strict) throw protocolError(this.peer, `strict KEX violation: unexpected message ${type}`);
    if (type !== MSG.IGNORE && type !== MSG.DEBUG && type !== MSG.UNIMPLEMENTED) {
      throw protocolError(this.peer, `message ${type} came before the key exchange was done`);
    }
    if (++this.strays > MAX_STRAY_MESSAGES) throw protocolError(this.peer, "too many messages during the key exchange");
  }

  beStrict(): void {
    if (this.strays > 0) throw protocolError(this.peer, "strict KEX violation: KEXINIT was not the first packet");
    this.strict = true;
  }

  fail(error: Error): void {
    this.waiter?.reject(error);
    this.waiter = undefined;
  }
}

export function belongsToExchange(type: number): boolean {
  return type === MSG.KEXINIT || type === MSG.NEWKEYS || (type >= 30 && type <= 49);
}

/** A reader that stands after the message number. */
export function fieldsOf(payload: Buffer, subject: string): Reader {
  const fields = new Reader(payload, subject);
  fields.byte();
  return fields;
}
