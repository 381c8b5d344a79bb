// `fetch` over node:http's agents. The runtime's own takes no agent, and each runtime replaces its sockets differently.
import { type Agent, type ClientRequest, type IncomingMessage, request as httpRequest } from "node:http";
import { request as httpsRequest } from "node:https";
import { type Duplex, Readable, addAbortSignal, pipeline } from "node:stream";
import { buffer } from "node:stream/consumers";
import { constants, createBrotliDecompress, createGunzip, createInflate, createInflateRaw } from "node:zlib";
import { toError } from "../base/errors.js";

export type AgentFor = (secure: boolean) => Agent;
type DecoderFor = (start: Buffer) => Duplex;

const MAX_REDIRECTS = 20;
const REDIRECTS = [301, 302, 303, 307, 308];
const BODILESS = [204, 205, 304];
const CREDENTIALS = ["authorization", "proxy-authorization", "cookie"];
/** They follow from the URL and the body. Above all, the agent would check the certificate against a Host header. */
const DERIVED = ["host", "content-length", "transfer-encoding"];
/** Some servers refuse a request with no User-Agent. */
const DEFAULT_HEADERS = { accept: "*/*", "user-agent": "node" };
/** A small body that is never read still frees its connection. */
const READ_AHEAD_BYTES = 65536;
const MAX_CODINGS = 5;
/** As in browsers, compressed data may lack its trailer. */
const LENIENT = { finishFlush: constants.Z_SYNC_FLUSH };
const DECODERS = new Map<string, DecoderFor>([
  ["gzip", () => createGunzip(LENIENT)],
  ["x-gzip", () => createGunzip(LENIENT)],
  // Some servers leave out zlib's header, whose first byte names method 8.
  ["deflate", ([first = 0]) => ((first & 0x0f) === 8 ? createInflate : createInflateRaw)(LENIENT)],
  ["br", () => createBrotliDecompress({ finishFlush: constants.BROTLI_OPERATION_FLUSH })],
]);

/** As the standard's does, it rejects with the signal's reason or with a TypeError, whose `cause` is the failure. */
export async function fetchWith(
  agentFor: AgentFor,
  input: string | URL | Request,
  init?: RequestInit,
): Promise<Response> {
  const request = new Request(input, init);
  try {
    return await follow(agentFor, request);
  } catch (cause) {
    request.signal.throwIfAborted();
    throw new TypeError(`fetch failed: ${toError(cause).message}`, { cause });
  }
}

async function follow(agentFor: AgentFor, request: Request): Promise<Response> {
  if (request.integrity) throw new Error("integrity is not supported");
  const headers = new Headers(request.headers);
  for (const name of DERIVED) headers.delete(name);
  const defaults = { ...DEFAULT_HEADERS, "accept-encoding": headers.has("range") ? "identity" : "gzip, deflate" };
  let { method } = request;
  let url = new URL(request.url);
  let body = await bodyOf(request);
  for (let redirects = 0; ; redirects++) {
    const secure = url.protocol === "https:";
    const length = body && { "content-length": body.length };
    const options = {
      method,
      headers: { ...defaults, ...Object.fromEntries(headers), ...length },
      signal: request.signal,
    };
    const sent = (secure ? httpsRequest : httpRequest)(url, { ...options, agent: agentFor(secure) }).end(body);
    const reply = await replyTo(sent);
    const {
      statusCode: status = 0,
      headers: { location },
    } = reply;
    if (!REDIRECTS.includes(status) || location === undefined || request.redirect === "manual") {
      return described(responseOf(reply, request), {
        status,
        statusText: asUtf8(reply.statusMessage ?? ""),
        url: url.href.replace(/#.*/, ""),
        redirected: redirects > 0,
      });
    }
    reply.destroy();
    if (request.redirect === "error" || redirects === MAX_REDIRECTS) throw new Error("unexpected redirect");
    const next = new URL(asUtf8(location), url);
    if (next.username || next.password) throw new Error("redirect to a URL with credentials");
    if (next.origin !== url.origin) for (const name of CREDENTIALS) headers.delete(name);
    if (status === 303 ? method !== "HEAD" : status < 303 && method === "POST") {
      [method, body] = ["GET", undefined];
      for (const name of [...headers.keys()]) if (name.startsWith("content-")) headers.delete(name);
    }
    url = next;
  }
}

/** Held whole, since a redirect may ask for it again. */
async function bodyOf({ body, signal }: Request): Promise<Buffer | undefined> {
  return body ? buffer(addAbortSignal(signal, Readable.fromWeb(body))) : undefined;
}

function replyTo(sent: ClientRequest): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    sent.on("response", resolve).on("error", reject);
    // Without a listener, the request would end with no event.
    sent.on("upgrade", (_reply, socket) => (socket.destroy(), reject(new Error("unexpected upgrade"))));
  });
}

/** Node reads a header as Latin-1, and servers write these in UTF-8. */
const asUtf8 = (text: string): string => Buffer.from(text, "latin1").toString();

function responseOf(reply: IncomingMessage, request: Request): Response {
  const { statusCode: status = 0, rawHeaders } = reply;
  const headers = new Headers();
  for (let at = 0; at < rawHeaders.length; at += 2) headers.append(rawHeaders[at] ?? "", rawHeaders[at + 1] ?? "");
  reply.on("error", () => undefined);
  const hasBody = request.method !== "HEAD" && !BODILESS.includes(status);
  // Only a 205 can come with a body, which might never end.
  if (!hasBody) reply.on("data", () => reply.destroy());
  // The constructor refuses a status past 599, which servers do send.
  return new Response(hasBody ? streamOf(reply, request) : null, { status: Math.min(status, 599), headers });
}

/** Adds what the constructor cannot set. */
function described(response: Response, facts: Partial<Response>): Response {
  const clone = (): Response => described(Response.prototype.clone.call(response), facts);
  for (const [name, value] of Object.entries({ ...facts, clone })) {
    Object.defineProperty(response, name, { value, configurable: true, writable: name === "clone" });
  }
  return response;
}

/** It holds on to the request until the body has ended, since a request's signal stops working once that is collected. */
function streamOf(reply: IncomingMessage, request: Request): ReadableStream<Uint8Array> {
  const abort = (): void => void reply.destroy(toError(request.signal.reason));
  request.signal.addEventListener("abort", abort);
  reply.on("close", () => request.signal.removeEventListener("abort", abort));
  const chunks = decoded(reply);
  let isCancelled = false;
  return new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        const next = await chunks.next().catch((cause: unknown) => {
          request.signal.throwIfAborted();
          throw new TypeError("terminated", { cause });
        });
        if (isCancelled) return;
        if (next.done) controller.close();
        else controller.enqueue(next.value);
      },
      cancel() {
        isCancelled = true;
        reply.destroy();
      },
    },
    new ByteLengthQueuingStrategy({ highWaterMark: READ_AHEAD_BYTES }),
  );
}

/** A body with a coding that is not known is given as it came. */
async function* decoded(reply: IncomingMessage): AsyncGenerator<Buffer, void> {
  const codings = (reply.headers["content-encoding"] ?? "").toLowerCase().split(",");
  const decoders = codings.flatMap((coding) => DECODERS.get(coding.trim()) ?? []);
  const isKnown = decoders.length === codings.length;
  if (isKnown && decoders.length > MAX_CODINGS) throw new Error("too many content codings");
  try {
    yield* isKnown ? decoders.reduceRight(decodedBy, reply as AsyncIterable<Buffer>) : reply;
  } finally {
    reply.destroy();
  }
}

async function* decodedBy(source: AsyncIterable<Buffer>, decoderFor: DecoderFor): AsyncIterable<Buffer> {
  const chunks = source[Symbol.asyncIterator]();
  const first = await chunks.next();
  if (first.done) return;
  const decoder = decoderFor(first.value);
  decoder.write(first.value);
  yield* pipeline(Readable.from({ [Symbol.asyncIterator]: () => chunks }), decoder, () => undefined);
}
