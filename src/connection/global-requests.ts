import { now } from "../base/time.js";
import { MSG } from "../wire/messages.js";
import type { Reader } from "../wire/reader.js";
import { message } from "../wire/writer.js";
import type { Outlet } from "./outlet.js";
import type { WindowBudget } from "./receive-window.js";
import { OrderedReplies } from "./replies.js";

/** False refuses the request; true grants it; a buffer grants it and is the reply's fields. */
export type RequestHandler = (fields: Reader) => boolean | Buffer | Promise<boolean | Buffer>;

interface Awaited {
  readonly sentAt: number;
  readonly resolve: (reply: Reader | undefined) => void;
  readonly reject: (error: Error) => void;
}

/** Requests that concern the whole connection (RFC 4254 §4), in both directions. */
export class GlobalRequests {
  readonly handlers = new Map<string, RequestHandler>();
  private readonly awaited: Awaited[] = [];
  private readonly replies = new OrderedReplies((payload) => this.outlet.send(payload));

  constructor(
    private readonly outlet: Outlet,
    private readonly budget: WindowBudget,
  ) {}

  request(name: string, fields?: Buffer): Promise<Reader | undefined> {
    return new Promise((resolve, reject) => {
      this.awaited.push({ sentAt: now(), resolve, reject });
      this.send(name, true, fields);
    });
  }

  send(name: string, wantReply: boolean, fields?: Buffer): void {
    const request = message(MSG.GLOBAL_REQUEST).string(name).boolean(wantReply);
    this.outlet.send((fields ? request.raw(fields) : request).finish());
  }

  receiveRequest(fields: Reader): void {
    const name = fields.text();
    const wantReply = fields.boolean();
    const answer = this.handlers.get(name)?.(fields) ?? false;
    if (!wantReply) return;
    this.outlet.expectReply();
    this.replies.add(answer, (granted) => {
      const reply = message(granted === false ? MSG.REQUEST_FAILURE : MSG.REQUEST_SUCCESS);
      return (typeof granted === "boolean" ? reply : reply.raw(granted)).finish();
    });
  }

  receiveReply(fields: Reader | undefined): void {
    const request = this.awaited.shift();
    if (request) this.budget.noteRoundTrip(request.sentAt);
    request?.resolve(fields);
  }

  abandon(error: Error): void {
    for (const request of this.awaited.splice(0)) request.reject(error);
  }
}
