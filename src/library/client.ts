import { abortable, throwIfAborted } from "../base/abort.js";
import { SshError } from "../base/errors.js";
import type { Connection } from "../connection/connection.js";
import { openDirect } from "../forward/direct.js";
import { destinationOf } from "../forward/endpoint.js";
import { checkAddress, checkText } from "./arguments.js";
import { LibraryChannel } from "./channel.js";
import { listenDirectly, RemoteListener } from "./listener.js";
import { runToEnd } from "./run.js";
import { openSession, type SessionHost } from "./session.js";
import type * as Public from "./types.js";

export interface ClientParts extends SessionHost {
  /** Set when a ControlMaster carries the connection. It has no path if the caller opened its socket. */
  readonly master?: { readonly path: string | undefined };
  /** Closes the connection and what lies under it. */
  readonly close?: () => Promise<void>;
}

export class LibraryClient implements Public.Client {
  readonly #parts: ClientParts;
  readonly #connection: Connection;
  readonly #listeners = new Set<RemoteListener>();
  /** Accepted through a master: they are no channels of the connection, and would not end with it. */
  readonly #sockets = new Set<Public.Channel>();
  #closing: Promise<void> | undefined;

  constructor(parts: ClientParts) {
    this.#parts = parts;
    this.#connection = parts.connection;
    void this.closed.then((lost) => {
      for (const listener of this.#listeners) void listener.end(lost);
      for (const socket of this.#sockets) socket.destroy(lost ?? closedError());
    });
  }

  get closed(): Promise<Error | undefined> {
    return this.#connection.closed;
  }

  run(command: string, options: Public.RunOptions = {}): Promise<Public.RunResult> {
    return runToEnd(() => this.exec(command, options), options);
  }

  async exec(command: string, options: Public.SessionOptions = {}): Promise<Public.SessionChannel> {
    checkText(command, "A command");
    return openSession(this.#parts, { command, subsystem: false }, options);
  }

  shell(options: Public.SessionOptions = {}): Promise<Public.SessionChannel> {
    return openSession(this.#parts, { command: undefined, subsystem: false }, options);
  }

  async subsystem(name: string, options: Public.SessionOptions = {}): Promise<Public.SessionChannel> {
    checkText(name, "A subsystem's name");
    return openSession(this.#parts, { command: name, subsystem: true }, options);
  }

  async openStream(address: Public.Address, { signal }: Public.Abortable = {}): Promise<Public.Channel> {
    checkAddress(address, 1);
    return new LibraryChannel(await openDirect(this.#connection, destinationOf(address), { signal }));
  }

  async listen(address: Public.Address, { signal }: Public.Abortable = {}): Promise<Public.Listener> {
    checkAddress(address, 0);
    throwIfAborted(signal);
    const { master } = this.#parts;
    const how = master
      ? (await import("./through-master.js")).listenThrough(master.path, this.#sockets)
      : listenDirectly(this.#connection);
    if (this.#closing || !this.#connection.open) throw closedError();
    const listener: RemoteListener = new RemoteListener(how, address, () => this.#listeners.delete(listener));
    this.#listeners.add(listener);
    try {
      await abortable(listener.ready, signal);
      return listener;
    } catch (error) {
      void listener.close();
      throw error;
    }
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#shutDown());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #shutDown(): Promise<void> {
    // Closing the connection settles what the listeners have asked of the server, so a silent one cannot delay this.
    const listeners = [...this.#listeners].map((listener) => listener.end());
    await Promise.all([this.#parts.close?.() ?? this.#connection.close(), ...listeners]);
  }
}

function closedError(): SshError {
  return new SshError("ECLOSED", "The connection is closed");
}
