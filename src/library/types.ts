// The public shapes of the library. docs/library.md describes them.
import type { Duplex, Readable } from "node:stream";
import type { Prompter } from "../base/context.js";
import type { PacketTransport as OwnTransport } from "../transport/packet-transport.js";

export interface Abortable {
  readonly signal?: AbortSignal;
}

/** True and false stand for yes and no. A list gives the keyword once for each item. */
export type OptionValue = string | number | boolean | readonly (string | number)[] | undefined;

export interface ConfigOptions extends Abortable {
  /** As `-F`: the file to read in place of the user's and the system's ssh_config, or "none". */
  readonly configFile?: string;
  /** ssh_config keywords and their values, as `-o` would set them. */
  readonly options?: Readonly<Record<string, OptionValue>>;
}

export interface ConnectOptions extends ConfigOptions {
  /** Answers for passwords, passphrases and unknown hosts. Without one, nothing is ever asked. */
  readonly prompter?: Prompter;
}

export interface ResolvedConfig {
  readonly hostname: string;
  readonly user: string;
  readonly port: number;
  /** What `-G` prints: each keyword, in lower case, with the value of each of its lines. */
  readonly options: Readonly<Record<string, readonly string[] | undefined>>;
}

export type { ListedHost as Host } from "../config/listed-host.js";
export type { PacketReceiver } from "../transport/packet-transport.js";

/** Carries the payloads of RFC 4254, whole and in order, once the login is done. `listen` is called once. */
export type PacketTransport = Pick<OwnTransport, "listen" | "send" | "close">;

/** `end()` sends end of file, and leaves the other direction open. */
export interface Channel extends Duplex {
  /** Fails the channel with ETIMEDOUT after `ms` in which no data came and the peer took none. 0 turns it off. */
  setIdleTimeout(ms: number): this;
}

export interface Exit {
  /** Null if a signal ended the program, or the server gave no status. */
  readonly code: number | null;
  /** Such as "SIGTERM". */
  readonly signal: string | null;
}

/** A command, shell or subsystem. Writing feeds its stdin, and reading takes its stdout. */
export interface SessionChannel extends Channel {
  /** It shares the channel's window: if much of it is left unread, stdout stalls too. */
  readonly stderr: Readable;
  /** Settles when the channel has closed. Rejects if the channel failed. */
  readonly exit: Promise<Exit>;
  /** Asks the server to signal the program. The default is "SIGTERM". */
  kill(signal?: string): void;
  resize(columns: number, rows: number): void;
}

export interface Pty {
  readonly term?: string;
  readonly columns?: number;
  readonly rows?: number;
}

export interface SessionOptions extends Abortable {
  /** Sent after those of SendEnv and SetEnv. The server takes those that its AcceptEnv allows. */
  readonly env?: Readonly<Record<string, string>>;
  readonly pty?: boolean | Pty;
}

export interface RunOptions extends SessionOptions {
  readonly input?: string | Uint8Array | AsyncIterable<string | Uint8Array>;
  /** The most bytes of stdout and stderr together, beyond which `run` rejects with ELIMIT. The default is 64 MiB. */
  readonly maxBuffer?: number;
}

export interface RunResult extends Exit {
  readonly stdout: Buffer;
  readonly stderr: Buffer;
}

/** A TCP port or a Unix socket, as the server sees it. With no host, the port is on the server's loopback. */
export type Address = { readonly host?: string; readonly port: number } | { readonly path: string };

export interface Listener extends AsyncIterable<Channel>, AsyncDisposable {
  /** The port that the server bound; undefined for a Unix socket. */
  readonly port: number | undefined;
  /** Rejects once the listener or the connection has closed. */
  accept(options?: Abortable): Promise<Channel>;
  /** Connections that have been accepted go on. */
  close(): Promise<void>;
}

export interface Client extends AsyncDisposable {
  /** Runs a command to its end. A status other than 0 is a result, not an error. */
  run(command: string, options?: RunOptions): Promise<RunResult>;
  /** Resolves once the server has started the command. The signal holds for the channel's whole life. */
  exec(command: string, options?: SessionOptions): Promise<SessionChannel>;
  /** The user's login shell. Like the others, it has a pty only if one is asked for. */
  shell(options?: SessionOptions): Promise<SessionChannel>;
  subsystem(name: string, options?: SessionOptions): Promise<SessionChannel>;
  /** Has the server connect to an address. The signal covers the opening only. */
  openStream(address: Address, options?: Abortable): Promise<Channel>;
  /** Has the server listen at an address. With port 0 it chooses one. The signal covers the request only. */
  listen(address: Address, options?: Abortable): Promise<Listener>;
  /** Resolves when the connection has ended: to the cause if it was lost, to undefined after `close`. */
  readonly closed: Promise<Error | undefined>;
  /** Channels that are still open fail with ECLOSED. */
  close(): Promise<void>;
}
