import { throwIfAborted } from "../base/abort.js";
import type { Context, Prompt } from "../base/context.js";
import { printable } from "../base/printable.js";
import type { Settings } from "../config/settings.js";

const COMMANDS = {
  password: { keyword: "PasswordCommand", setting: "passwordCommand" },
  otp: { keyword: "OtpCommand", setting: "otpCommand" },
  passphrase: { keyword: "PassphraseCommand", setting: "passphraseCommand" },
} as const;

type SecretKind = keyof typeof COMMANDS;

/** Where one login gets its secrets: from the user's commands, and from the user. It keeps none. */
export class Secrets {
  /** Commands whose answer has been sent and not accepted. */
  private readonly spent = new Set<SecretKind>();

  constructor(
    private readonly settings: Settings,
    private readonly context: Context,
  ) {}

  /** As prompts name it. */
  get account(): string {
    return `${this.settings.user}@${this.settings.hostKeyAlias ?? this.settings.hostName}`;
  }

  canAsk(): boolean {
    const { prompter } = this.context;
    return !this.settings.batchMode && prompter !== undefined && (prompter.canAsk?.() ?? true);
  }

  /** Whether a server's question could get an answer from anywhere. */
  canAnswer(): boolean {
    return (this.settings.passwordCommand ?? this.settings.otpCommand) !== undefined || this.canAsk();
  }

  async ask(kind: Prompt["kind"], text: string, echo = false): Promise<string | undefined> {
    const { prompter, signal } = this.context;
    throwIfAborted(signal);
    return this.settings.batchMode ? undefined : prompter?.ask({ kind, text: printable(text), echo }, signal);
  }

  /** The answer of the user's command, once: if the server asks again, it was wrong. */
  async fetch(kind: "password" | "otp"): Promise<string | undefined> {
    if (this.spent.has(kind)) return undefined;
    this.spent.add(kind);
    return this.run(kind, {});
  }

  fetchPassphrase(keyPath: string): Promise<string | undefined> {
    return this.run("passphrase", { f: keyPath });
  }

  /** The server has accepted a step of the login, so a later step may ask for the same secret. */
  accepted(): void {
    this.spent.clear();
  }

  private async run(kind: SecretKind, tokens: Record<string, string>): Promise<string | undefined> {
    const { keyword, setting } = COMMANDS[kind];
    const command = this.settings[setting];
    if (command === undefined) return undefined;
    const { runSecretCommand } = await import("./secret-command.js");
    return runSecretCommand(keyword, command, { ...this.settings.tokens, ...tokens }, this.context);
  }
}
