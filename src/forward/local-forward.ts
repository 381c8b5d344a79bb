// -L and -D: listeners on this machine, and the channels that carry their connections (RFC 4254 §7.2).
import { unlinkSync } from "node:fs";
import { createServer, isIP, type ListenOptions, type Server, type Socket } from "node:net";
import { describeError, errorCode, SshError } from "../base/errors.js";
import { withFacts } from "../base/failure-facts.js";
import type { Logger } from "../base/logger.js";
import { printableLine } from "../base/text.js";
import type { Endpoint, Settings, Forward } from "../config/settings.js";
import { ChannelOpenError } from "../connection/channel-table.js";
import { splice } from "../connection/splice.js";
import { localSockets } from "../platform/index.js";
import { checkSocketPath, familyOf } from "./dial.js";
import {
  openDirect,
  type Address,
  type Destination,
  destinationOf,
  showEndpoint,
  type ForwardLink,
} from "./endpoint.js";
import { readSocksRequest } from "./socks.js";

/** Room for a burst of connections that come faster than they are accepted. The kernel may cap it. */
const BACKLOG = 4096;
const BUSY_RETRY_MS = 1000;

type ListenSettings = Pick<
  Settings,
  "addressFamily" | "gatewayPorts" | "streamLocalBindMask" | "streamLocalBindUnlink" | "tcpKeepAliveForwards"
>;

export interface LocalListener {
  /** The port that was bound; undefined for a Unix socket. */
  readonly port?: number;
  /** Why one of its addresses could not be bound. It has been logged. */
  readonly bindError?: unknown;
  readonly bound?: readonly Address[];
  /** Whether it is still waiting for a busy address. */
  isWaiting(): boolean;
  close(): void;
}

type Bind = (options: ListenOptions) => Promise<Server>;

/**
 * Listens on every address of `endpoint` that can be bound. With `waits`, it takes a busy one when that comes free.
 * `onSocket` gets paused sockets that can half-close.
 */
export function listenLocal(
  endpoint: Endpoint,
  onSocket: (socket: Socket) => void,
  settings: ListenSettings,
  log: Logger,
  waits = false,
): Promise<LocalListener> {
  // Not by the server's option, which Deno passes over.
  const accept = (socket: Socket): void => onSocket(settings.tcpKeepAliveForwards ? socket.setKeepAlive(true) : socket);
  const bind: Bind = (options) =>
    new Promise((resolve, reject) => {
      const server = createServer({ allowHalfOpen: true, pauseOnConnect: true, noDelay: true }, accept);
      server.on("error", (error) => (server.listening ? log.error(`accept: ${describeError(error)}`) : reject(error)));
      server.listen({ ...options, backlog: BACKLOG, exclusive: true }, () => resolve(server));
    });
  if ("path" in endpoint) return listenOnPath(endpoint.path, onSocket, settings, log, waits);
  return listenOnPort(endpoint, bind, settings, log, waits);
}

/** The sockets of one listener: those that it has, and those that it tries again and again to bind. */
class ListeningSockets {
  private readonly open: { close(): unknown }[] = [];
  private readonly retries = new Set<NodeJS.Timeout>();
  private closed = false;

  add(socket: { close(): unknown }): void {
    if (this.closed) socket.close();
    else this.open.push(socket);
  }

  /** `take` is to `add` the socket. */
  waitFor(name: string, take: () => Promise<void>, log: Logger): void {
    const retry = (): void => {
      const taken = (): void => {
        clearInterval(timer);
        this.retries.delete(timer);
        log.info(`Listening on ${name}, which has come free.`);
      };
      take().then(taken, () => undefined);
    };
    const timer = setInterval(retry, BUSY_RETRY_MS);
    this.retries.add(timer);
  }

  readonly isWaiting = (): boolean => this.retries.size > 0;

  readonly close = (): void => {
    this.closed = true;
    for (const timer of this.retries) clearInterval(timer);
    for (const socket of this.open.splice(0)) socket.close();
  };
}

async function listenOnPort(
  endpoint: { host?: string; port: number },
  bind: Bind,
  settings: ListenSettings,
  log: Logger,
  waits: boolean,
): Promise<LocalListener> {
  const sockets = new ListeningSockets();
  const bound: Address[] = [];
  let { port } = endpoint;
  let failure = "";
  let bindError: unknown;
  for (const host of await addressesToBind(endpoint.host, settings)) {
    if (failure !== "") log.verbose(failure);
    const take = async (): Promise<void> => {
      const server = await bind({ host, port, ipv6Only: isIP(host) === 6 });
      ({ port } = server.address() as { port: number });
      sockets.add(server);
      bound.push({ host, port });
      log.debug(`Local forwarding listening on ${host} port ${port}.`);
    };
    try {
      await take();
      failure = "";
    } catch (error) {
      failure = `bind [${host}]:${port}: ${describeError(error)}`;
      if (errorCode(error) === "EADDRINUSE") {
        bindError = withFacts(error, { kind: "busy-port", host, port });
        if (waits) sockets.waitFor(`[${host}]:${port}`, take, log);
      }
      // As in ssh, a machine without IPv6 is not worth a message.
      if (errorCode(error) === "EAFNOSUPPORT" && bound.length > 0) failure = "";
    }
  }
  const { isWaiting, close } = sockets;
  if (isWaiting()) {
    log.error(`bind port ${port}: ${describeError(bindError)}; trying again.`);
    return { port, bindError, bound, isWaiting, close };
  }
  if (bound.length === 0) {
    throw new SshError("EFORWARD", `${failure}\nchannel_setup_fwd_listener_tcpip: cannot listen to port: ${port}`, {
      cause: bindError,
    });
  }
  if (failure !== "") log.error(failure);
  return {
    port,
    bindError: failure === "" ? undefined : bindError,
    bound,
    isWaiting,
    close,
  };
}

async function addressesToBind(host: string | undefined, settings: ListenSettings): Promise<string[]> {
  const family = familyOf(settings);
  const ofFamily = (addresses: string[]): string[] => addresses.filter((one) => family === 0 || isIP(one) === family);
  const name = host ?? (settings.gatewayPorts ? "*" : "localhost");
  if (name === "" || name === "*") return ofFamily(["0.0.0.0", "::"]);
  if (name === "localhost") return ofFamily(["::1", "127.0.0.1"]);
  const found = ofFamily(isIP(name) ? [name] : await lookUp(name, family));
  if (found.length > 0) return found;
  const cause = isIP(name) ? "Address family for hostname not supported" : "Name or service not known";
  throw new SshError("EFORWARD", `channel_setup_fwd_listener_tcpip: getaddrinfo(${name}): ${cause}`);
}

async function lookUp(name: string, family: number): Promise<string[]> {
  const { promises: dns } = await import("node:dns");
  const found = await dns.lookup(name, { all: true, family }).catch(() => []);
  return [...new Set(found.map(({ address }) => address))];
}

async function listenOnPath(
  path: string,
  client: (socket: Socket) => void,
  settings: ListenSettings,
  log: Logger,
  waits: boolean,
): Promise<LocalListener> {
  checkSocketPath(path, "Local listening path too long");
  if (settings.streamLocalBindUnlink) {
    try {
      unlinkSync(path);
    } catch (error) {
      if (errorCode(error) !== "ENOENT") log.error(`unlink(${path}): ${describeError(error)}`);
    }
  }
  const failed = (error: Error): void => log.error(`accept: ${describeError(error)}`);
  const sockets = new ListeningSockets();
  const take = async (): Promise<void> => {
    sockets.add(await localSockets.listen(path, settings.streamLocalBindMask, { client, failed }));
    log.debug(`Local forwarding listening on path ${path}.`);
  };
  await take().catch((error: unknown) => {
    const failure = `unix_listener: cannot bind to path ${path}: ${describeError(error)}`;
    if (!waits || errorCode(error) !== "EADDRINUSE") throw new SshError("EFORWARD", failure);
    log.error(`${failure}; trying again.`);
    sockets.waitFor(path, take, log);
  });
  return sockets;
}

/** Carries the connections that -L and -D listeners take to the server. */
export class LocalRelay {
  /** Sockets that have no channel yet, and so would not end with the connection. */
  private readonly waiting = new Set<Socket>();

  constructor(
    private readonly currentLink: () => ForwardLink,
    private readonly log: Logger,
  ) {}

  async relay(socket: Socket, forward: Forward): Promise<void> {
    this.waiting.add(socket.on("error", () => undefined));
    const { remoteAddress: host, remotePort: port, localPort = -2 } = socket;
    const origin = host === undefined || port === undefined ? undefined : { host, port };
    try {
      const destination = forward.target ? destinationOf(forward.target) : await askSocksClient(socket);
      const target = printableLine(showEndpoint(destination).replace(/:(-?\d+)$/, " port $1"));
      this.log.debug(`Connection to port ${localPort} forwarding to ${target} requested.`);
      const { connection, restricted } = this.currentLink();
      if (restricted) return void socket.destroy();
      const from = origin ? `, connect from ${origin.host} port ${origin.port}` : "";
      const type = "path" in destination ? "direct-streamlocal@openssh.com" : "direct-tcpip";
      const description = `${type}: listening port ${localPort} for ${target}${from}`;
      splice(await openDirect(connection, destination, { origin, description }), socket);
    } catch (error) {
      if (error instanceof ChannelOpenError) this.log.info(error.message);
      else this.log.debug(`Dropped a forwarded connection: ${describeError(error)}`);
      socket.destroy();
    } finally {
      this.waiting.delete(socket);
    }
  }

  close(): void {
    for (const socket of this.waiting) socket.destroy();
  }
}

/** Like ssh, it grants the request before the server has tried it: a failure shows as a close. */
async function askSocksClient(socket: Socket): Promise<Destination> {
  const { destination, granted } = await readSocksRequest(socket);
  socket.write(granted);
  return destination;
}
