// Runs a session's command as root, and answers sudo's prompt for a password.
//
// sudo starts a shell that prints a random marker on stdout and on stderr, and then becomes the command. What comes
// before the markers is sudo's and is kept from the caller, whose input is held back until then. So the password is
// written only in answer to sudo's prompt, which is a third marker, and nothing but sudo can read it.
import { randomBytes } from "node:crypto";
import { bytesToText, textToBytes, printableLine } from "../base/text.js";
import { SshError, toError } from "../base/errors.js";
import { SharedPassword } from "../base/shared-password.js";
import type { Settings } from "../config/settings.js";
import { type ChannelHandler, STDERR } from "../connection/channel.js";
import type { SessionChannel, SessionRequest } from "./request.js";

/** How much of sudo's own output is kept, to find markers in and to quote if it fails. */
const KEPT_BYTES = 4096;
/** sudo says these only once it has accepted the password. */
const NOT_PERMITTED = /is not in the sudoers file|is not allowed to (run|execute)/;

type Checking = Pick<Settings, "strictHostKeyChecking">;

/** ssh's master does not say whether its host failed the key check, which only StrictHostKeyChecking=no lets pass. */
export function masterMayHideImpostor(settings: Checking): boolean {
  return settings.strictHostKeyChecking === "no";
}

export const MAY_BE_IMPOSTOR = "this host may be an impostor";

/** Why the host at the end of a link must not get sudo's password, if it must not. */
export function doubtAbout(link: {
  restricted: boolean;
  controlPath?: string;
  settings: Checking;
}): string | undefined {
  if (link.restricted) return MAY_BE_IMPOSTOR;
  if (link.controlPath === undefined || !masterMayHideImpostor(link.settings)) return undefined;
  return "a master under StrictHostKeyChecking=no may have let a changed key pass; connect with ControlPath=none";
}

/**
 * For the runner's `wrap`. If sudo does not run the command, the session fails with EAUTH. `keep` names the variables
 * that sudo is to pass on. The server needs a POSIX `sh`; the command itself is read by the user's login shell.
 * With a `doubt`, the host is sent no password.
 */
export function underSudo(given: SharedPassword, keep: readonly string[], doubt: string | undefined) {
  const password = doubt === undefined ? given : new SharedPassword();
  return (channel: SessionChannel, request: SessionRequest): [SessionChannel, SessionRequest] => {
    if (request.subsystem) throw new SshError("EUSAGE", "A subsystem cannot be run with sudo");
    const nonce = randomBytes(12).toString("hex");
    // csh cannot quote a line end, so each line travels as a word, and "$*" joins them again.
    const lines = request.command?.split("\n");
    const run = lines ? `IFS=$(printf "\\n."); exec "\${0:-sh}" -c "$*"` : `exec "\${0:-sh}" -l`;
    // Both sudo and printf turn "%%" into "%", so a message that quotes this command line holds no marker.
    const start = `printf ${nonce}%%stderr >&2; printf ${nonce}%%stdout; ${run}`;
    const words = [
      `sudo ${password.canAnswer ? "-S" : "-n"} -p ${nonce}%%prompt`,
      ...(keep.length > 0 ? [quote(`--preserve-env=${keep.join(",")}`)] : []),
      `-- sh -c ${quote(start)} "$SHELL"`,
      ...(lines ?? []).map(quote),
    ];
    const gate = new SudoChannel(channel, password, nonce, request.pty !== undefined, doubt);
    return [gate, { ...request, command: words.join(" ") }];
  };
}

/** Unlike the usual quoting, this holds for fish and csh too, which see `\` and `!` inside single quotes. */
function quote(word: string): string {
  return `'${word.replace(/['\\!]/g, "'\\$&'")}'`;
}

function notTriedAgain(): SshError {
  return new SshError("EAUTH", "sudo refused the password twice, so it was not tried again");
}

type Stream = "stdout" | "stderr";

/** The command's channel, with sudo's part of the exchange taken out. */
class SudoChannel implements SessionChannel {
  /** What sudo has written to each stream, as Latin-1. Absent once the stream is the command's. */
  private readonly preamble: Partial<Record<Stream, string>> = { stdout: "", stderr: "" };
  /** Undefined once the command has started. */
  private deferredInput: (() => void)[] | undefined = [];
  /** Aborts when the command has started or the channel has closed. */
  private readonly over = new AbortController();
  private readonly wasExhausted: boolean;
  private asked = false;
  private reportVerdict: ((accepted: boolean) => void) | undefined;
  private handler: ChannelHandler | undefined;
  private owesDrain = false;

  constructor(
    private readonly inner: SessionChannel,
    private readonly password: SharedPassword,
    private readonly nonce: string,
    private readonly hasPty: boolean,
    private readonly doubt: string | undefined,
  ) {
    this.wasExhausted = password.exhausted;
  }

  get id(): number {
    return this.inner.id;
  }

  get server(): SessionChannel["server"] {
    return this.inner.server;
  }

  readonly request: SessionChannel["request"] = (...given) => this.inner.request(...given);
  readonly notify: SessionChannel["notify"] = (...given) => this.inner.notify(...given);
  readonly consumed = (bytes: number): void => this.inner.consumed(bytes);
  readonly noteProgress = (): void => this.inner.noteProgress();
  readonly discardUnsent = (): void => this.inner.discardUnsent();
  readonly close = (): void => this.inner.close();
  readonly destroy = (error?: Error): void => this.inner.destroy(error);

  /** The runner reads no input before this calls it back. */
  whenConfirmed(action: () => void): void {
    if (this.deferredInput) this.deferredInput.push(action);
    else action();
  }

  write(chunk: Buffer): boolean {
    if (!this.deferredInput) return this.inner.write(chunk);
    this.deferredInput.push(() => this.inner.write(chunk));
    this.owesDrain = true;
    return false;
  }

  end(): void {
    this.whenConfirmed(() => this.inner.end());
  }

  attach(handler: ChannelHandler): void {
    this.handler = handler;
    this.inner.attach({
      data: (chunk) => this.receive("stdout", chunk, (rest) => handler.data(rest)),
      extendedData: (chunk, kind) => {
        if (kind !== STDERR || !handler.extendedData) this.consumed(chunk.length);
        else this.receive("stderr", chunk, (rest) => handler.extendedData?.(rest, kind));
      },
      drain: () => void (this.deferredInput || handler.drain()),
      eof: () => (this.deferredInput ? this.destroy(this.failure()) : handler.eof()),
      request: (...given) => handler.request?.(...given) ?? false,
      close: (error) => {
        this.over.abort();
        this.reportVerdict?.(NOT_PERMITTED.test(this.lastWords()));
        handler.close(error ?? (this.deferredInput && this.failure()));
      },
    });
  }

  private receive(stream: Stream, chunk: Buffer, passOn: (rest: Buffer) => void): void {
    const earlier = this.preamble[stream];
    if (earlier === undefined) return passOn(chunk);
    const text = earlier + chunk.toString("latin1");
    const marker = `${this.nonce}%${stream}`;
    const at = text.indexOf(marker);
    if (at < 0) {
      const parts = text.split(`${this.nonce}%prompt`);
      // A NUL stands for a prompt that has been dealt with.
      this.preamble[stream] = parts.join("\0").slice(-KEPT_BYTES);
      this.consumed(chunk.length);
      if (this.deferredInput) for (let count = 1; count < parts.length; count++) this.answerPrompt();
      return;
    }
    delete this.preamble[stream];
    const rest = chunk.subarray(at + marker.length - earlier.length);
    this.consumed(chunk.length - rest.length);
    this.commandStarted();
    if (rest.length > 0) passOn(rest);
  }

  private answerPrompt(): void {
    if (this.asked) return this.destroy(new SshError("EAUTH", "sudo refused the password"));
    this.asked = true;
    const { signal } = this.over;
    this.sendPassword(signal).catch((error: unknown) => signal.aborted || this.destroy(toError(error)));
  }

  private async sendPassword(signal: AbortSignal): Promise<void> {
    const attempt = await this.password.take(signal);
    if (attempt === undefined) {
      throw this.password.exhausted
        ? notTriedAgain()
        : new SshError("EAUTH", "sudo asks for a password, and none was given");
    }
    if (signal.aborted) return attempt.giveBack();
    this.reportVerdict = attempt.settle;
    // sudo would stop reading there, and leave the rest to the command.
    if (/[\0\r\n]/.test(attempt.password)) throw new SshError("EUSAGE", "The password for sudo must be one line");
    this.inner.write(textToBytes(`${attempt.password}\n`));
  }

  private commandStarted(): void {
    const actions = this.deferredInput;
    if (!actions) return;
    this.deferredInput = undefined;
    // A password that is still being fetched must not be sent now.
    this.over.abort();
    this.reportVerdict?.(true);
    for (const action of actions) action();
    if (this.owesDrain) this.handler?.drain();
  }

  private failure(): SshError {
    if (this.wasExhausted) return notTriedAgain();
    const said = this.lastWords();
    const why = this.doubt === undefined ? "" : ` (it gets no password, as ${this.doubt})`;
    return new SshError("EAUTH", `sudo did not run the command${said && `: ${said}`}${why}`);
  }

  /** What sudo has said since its last prompt, on one line. */
  private lastWords(): string {
    const { stdout = "", stderr = "" } = this.preamble;
    // The lecture comes before the prompt. On a pty, an echo of the password would come on the prompt's line.
    const last = (stderr || stdout).replace(this.hasPty ? /^.*\0[^\n]*/s : /^.*\0/s, "");
    return printableLine(bytesToText(Buffer.from(last, "latin1")).trim().replace(/\s+/g, " "));
  }
}
