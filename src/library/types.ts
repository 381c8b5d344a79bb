// The public shapes of the library. docs/library.md describes them. Programs implement the interfaces of a release in
// their tests, so a released one gains no member: additions go to a new one that extends it.
import type { Agent, AgentOptions } from "node:http";
import type { Agent as HttpsAgent, AgentOptions as HttpsAgentOptions } from "node:https";
import type { Duplex, Readable } from "node:stream";
import type { Prompter } from "../base/context.js";
import type { CopyOptions, CopyResult } from "../copy/types.js";
import type { FilePath, FullSftp, Sftp } from "../sftp/types.js";
import type { PacketTransport as OwnTransport } from "../transport/packet-transport.js";

export interface Abortable {
  readonly signal?: AbortSignal;
}

/** True and false stand for yes and no. No path needs quoting, and every item of a list counts. */
export type OptionValue = string | number | boolean | readonly (string | number)[] | undefined;

export interface ConfigOptions extends Abortable {
  /** As `-F`: the file to read in place of the user's and the system's ssh_config, or "none". */
  readonly configFile?: string;
  /** ssh_config keywords and their values, as `-o` would set them. */
  readonly options?: Readonly<Record<string, OptionValue>>;
}

export interface Logging {
  /** Receives each line that `-v` would print, without its line end. */
  readonly log?: (line: string) => void;
}

/** With `privateKey`, `passphrase`, `password`, `hostKey` or `via`, no ControlMaster is used for the destination. */
export interface ConnectOptions extends ConfigOptions, Logging {
  /** The contents of a key file, in any format that tssh reads. */
  readonly privateKey?: string | Uint8Array;
  readonly passphrase?: string | Uint8Array;
  readonly password?: string;
  /** The keys that the host may have, in place of known_hosts. Each is a `SHA256:` fingerprint or a public key line. */
  readonly hostKey?: string | readonly string[] | HostKeyCheck;
  /** In place of ProxyJump and ProxyCommand: a client whose server is to connect, or a stream that leads to the host. */
  readonly via?: Client | Duplex;
  /** Answers for passwords, passphrases and unknown hosts. Without one, nothing is ever asked. */
  readonly prompter?: Prompter;
}

export interface PresentedKey {
  /** HostName and Port, as the config gives them. */
  readonly host: string;
  readonly port: number;
  readonly fingerprint: string;
  /** As a public key line. For a certificate, it is the key that was certified. */
  readonly key: string;
}

type HostKeyAnswer = boolean | string | readonly string[] | null | undefined;

/** Gives `true` to trust the key, or the keys that the host may have. Anything else refuses it. */
export type HostKeyCheck = (presented: PresentedKey) => HostKeyAnswer | Promise<HostKeyAnswer>;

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

/** A channel that can be handed to code which expects a `net.Socket`. */
export interface SocketChannel extends Channel {
  /** Emits "timeout" after `ms` with no data either way, and leaves the channel open. 0 turns it off. */
  setTimeout(ms: number, listener?: () => void): this;
  /** Emits "connect" soon after, for a driver that connects its socket itself. The arguments are passed over. */
  connect(...ignored: unknown[]): this;
  setNoDelay(noDelay?: boolean): this;
  setKeepAlive(enable?: boolean, initialDelay?: number): this;
  ref(): this;
  unref(): this;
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
  /** Another name for `columns`. */
  readonly cols?: number;
  readonly rows?: number;
}

export interface SessionOptions extends Abortable {
  /** Sent after those of SendEnv and SetEnv. The server takes those that its AcceptEnv allows. */
  readonly env?: Readonly<Record<string, string>>;
  readonly pty?: boolean | Pty;
  /** Milliseconds from the call, after which the program is sent SIGTERM and fails with ETIMEDOUT. */
  readonly timeout?: number;
}

export interface RunOptions extends SessionOptions {
  readonly input?: string | Uint8Array | AsyncIterable<string | Uint8Array>;
  /** Another name for `input`. */
  readonly stdin?: RunOptions["input"];
  /** The most bytes of stdout and stderr together, beyond which `run` rejects with ELIMIT. The default is 64 MiB. */
  readonly maxBuffer?: number;
}

/** A line for the server's shell, or words, which are quoted so that a POSIX shell takes each as it is. */
export type Command = string | readonly string[];

export interface CommandOptions extends SessionOptions {
  /** The folder to run in. If a POSIX shell cannot enter it, the command is not run, and the status is not 0. */
  readonly cwd?: string;
  /** Runs the whole command as root. If sudo refuses, the call rejects with EAUTH. */
  readonly sudo?: boolean | { readonly password?: string };
}

export interface RunCommandOptions<Output = Buffer | string> extends RunOptions, CommandOptions {
  /** Rejects with an ExitError unless the status is 0. */
  readonly check?: boolean;
  /** Gives stdout and stderr as strings. */
  readonly encoding?: BufferEncoding;
  /** These get the output as it arrives: Buffers, or strings with `encoding`. The result still holds all of it. */
  onStdout?(chunk: Output): void;
  onStderr?(chunk: Output): void;
}

export interface RunResult<Output = Buffer> extends Exit {
  readonly stdout: Output;
  readonly stderr: Output;
}

export interface EachOptions<Output = Buffer | string>
  extends ConnectOptions, Omit<RunCommandOptions, "input" | "onStdout" | "onStderr"> {
  /** How many hosts run at once. The default is 32. */
  readonly parallel?: number;
  /** Milliseconds for each host, connecting included. */
  readonly timeout?: number;
  readonly input?: string | Uint8Array;
  onStdout?(chunk: Output, host: string): void;
  onStderr?(chunk: Output, host: string): void;
}

/** A host has either an `error` or what `run` gives. */
export type HostResult<Output = Buffer> = { readonly host: string } & (
  | (RunResult<Output> & { readonly error?: undefined })
  | ({ readonly [Name in keyof RunResult]?: undefined } & { readonly error: Error & { readonly code?: string } })
);

/** A TCP port or a Unix socket, as the server sees it. With no host, the port is on the server's loopback. */
export type Address = { readonly host?: string; readonly port: number } | { readonly path: string };

export interface Listener<Accepted extends Channel = Channel> extends AsyncIterable<Accepted>, AsyncDisposable {
  /** The port that the server bound; undefined for a Unix socket. */
  readonly port: number | undefined;
  /** Rejects once the listener or the connection has closed. */
  accept(options?: Abortable): Promise<Accepted>;
  /** Connections that have been accepted go on. */
  close(): Promise<void>;
}

export interface TunnelOptions {
  /** The default is 0, for any that is free. */
  readonly localPort?: number;
  /** The address to listen on. The default is "127.0.0.1"; "0.0.0.0" lets other machines in. */
  readonly localHost?: string;
}

export interface RemoteTunnelOptions extends Abortable {
  /** Where each connection goes, as this machine sees it. */
  readonly to: Address;
}

/** A port or socket on the server that leads to an address here. */
export type RemoteTunnel = Pick<Listener, "port" | "close"> & AsyncDisposable;

/** A local port that leads to an address as the server sees it. */
export interface Tunnel extends AsyncDisposable {
  readonly host: string;
  readonly port: number;
  /** Stops listening. Connections that are open go on. */
  close(): Promise<void>;
}

/** The core of a client. */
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

/** A client with files and tunnels. Sessions wait their turn on a server that is full. */
export interface SshClient extends Client {
  run(
    command: Command,
    options: RunCommandOptions<string> & { readonly encoding: BufferEncoding },
  ): Promise<RunResult<string>>;
  run(
    command: Command,
    options?: Omit<RunCommandOptions<Buffer>, "encoding"> & { encoding?: undefined },
  ): Promise<RunResult>;
  run(command: Command, options?: RunCommandOptions): Promise<RunResult<Buffer | string>>;
  run(command: string, options?: RunOptions): Promise<RunResult>;
  exec(command: Command, options?: CommandOptions): Promise<SessionChannel>;
  openStream(address: Address, options?: Abortable): Promise<SocketChannel>;
  listen(address: Address, options?: Abortable): Promise<Listener<SocketChannel>>;
  /** Listens on a local loopback port, and has the server carry each connection on to the address. */
  forward(address: Address, options?: TunnelOptions): Promise<Tunnel>;
  /** For `http.request`: the server connects to the request's host and port, or to its `socketPath`. */
  httpAgent(options?: AgentOptions): Agent;
  /** The server's files. All users share one SFTP session. The signal covers the start. */
  sftp(options?: Abortable): Promise<Sftp>;
  /** Copies a file or a tree to the server. */
  upload(local: FilePath, remote: FilePath, options?: CopyOptions): Promise<CopyResult>;
  download(remote: FilePath, local: FilePath, options?: CopyOptions): Promise<CopyResult>;
}

/** What `connect`, `connectControl` and `connectTransport` give. */
export interface FullClient extends SshClient {
  listen(address: Address, options: RemoteTunnelOptions): Promise<RemoteTunnel>;
  listen(address: Address, options?: Abortable): Promise<Listener<SocketChannel>>;
  sftp(options?: Abortable): Promise<FullSftp>;
  /** With "socks", the local port is a SOCKS proxy, as `-D` makes one. */
  forward(address: Address | "socks", options?: TunnelOptions): Promise<Tunnel>;
  /** For `https.request`. The certificate is checked against the request's host. */
  httpsAgent(options?: HttpsAgentOptions): HttpsAgent;
  /** The standard `fetch`, with the server making the connections. It needs no `this`. */
  readonly fetch: (input: string | URL | Request, init?: RequestInit & FetchOptions) => Promise<Response>;
}

export interface FetchOptions {
  /** For https, as in `client.httpsAgent({ ca })`. */
  readonly agent?: HttpsAgent;
}
