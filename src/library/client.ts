// The client that the library hands out, over a connection however it was come by.
import type { Agent, AgentOptions } from "node:http";
import type { Agent as HttpsAgent, AgentOptions as HttpsAgentOptions } from "node:https";
import { abortable, throwIfAborted } from "../base/async.js";
import { SshError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import type { Connection } from "../connection/connection.js";
import { COPY_OPTIONS } from "../copy/options.js";
import type { CopyOptions, CopyResult } from "../copy/types.js";
import { openDirect, destinationOf, type ForwardLink } from "../forward/endpoint.js";
import type { SftpHost, SftpRequests } from "../sftp/session.js";
import type { SharedSession } from "../sftp/shared-session.js";
import type { FilePath, FullSftp } from "../sftp/types.js";
import { checkAddress, checkOptions, checkText, warnOfCallback, warnOfIgnored, warnOnce } from "./arguments.js";
import { LibraryChannel } from "./channel.js";
import type { RemoteListener } from "./forwarding.js";
import { httpAgentOver, httpsAgentOver, madeAgents } from "./http-agent.js";
import { checkRunOptions, runToEnd } from "./run.js";
import { SessionQueue } from "./session-queue.js";
import { type SessionHost, openStream, programFor } from "./session.js";

import type * as Public from "./types.js";

export interface ClientParts extends ForwardLink, Omit<SessionHost, "openChannel"> {
  readonly log: Logger;
  /** Tells this server from others, so that a partial download is continued from no other. */
  readonly identity: string;
  /** Set when a ControlMaster carries the connection. It has no path if the caller opened its socket. */
  readonly master?: { readonly path: string | undefined };
  /** Closes the connection and what lies under it. */
  readonly close?: () => Promise<void>;
}

/** Options of ssh2 and node-ssh. */
const FOREIGN = ["execOptions", "onChannel", "x11", "agentForward", "term", "cols", "rows"];
const NOT_FOR_EXEC = [...FOREIGN, "input", "stdin", "encoding", "check", "maxBuffer", "onStdout", "onStderr"];
const NOT_FOR_SHELL = [...NOT_FOR_EXEC, "cwd", "sudo"];
const KEEP_ALIVE = { keepAlive: true, timeout: 4000 };
/** How long an idle SFTP session is kept on a master, whose other users cannot ask for its place. */
const SHARED_IDLE_MS = 2000;

export class LibraryClient implements Public.FullClient {
  readonly #parts: ClientParts;
  readonly #connection: Connection;
  readonly #host: SessionHost;
  readonly #sessions: SessionQueue;
  readonly #files: SftpHost;
  #sharedSftp: SharedSession | undefined;
  readonly #listeners = new Set<RemoteListener>();
  readonly #tunnels = new Set<Public.Tunnel>();
  /** Accepted through a master: they are no channels of the connection, and would not end with it. */
  readonly #sockets = new Set<Public.SocketChannel>();
  /** For `fetch`. */
  readonly #agents: { http?: Agent; https?: Agent } = {};
  #closing: Promise<void> | undefined;

  constructor(parts: ClientParts) {
    const { connection, master, log, env, prepare, identity } = parts;
    this.#parts = parts;
    this.#connection = connection;
    const sessions = (this.#sessions = new SessionQueue(connection, master !== undefined, log));
    sessions.onFull = () => this.#sharedSftp?.giveWay();
    const openChannel: SessionHost["openChannel"] = (signal) => {
      if (!sessions.isFull) this.#sharedSftp?.keepPlace(signal);
      return sessions.open(signal);
    };
    this.#host = { openChannel, env, prepare, doubt: parts.doubt };
    this.#files = {
      openChannel: (signal) => sessions.open(signal, true),
      spareChannel: (signal) => sessions.openSpare(signal),
      startSession: (signal) => this.#leaseSftp(signal),
      env,
      identity,
    };
    void this.closed.then((lost) => {
      for (const listener of this.#listeners) void listener.end(lost);
      for (const tunnel of this.#tunnels) void tunnel.close();
      for (const socket of this.#sockets) socket.destroy(lost ?? closedError());
    });
  }

  /** The connection of a client that is given as `via`. */
  static carrierOf(client: unknown): Connection {
    if (typeof client !== "object" || client === null || !(#connection in client)) {
      throw new SshError("EUSAGE", "via must be a client that tssh has made, or a Duplex");
    }
    client.#checkForwarding();
    return client.#connection;
  }

  get closed(): Promise<Error | undefined> {
    return this.#connection.closed;
  }

  /** The overloads of the interface say which kind of output a call gets. */
  async run<Output>(
    command: Public.Command,
    options: Public.RunCommandOptions = {},
  ): Promise<Public.RunResult<Output>> {
    checkOptions(options, "run");
    checkRunOptions(options);
    warnOfIgnored(options, "run", FOREIGN);
    return (await runToEnd(this.#host, programFor(command, options), options)) as Public.RunResult<Output>;
  }

  async exec(
    command: Public.Command,
    options: Public.CommandOptions = {},
    ...extra: unknown[]
  ): Promise<Public.SessionChannel> {
    checkOptions(options, "exec");
    warnOfCallback(extra, "exec");
    warnOfIgnored(options, "exec", NOT_FOR_EXEC);
    return openStream(this.#host, programFor(command, options), options);
  }

  async shell(options: Public.SessionOptions = {}, ...extra: unknown[]): Promise<Public.SessionChannel> {
    checkOptions(options, "shell");
    warnOfCallback(extra, "shell");
    warnOfIgnored(options, "shell", NOT_FOR_SHELL);
    return openStream(this.#host, { command: undefined, subsystem: false }, options);
  }

  async subsystem(name: string, options: Public.SessionOptions = {}): Promise<Public.SessionChannel> {
    checkText(name, "A subsystem's name");
    checkOptions(options, "subsystem");
    warnOfIgnored(options, "subsystem", NOT_FOR_SHELL);
    return openStream(this.#host, { command: name, subsystem: true }, options);
  }

  async openStream(address: Public.Address, { signal }: Public.Abortable = {}): Promise<Public.SocketChannel> {
    checkAddress(address, 1);
    return new LibraryChannel(await openDirect(this.#connection, destinationOf(address), { signal }));
  }

  async listen(
    address: Public.Address,
    options: Partial<Public.RemoteTunnelOptions> = {},
  ): Promise<Public.Listener<Public.SocketChannel>> {
    const { signal, to } = options;
    checkAddress(address, 0);
    warnOfCallback([options], "listen");
    warnOfIgnored(options, "listen", ["host", "port", "path"]);
    if (to !== undefined) {
      checkAddress(to, 1);
      this.#checkForwarding();
    }
    const { RemoteListener, listenDirectly } = await import("./forwarding.js");
    throwIfAborted(signal);
    const { master } = this.#parts;
    const how = master
      ? (await import("./through-master.js")).listenThrough(master.path, this.#sockets)
      : listenDirectly(this.#connection, this.#parts.log);
    if (this.#closing || !this.#connection.open) throw closedError();
    const listener: RemoteListener = new RemoteListener(how, address, to, () => this.#listeners.delete(listener));
    this.#listeners.add(listener);
    try {
      await abortable(listener.ready, signal);
      return listener;
    } catch (error) {
      void listener.close();
      throw error;
    }
  }

  async forward(address: Public.Address | "socks", options: Public.TunnelOptions = {}): Promise<Public.Tunnel> {
    if (address !== "socks") checkAddress(address, 1);
    if (typeof options === "number") warnOnce("forward ignores a number: use { localPort }", "TSSH_IGNORED_OPTION");
    warnOfIgnored(options, "forward", ["host", "port", "signal"]);
    this.#checkForwarding();
    const { openTunnel } = await import("./forwarding.js");
    const tunnel = await openTunnel(this.#parts, address, options, this.#parts.log, (own) => this.#tunnels.delete(own));
    this.#tunnels.add(tunnel);
    if (!this.#closing && this.#connection.open) return tunnel;
    await tunnel.close();
    throw closedError();
  }

  httpAgent(options?: AgentOptions): Agent {
    this.#checkForwarding();
    return httpAgentOver((address, signal) => this.openStream(address, { signal }), options);
  }

  httpsAgent(options?: HttpsAgentOptions): HttpsAgent {
    this.#checkForwarding();
    return httpsAgentOver((address, signal) => this.openStream(address, { signal }), options);
  }

  readonly fetch: Public.FullClient["fetch"] = async (input, options) => {
    const { agent, ...init } = options ?? {};
    // Any other agent would connect from this machine.
    if (agent && !madeAgents.has(agent)) throw new SshError("EUSAGE", "agent must come from httpsAgent");
    const agentFor = (secure: boolean): Agent =>
      secure
        ? (agent ?? (this.#agents.https ??= this.httpsAgent(KEEP_ALIVE)))
        : (this.#agents.http ??= this.httpAgent(KEEP_ALIVE));
    return (await import("./fetch.js")).fetchWith(agentFor, input, init);
  };

  async sftp(options: Public.Abortable = {}): Promise<FullSftp> {
    checkOptions(options, "sftp", ["signal"]);
    const { SftpClient } = await import("../sftp/client.js");
    return new SftpClient(await this.#leaseSftp(options.signal));
  }

  async upload(local: FilePath, remote: FilePath, options: CopyOptions = {}): Promise<CopyResult> {
    checkOptions(options, "upload", COPY_OPTIONS);
    return (await import("../copy/transfer.js")).upload(this.#files, local, remote, options);
  }

  async download(remote: FilePath, local: FilePath, options: CopyOptions = {}): Promise<CopyResult> {
    checkOptions(options, "download", COPY_OPTIONS);
    return (await import("../copy/transfer.js")).download(this.#files, remote, local, options);
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#shutDown());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #leaseSftp(signal: AbortSignal | undefined): Promise<SftpRequests> {
    const { SharedSession } = await import("../sftp/shared-session.js");
    const sharing = {
      isWanted: () => this.#sessions.isFull,
      neededForMs: () => this.#sessions.youngForMs,
      idleMs: this.#parts.master && SHARED_IDLE_MS,
    };
    return (this.#sharedSftp ??= new SharedSession(this.#files, sharing)).lease(signal);
  }

  #checkForwarding(): void {
    if (this.#parts.restricted) throw new SshError("EHOSTKEY", "Forwarding is disabled, as the host key has changed");
  }

  async #shutDown(): Promise<void> {
    for (const tunnel of this.#tunnels) void tunnel.close();
    // Closing the connection settles what the listeners have asked of the server, so a silent one cannot delay this.
    const listeners = [...this.#listeners].map((listener) => listener.end());
    await Promise.all([this.#parts.close?.() ?? this.#connection.close(), ...listeners]);
  }
}

function closedError(): SshError {
  return new SshError("ECLOSED", "The connection is closed");
}
