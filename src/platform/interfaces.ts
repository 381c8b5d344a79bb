// What tssh needs of an operating system. A system is one folder beside this file, and a line in index.ts.
import type { ChildProcess, IOType } from "node:child_process";
import type { OnReadOpts, Socket } from "node:net";
import type { Duplex } from "node:stream";
import type { Context } from "../base/context.js";
import type { LogLevel } from "../base/logger.js";

type Env = Context["env"];

export interface Platform {
  /** For advice and keywords that belong to one system. Whatever must work differently gets a method below. */
  readonly system: "linux" | "macos" | "bsd" | "windows";
  readonly paths: Paths;
  readonly privacy: Privacy;
  readonly programs: Programs;
  readonly terminal: Terminal;
  readonly lifecycle: Lifecycle;
  readonly localSockets: LocalSockets;
  readonly descriptors: Descriptors;
  readonly fdPassing: FdPassing;
  readonly network: Network;
}

export interface Account {
  /** Undefined for a uid that has no account, as in many containers. `home` is then $HOME. */
  readonly name: string | undefined;
  readonly id: string;
  /** From the system's records, not from the environment. */
  readonly home: string;
}

/** Where things are, and how paths are spelled. */
export interface Paths {
  account(): Account;
  homeOfUser(name: string): string | undefined;
  /** The folder of ssh_config, ssh_known_hosts and the host's own keys. */
  systemFolder(): string;
  /** Where tssh keeps what it can do without. */
  cacheFolder(env: Env): string | undefined;
  temporaryFolder(env: Env): string;
  /** A path from the user, in a form that node:fs takes. */
  native(path: string): string;
  /** The same with `/` between its parts, for globs and for splitting. */
  withSlashes(path: string): string;
  /** Whether a file can be renamed over one that some process has open. */
  readonly canReplaceOpenFile: boolean;
  /** Programs and sockets that the user has not named. `helpers` are the folders that may hold ssh-sk-helper. */
  readonly defaults: {
    readonly xauth: string;
    readonly askpass?: string;
    readonly agent?: string;
    readonly helpers: readonly string[];
    /** For UseKeychain: Apple's ssh-add, and the text of an askpass program that answers with a line of its stdin. */
    readonly keychain?: { readonly sshAdd: string; readonly askpassScript: string };
  };
}

export interface Exposure {
  /** As ssh words it: "Permissions 0644". */
  readonly permissions: string;
  /** The command that mends it. */
  remedy(path: string): string;
}

/** Who may read or change a file. */
export interface Privacy {
  /** Undefined if the file is private enough to hold a key. */
  keyExposure(fd: number): Exposure | undefined;
  /** ssh's test of a config file. */
  othersCouldWrite(fd: number): boolean;
  /** Whether that test applies to the system's own config too. */
  readonly checksSystemConfig: boolean;
  /** Whether it is this user's, and nobody else may write to it. */
  isOwnedAlone(fd: number): boolean;
  isOwn(stats: { readonly uid?: number | undefined }): boolean;
  /** Opens a new file that only this user may use, for reading and appending. Throws EEXIST if the name is taken. */
  createPrivateFile(path: string | Buffer): number;
  /** Gives such a file the owner and permissions of the open file that it is to replace. */
  copyPermissions(original: number, fd: number): void;
  umask(): number;
  /** Whether a file has an ACL or extended attributes, which a new file in its place would lack. True if it may have. */
  hasMoreThanMode(path: string): boolean;
  /** Makes at most `parents` missing folders above it, so never a home. Throws rather than use another user's. */
  makePrivateFolder(path: string, parents: number): void;
}

/** The value of a % token in a command line. It is a name, which the shell must not act on. */
export interface Token {
  readonly letter: string;
  readonly value: string;
}

/** The user's own command. A "proxy" takes the shell's place. A "secret" one has tokens that nothing has checked. */
export interface ShellCommand {
  readonly line: readonly (string | Token)[];
  readonly kind?: "proxy" | "secret";
}

export type Command = ShellCommand | { readonly program: string; readonly args: readonly string[] };

export interface StartOptions {
  readonly env: Env;
  readonly stdio: readonly (IOType | number)[];
}

/** Helper programs. */
export interface Programs {
  /** The child is hung up when the command ends. A failure to start comes as its "error" event. */
  start(command: Command, options: StartOptions): ChildProcess;
  /** Asks the child to end, and kills it if it takes too long. */
  hangUp(child: ChildProcess): void;
  /** What to load for a shared library that the user has named. A bare name is never one in the current folder. */
  locateLibrary(name: string): string;
  /** On Windows a variable's name may be in any case. */
  variable(env: Env, name: string): string | undefined;
  /** For messages. */
  shellName(env: Env): string;
  /** A word as the user would type it at this system's prompt. */
  quote(word: string): string;
}

export interface WindowSize {
  readonly rows: number;
  readonly columns: number;
  readonly width: number;
  readonly height: number;
}

/** "raw" passes every byte at once and unchanged. "silent" reads lines with no echo. "line" leaves them as they are. */
export type TerminalMode = "raw" | "silent" | "line";

export interface TerminalChange {
  /** Discards what has been typed and not yet read. */
  readonly dropInput?: boolean;
  /** Runs when the process goes on after a stop. */
  readonly onResume?: () => void;
}

/** The user's terminal. */
export interface Terminal {
  /** The process's own terminal, whatever stdin is. Only "input" may be read; the modes are set through "output". */
  open(end: "input" | "output"): number | undefined;
  size(fd: number): WindowSize;
  /** Its modes by their names in RFC 4254 §8, such as VINTR, ECHO and TTY_OP_ISPEED. */
  modes(fd: number): Readonly<Record<string, number>>;
  /** Holds until the result is called, and is undone however the process ends or stops. */
  setMode(fd: number, mode: TerminalMode, change?: TerminalChange): () => void;
  /** The result stops the calls. */
  onResize(resized: () => void): () => void;
}

export type SyslogFacility = "DAEMON" | "USER" | "AUTH" | "AUTHPRIV" | `LOCAL${0 | 1 | 2 | 3 | 4 | 5 | 6 | 7}`;

/** The start and end of the process, its signals, and going into the background. Only for the command. */
export interface Lifecycle {
  /** Called first. From then on the "exit" event hangs up children, and restores terminals and descriptors. */
  takeOver(): void;
  /** The arguments after the script, and the environment, with any bytes that Node could not decode. */
  commandLine(): string[];
  environment(): Env;
  /** Those above 2 that the caller left open. To be asked before this process has opened anything. */
  inheritedDescriptors(): number[];
  readonly endingSignals: readonly NodeJS.Signals[];
  /** Whether the caller had this signal ignored, as nohup does. */
  isIgnored(signal: NodeJS.Signals): boolean;
  /** Ends the process at once. "exit" has been emitted. */
  exitNow(status: number): void;
  /** The same, in the way that tells the caller of the signal. */
  dieOf(signal: NodeJS.Signals): void;
  /** Without job control, `suspend` and `becomeBackgroundJob` do not work. */
  readonly hasJobControl: boolean;
  /** Stops the process as Ctrl-Z does, and returns when it is continued. */
  suspend(): void;
  /** Gives the terminal back to the shell, though this is the process that it waits for. */
  becomeBackgroundJob(): Promise<void>;
  /** Starts a second tssh, which shares this one's terminal for now and may outlive it. */
  startDetachable(words: readonly [string, ...string[]], stdio: StartOptions["stdio"]): ChildProcess;
  passSignal(child: ChildProcess, signal: NodeJS.Signals): void;
  /** The first step of that second process. */
  joinParent(): void;
  /** Its last: from here on the terminal's keys, and its closing, do not end it. */
  detach(): void;
  syslog(facility: SyslogFacility, level: LogLevel, text: string): void;
}

export interface LocalListener {
  /** Takes no more clients, and frees the path. */
  close(): void;
}

export interface ListenHandler {
  /** The socket is paused, and has never been read. */
  client(socket: Socket): void;
  failed(error: Error): void;
}

/** Unix sockets, or named pipes. Failures are the system's errors. */
export interface LocalSockets {
  /** A path must be shorter than this. Node would cut a longer one short, and so reach some other socket. */
  readonly pathBytes: number;
  /** For an agent or a forward. */
  connect(path: string, options?: { readonly allowHalfOpen?: boolean }): Promise<Socket>;
  /** For a forward. `mask` is StreamLocalBindMask. */
  listen(path: string, mask: number, handler: ListenHandler): Promise<LocalListener>;
  /** At a new path that only this user can reach. Its sockets are not paused. */
  listenTemporarily(client: (socket: Socket) => void): Promise<LocalListener & { readonly path: string }>;
  /** For a ControlPath. It says nothing to a socket that is another user's, and rejects with EMUX. */
  connectPrivately(path: string): Promise<Socket>;
  /** For a ControlPath: only this user can connect. Undefined if the path is taken. */
  listenPrivately(path: string, handler: ListenHandler): Promise<LocalListener | undefined>;
  /** Throws unless the client of such a listener is this user, or the system's administrator. */
  checkClient(socket: Socket): void;
  /** Removes a socket that nobody listens on, but no other kind of file. True if the path is then free. */
  removeStale(path: string): boolean;
}

export interface Watched {
  /** A reader gets its data through `onread`. */
  readonly stream: Duplex;
  /** Stops watching, and gives the descriptor up as `release` does unless it is to be kept. */
  close(keep: boolean): void;
}

/** Descriptors that other processes share. DescriptorReader and DescriptorWriter are built on these. */
export interface Descriptors {
  /** For reading if `onread` is given, else for writing. Undefined for what never has to be waited for, as a file. */
  watch(fd: number, onread?: OnReadOpts): Watched | undefined;
  /** Writes before it returns, and gives the number of bytes taken. */
  write(fd: number, chunks: readonly Buffer[]): number;
  /** Closes it. One of the standard three becomes the null device, lest the next file opened take its number. */
  release(fd: number): void;
  /** Lets a pipe hold more, where that can be done, so that its two ends wake each other less often. */
  widenPipe(fd: number): void;
  /** How many more this process may open. Absent where the system has no such limit. */
  spare?(): number;
}

export interface Received {
  /** Empty when the peer has closed. */
  readonly data: Buffer;
  /** These are the caller's to close. */
  readonly descriptors: number[];
}

/** As for a `net.Socket`: both directions by default, and the end of input ends the output. */
export interface StreamUse {
  readonly readable?: boolean;
  readonly writable?: boolean;
  readonly allowHalfOpen?: boolean;
}

/** Handing descriptors to other processes. Where it is not `available`, all but `receive` and `streamOf` throw EUNAVAILABLE. */
export interface FdPassing {
  readonly available: boolean;
  /** Sends them in one message, with one byte to carry them. Earlier writes must have finished. */
  send(socket: Socket | number, descriptors: readonly number[]): Promise<void>;
  /** The next bytes of a socket that has never been read, and any descriptors. The bytes come on every system. */
  receive(socket: Socket | number, signal?: AbortSignal): Promise<Received>;
  /** The descriptor behind a socket, which stays the socket's own. */
  descriptorOf(socket: Socket): number;
  /** A stream that owns the descriptor, and sends without delay. It throws unless that is a pipe or a socket. */
  streamOf(fd: number, use: StreamUse): Duplex;
  /** For a descriptor that was received, or made here. */
  close(fd: number): void;
  /** A second descriptor for the same thing. No child inherits it unasked, nor those of the next two. */
  duplicate(fd: number): number;
  socketPair(): [number, number];
  /** A real pipe, its reading end first. What Node calls a pipe to a child is a socket. */
  pipe(): [number, number];
  /** Starts a guardian, which runs the command with the socket as descriptor 3 once its stdin has ended. */
  runAfterExit(command: readonly string[], socket: Socket, env: Env): ChildProcess;
  /** Tells a process that holds our terminal to read its size again. */
  signalResize(pid: number): void;
  makeNonBlocking(fd: number): void;
  /** The process at the other end of a socket. Only Linux tells its pid. */
  peerOf(socket: Socket): { readonly uid: number; readonly pid: number | undefined };
}

export interface TunDevice {
  readonly name: string;
  /** Like any link, it drops a packet that the interface will not take. */
  write(packet: Buffer): void;
  close(): void;
}

export interface TunHandler {
  /** The buffer is reused after the call. */
  packet(packet: Buffer): void;
  /** The interface is gone, and the device closed. */
  failed(error: unknown): void;
}

/** What node:net and node:dns lack. */
export interface Network {
  /** The name that the system's resolver reaches by following aliases. */
  canonicalName(host: string): Promise<string | undefined>;
  /** Sets the TOS byte, or IPv6's traffic class, of a connected socket. */
  setTypeOfService(socket: Socket, value: number): void;
  /** The system may grant less than is asked for. */
  setSendBuffer(socket: Socket, bytes: number): void;
  /** Gives a TCP socket a larger send buffer than the system would by itself, where it allows one. It never throws. */
  widenSendBuffer(socket: Socket): void;
  /** Creates the interface, or attaches to a persistent one. "tun" carries IP packets, "tap" Ethernet frames. */
  openTun(type: "tun" | "tap", unit: number | "any", handler: TunHandler): TunDevice;
}
