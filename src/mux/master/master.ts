// A ControlMaster: it accepts clients, serves their requests, and under `ask` has the user confirm each.
import { closeSync } from "node:fs";
import type { Socket } from "node:net";
import { deferred, now, sleep } from "../../base/async.js";
import { SshError, describeError } from "../../base/errors.js";
import { printableLine } from "../../base/text.js";
import type { Forward } from "../../config/settings.js";
import { showEndpoint } from "../../forward/endpoint.js";
import { localSockets, type LocalListener } from "../../platform/index.js";
import { FRONT_END, RESTRICTED, type Reply, type Request, checkHello, decodeRequest } from "../messages.js";
import { ClientSocket } from "./client-socket.js";
import { type MasterHost, answerInfo } from "./master-host.js";
import { type Passenger, type PassengerRequest, startPassenger } from "./passenger.js";
import { ProxyService } from "./proxy-service.js";

/** Further clients are turned away, and dial for themselves. */
const MAX_CLIENTS = 1024;

/** Shares one connection through a control socket. */
export class ControlMaster {
  private readonly clients = new Map<ServedClient, Promise<void>>();
  private readonly stopping = new AbortController();
  private readonly stop = deferred();
  private readonly exit = deferred();
  private listener: LocalListener | undefined;
  private lastClientLeftAt = now();

  private constructor(private readonly host: MasterHost) {}

  /** Undefined if the path is taken. */
  static async start(path: string, host: MasterHost): Promise<ControlMaster | undefined> {
    const { log } = host.context;
    const master = new ControlMaster(host);
    log.debug("setting up multiplex master socket");
    const client = (socket: Socket): void => master.accept(socket);
    const failed = (error: Error): void => log.error(`Control socket ${path}: ${describeError(error)}`);
    master.listener = await localSockets.listenPrivately(path, { client, failed }).catch((cause: unknown) => {
      if (cause instanceof SshError) throw cause;
      throw new SshError("EMUX", `unix_listener: cannot bind to path ${path}: ${describeError(cause)}`, { cause });
    });
    if (master.listener === undefined) log.error(`ControlSocket ${path} already exists, disabling multiplexing`);
    void host.connection.closed.then(() => master.close());
    return master.listener && master;
  }

  /** Resolves when the socket is gone. Clients that were accepted may still be at work. */
  get stopped(): Promise<void> {
    return this.stop.promise;
  }

  /** Resolves when a client has asked the master to exit. */
  get exitRequested(): Promise<void> {
    return this.exit.promise;
  }

  /** Waits until there has been no client and no channel for `ms`, or none is left after a stop. Then stops. */
  async stopWhenIdle(ms: number): Promise<void> {
    const { connection } = this.host;
    const { signal } = this.stopping;
    for (;;) {
      await Promise.all([connection.whenIdle(), ...this.clients.values()]);
      const { idleSince } = connection;
      if (idleSince === undefined || this.clients.size > 0) continue;
      const left = Math.max(idleSince, this.lastClientLeftAt) + ms - now();
      if (left <= 0 || signal.aborted) return this.stopListening();
      await sleep(left, signal).catch(() => undefined);
    }
  }

  /** Passengers report a new window size by sending the master SIGWINCH, which does not say whose it is. */
  resizePassengers(): void {
    for (const client of this.clients.keys()) client.resize();
  }

  /** Removes the socket before it returns, and resolves when the clients are gone too. */
  async close(): Promise<void> {
    this.stopListening();
    for (const client of this.clients.keys()) client.close();
    await Promise.all(this.clients.values());
  }

  stopListening(): void {
    this.listener?.close();
    this.stopping.abort();
    this.stop.resolve();
  }

  private accept(socket: Socket): void {
    const refusal = this.refusalOf(socket);
    if (refusal !== undefined) {
      this.host.context.log.error(refusal);
      socket.destroy();
      return;
    }
    const client = new ServedClient(socket, this.host, {
      removeSocket: () => this.listener?.close(),
      stop: () => this.stopListening(),
      exit: this.exit.resolve,
      countClients: () => this.clients.size,
    });
    const gone = client.run().then(() => {
      this.clients.delete(client);
      this.lastClientLeftAt = now();
    });
    this.clients.set(client, gone);
  }

  private refusalOf(socket: Socket): string | undefined {
    if (this.clients.size >= MAX_CLIENTS) return `The control socket has its limit of ${MAX_CLIENTS} clients`;
    try {
      return void localSockets.checkClient(socket);
    } catch (error) {
      if (error instanceof SshError) return error.message;
      return `Cannot tell whose client is at the control socket: ${describeError(error)}`;
    }
  }
}

/** What a client can ask of the master as a whole. */
interface MasterControls {
  removeSocket(): void;
  stop(): void;
  exit(): void;
  countClients(): number;
}

const DESCRIPTOR_COUNTS: Partial<Record<Request["type"], number>> = { session: 3, stdio: 2 };

/** One client of the master. Whatever it sends, and however it ends, only its own channels suffer. */
class ServedClient {
  private readonly socket: ClientSocket;
  private readonly closing = new AbortController();
  private passenger: Passenger | undefined;
  /** The socket is read meanwhile, so that a client that gives up on a hung link gets its descriptors closed. */
  private opening: Promise<void> | undefined;
  private proxy: ProxyService | undefined;

  constructor(
    socket: Socket,
    private readonly host: MasterHost,
    private readonly master: MasterControls,
  ) {
    this.socket = new ClientSocket(socket, [
      ...(host.frontEnd ? [FRONT_END] : []),
      ...(host.restricted ? [RESTRICTED] : []),
    ]);
  }

  /** Resolves when the client has gone, and its descriptors are closed. */
  async run(): Promise<void> {
    try {
      const hello = await this.socket.nextFrame();
      if (this.host.frontEnd && hello?.toString("latin1", 0, FRONT_END.length + 1) === `${FRONT_END}\0`) {
        await this.host.frontEnd.serve(hello, this.socket, this.closing.signal);
      } else if (hello !== undefined) {
        checkHello(hello);
        for (let body; !this.proxy && (body = await this.socket.nextFrame());) await this.serve(body);
        await this.proxy?.run();
      }
    } catch (error) {
      this.host.context.log.error(`Dropped a client of the control socket: ${describeError(error)}`);
    }
    // A passenger that leaves takes the end of the socket to mean that its descriptors are given up.
    this.endWork();
    await this.opening;
    await this.passenger?.done;
    this.close();
  }

  resize(): void {
    this.passenger?.resize?.();
  }

  close(): void {
    this.endWork();
    if (this.proxy) this.proxy.close();
    else this.socket.close();
  }

  private endWork(): void {
    if (this.closing.signal.aborted) return;
    this.closing.abort();
    this.passenger?.abort();
  }

  private async serve(body: Buffer): Promise<void> {
    await this.opening;
    const request = decodeRequest(body);
    const answer = (reply: Reply): Promise<void> => this.socket.reply(request.id, reply);
    if (request.type === "unservable") return answer({ type: "failed", reason: request.reason });
    const count = DESCRIPTOR_COUNTS[request.type];
    const descriptors = count === undefined ? [] : await this.socket.takeDescriptors(count);
    const refusal = await this.refusalOf(request);
    if (refusal !== undefined) {
      for (const descriptor of descriptors) closeSync(descriptor);
      return answer(refusal);
    }
    switch (request.type) {
      case "session":
      case "stdio":
        this.opening = this.open(request, descriptors);
        return;
      case "proxy":
        await answer({ type: "proxy" });
        this.proxy = new ProxyService(this.socket.intoProxy(), this.host);
        return;
      case "check":
        return answer({ type: "alive", value: process.pid });
      case "info":
        return answer(answerInfo(request.subject, this.host, this.master.countClients()));
      case "forward":
      case "cancel":
        return answer(await this.changeForward(request));
      case "stop":
      case "exit":
        // The socket is gone by the time that the client hears so, and a new master can start at once.
        this.master.removeSocket();
        await answer({ type: "ok" });
        this.master[request.type]();
    }
  }

  private async refusalOf(request: Request): Promise<Reply | undefined> {
    if (this.passenger && (request.type === "proxy" || request.type in DESCRIPTOR_COUNTS)) {
      return { type: "failed", reason: "Multiple sessions not supported" };
    }
    const permitted = await isPermitted(request, this.host, this.closing.signal).catch(() => false);
    return permitted ? undefined : { type: "denied", reason: "Permission denied" };
  }

  private async open(request: PassengerRequest, descriptors: readonly number[]): Promise<void> {
    this.passenger = await startPassenger(request, descriptors, this.socket, this.host, this.closing.signal);
    // The end of the socket is what tells the client that its output is complete.
    void this.passenger?.done.then(() => this.socket.close());
  }

  private async changeForward({ type, forward }: Request & { type: "forward" | "cancel" }): Promise<Reply> {
    const { forwarder } = this.host;
    try {
      if (type === "cancel") {
        return (await forwarder.cancel(forward)) ? { type: "ok" } : { type: "failed", reason: "port not forwarded" };
      }
      const { port } = await forwarder.add(forward);
      return port === undefined ? { type: "ok" } : { type: "port", value: port };
    } catch (error) {
      return { type: "failed", reason: describeError(error) };
    }
  }
}

async function isPermitted(request: Request, host: MasterHost, signal: AbortSignal): Promise<boolean> {
  const { settings, context } = host;
  if (settings.controlMaster !== "ask" && settings.controlMaster !== "autoask") return true;
  const question = questionFor(request, host);
  if (question === undefined) return true;
  const answer = await context.prompter?.ask({ kind: "permission", text: printableLine(question), echo: true }, signal);
  return answer === "yes";
}

function questionFor(request: Request, { settings: { hostName }, forwarder }: MasterHost): string | undefined {
  switch (request.type) {
    // ssh lets a proxy client in unasked, though it can do all that a session can.
    case "proxy":
    case "session":
      return `Allow shared connection to ${hostName}? `;
    case "stdio": {
      const { target } = request;
      return `Allow forward to ${"path" in target ? `path ${target.path}` : `[${target.host}]:${target.port}`}? `;
    }
    case "forward":
      return forwarder.has(request.forward) ? undefined : `Open ${describe(request.forward)} on ${hostName}?`;
    case "stop":
      return `Disable further multiplexing on shared connection to ${hostName}? `;
    case "exit":
      return `Terminate shared connection to ${hostName}? `;
    case "check":
    case "info":
    case "cancel":
      return undefined;
  }
}

function describe({ side, listen, target }: Forward): string {
  const kind = side === "local" && target === undefined ? "dynamic" : side;
  return `${kind} forward ${showEndpoint(listen)} -> ${target === undefined ? "*" : showEndpoint(target)}`;
}
