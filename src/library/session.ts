// A command, shell or subsystem as a stream.
import { onAbort, deferred, startTimer } from "../base/async.js";
import { AbortError, SshError, toError } from "../base/errors.js";
import { SharedPassword } from "../base/shared-password.js";
import { shellQuote } from "../base/text.js";
import type { Channel } from "../connection/channel.js";
import { type PtyRequest, type SessionRequest, sendWindowSize } from "../session/request.js";
import { type Ends, type Session, openSession } from "../session/session.js";
import { underSudo } from "../session/sudo.js";
import { Writer } from "../wire/writer.js";
import { checkInteger, checkOptions, checkText, warnOnce } from "./arguments.js";
import { LibraryChannel } from "./channel.js";
import type { Command, CommandOptions, Exit, Pty, SessionChannel, SessionOptions } from "./types.js";

export interface SessionHost {
  readonly openChannel: (signal: AbortSignal | undefined) => Promise<Channel>;
  /** Why the host must not get sudo's password. It is no optional field, so that none who makes a host can forget it. */
  readonly doubt: string | undefined;
  /** From SendEnv and SetEnv. */
  readonly env?: SessionRequest["env"];
  /** Asks for agent and X11 forwarding. */
  readonly prepare?: (channel: Channel) => Promise<void>;
}

export interface Program extends Pick<SessionRequest, "command" | "subsystem"> {
  readonly sudo?: SharedPassword | undefined;
}

class SessionStream extends LibraryChannel implements SessionChannel {
  readonly exit: Promise<Exit>;
  readonly ends: Ends & { readonly stream: SessionStream };

  constructor(channel: Channel, session: Session, start: () => void) {
    super(channel, { outlivesEof: true, detached: true });
    this.ends = {
      ...this.handler,
      stream: this,
      start,
      mayClose: (exited) => exited && this.readableEnded,
      abort: (error) => {
        this.kill();
        this.destroy(causeIfTimedOut(error));
      },
    };
    this.on("end", () => session.closeIfDone());
    this.exit = session.done.then(async ({ code, signal, error }) => {
      // A reader that is listening gets the last of the output first.
      await new Promise(setImmediate);
      if (error) throw error;
      return { code: code ?? null, signal: signal === undefined ? null : `SIG${signal}` };
    });
    this.exit.catch(() => undefined);
  }

  kill(signal = "SIGTERM"): void {
    checkText(signal, "A signal's name");
    this.channel.notify("signal", new Writer().string(signal.replace(/^SIG/, "")).finish());
  }

  resize(columns: number, rows: number): void {
    sendWindowSize(this.channel, sizeOf(columns, rows));
  }
}

/** Resolves once the server has granted the pty, if any, and started the program. */
export async function openStream(
  host: SessionHost,
  program: Program,
  options: Omit<CommandOptions, "cwd" | "sudo">,
): Promise<SessionChannel> {
  const { timeout, signal } = options;
  if (timeout && typeof timeout !== "number") warnOnce("a timeout that is no number is ignored", "TSSH_IGNORED_OPTION");
  if (typeof timeout !== "number" || !(timeout > 0)) return start(host, program, options);
  const own = new AbortController();
  const timer = startTimer(() => own.abort(new TimedOut(timeout)), timeout);
  const stopWatching = onAbort(signal, () => own.abort(signal?.reason));
  const release = (): void => (clearTimeout(timer), stopWatching());
  const opening = start(host, program, { ...options, signal: own.signal });
  opening.then(({ exit }) => exit).then(release, release);
  return opening.catch((error: unknown) => Promise.reject(causeIfTimedOut(toError(error))));
}

class TimedOut extends SshError {
  constructor(ms: number) {
    super("ETIMEDOUT", `The command did not end within ${ms / 1000} s`);
  }
}

/** A timeout works by aborting the session, and the caller is to hear of the timeout. */
function causeIfTimedOut(error: Error): Error {
  return error instanceof AbortError && error.cause instanceof TimedOut ? error.cause : error;
}

async function start(
  host: SessionHost,
  { sudo, ...program }: Program,
  { signal, env = {}, pty }: SessionOptions,
): Promise<SessionChannel> {
  const own = Object.entries(env);
  for (const text of own.flat()) checkText(text, "A variable's name or value");
  const request = { ...program, env: [...(host.env ?? []), ...own], pty: pty ? ptyOf(pty) : undefined };
  const wrap = sudo && underSudo(sudo, Object.keys(env), host.doubt);

  const channel = await host.openChannel(signal);
  const started = deferred();
  const makeEnds = (session: Session) => new SessionStream(channel, session, started.resolve).ends;
  const { ends, answered, done } = await openSession(channel, request, makeEnds, {
    prepare: host.prepare,
    wrap,
    signal,
  });
  const refusal = await answered;
  // The stream writes straight to the channel, so the caller must not have it while sudo may still read.
  if (sudo) await Promise.race([started.promise, done]);
  const failure = refusal ?? ends.stream.errored;
  if (failure) throw failure;
  return ends.stream;
}

function ptyOf(pty: true | Pty): PtyRequest {
  const { term = "xterm", cols, columns = Number.isInteger(cols) ? cols : 80, rows = 24 } = pty === true ? {} : pty;
  checkText(term, "A terminal's type");
  return { term, size: sizeOf(columns as number, rows) };
}

function sizeOf(columns: number, rows: number): PtyRequest["size"] {
  for (const count of [columns, rows]) checkInteger(count, 0, 0xffff, "A terminal's size");
  return { columns, rows, width: 0, height: 0 };
}

export function programFor(command: Command, { cwd, sudo }: CommandOptions): Program {
  return { command: commandLine(command, cwd), subsystem: false, sudo: sudo ? passwordOf(sudo) : undefined };
}

function passwordOf(sudo: NonNullable<CommandOptions["sudo"]>): SharedPassword {
  if (sudo !== true && typeof sudo !== "object") throw new SshError("EUSAGE", "sudo must be true or { password }");
  // To pass over a `user` would run the command as root.
  if (sudo !== true) checkOptions(sudo, "sudo", ["password"]);
  const { password } = sudo === true ? {} : sudo;
  if (password !== undefined) checkText(password, "The password for sudo");
  return new SharedPassword(password === undefined ? undefined : () => password);
}

/** Unquoted, these would be an assignment, a job or the shell's own grammar when they come first. */
const NO_PROGRAM = /[=%]|^(case|coproc|do|done|elif|else|esac|fi|for|function|if|in|select|then|time|until|while)$/;

export function commandLine(command: Command, cwd: string | undefined): string {
  const line: unknown = Array.isArray(command) ? joinWords(command) : command;
  checkText(line, "A command");
  if (cwd === undefined) return line;
  checkText(cwd, "cwd");
  if (cwd === "") throw new SshError("EUSAGE", "cwd must not be empty");
  // After "./", a name is no option and is not looked up in CDPATH. With "&&", "a; b" would run b in the wrong folder.
  return `cd ${shellQuote(cwd.startsWith("/") ? cwd : `./${cwd}`)} || exit; ${line}`;
}

function joinWords(words: readonly unknown[]): string {
  if (words.length === 0) throw new SshError("EUSAGE", "A command must have at least one word");
  return Array.from(words, (word, at) => {
    checkText(word, "Each word of a command");
    const quoted = shellQuote(word);
    // zsh expands a word that starts with "=".
    return quoted === word && (at === 0 ? NO_PROGRAM.test(word) : word.startsWith("=")) ? `'${word}'` : quoted;
  }).join(" ");
}
