// What --sudo and --script make of a session's command, on one host or on many.
import type { Context } from "../../base/context.js";
import { printable } from "../../base/text.js";
import { type PasswordRecord, SharedPassword } from "../../base/shared-password.js";
import type { Settings } from "../../config/settings.js";
import { expandTokens } from "../../config/tokens.js";
import type { Link } from "../../connector/link.js";
import { Script, readScript } from "../../session/script.js";
import type { OpenOptions } from "../../session/session.js";
import { doubtAbout, masterMayHideImpostor, underSudo } from "../../session/sudo.js";
import type { Invocation } from "../arguments/invocation.js";

export class RemoteCommand {
  private readonly script: Script | undefined;
  /** By the SudoPasswordCommand that prints them, with its tokens filled in. The user's answer is under "". */
  private readonly passwords = new Map<string, SharedPassword>();
  private readonly records = new Map<string, PasswordRecord>();

  /** Reads the script, so that a bad one is reported before any host is dialled. */
  constructor(private readonly invocation: Invocation) {
    const { script } = invocation.long;
    this.script = script === undefined ? undefined : new Script(script, (invocation.scriptText ??= readScript(script)));
  }

  needsOwnConnection(settings: Settings): boolean {
    return this.invocation.long.sudo === true && masterMayHideImpostor(settings);
  }

  /** `context` is the whole run's, since a password that one host asks for serves the others too. */
  wrapFor(link: Link, context: Context): NonNullable<OpenOptions["wrap"]> {
    const { settings } = link;
    const { long, operands = [] } = this.invocation;
    const words = long.expand ? operands.map((word) => expandTokens(word, settings.tokens)) : operands;
    const variables = settings.setEnv.map(([name]) => name).filter((name) => /^\w+$/.test(name));
    const sudo = long.sudo && underSudo(this.passwordFor(settings, context), variables, doubtAbout(link));
    return (channel, given) => {
      const request = this.script?.request(given, words) ?? given;
      return sudo?.(channel, request) ?? [channel, request];
    };
  }

  private passwordFor(settings: Settings, context: Context): SharedPassword {
    const { sudoPasswordCommand: command, tokens } = settings;
    const { prompter } = context;
    if (command !== undefined) {
      return this.shared(expandTokens(command, tokens), async () =>
        (await import("../../auth/secret-command.js")).runSecretCommand(
          "SudoPasswordCommand",
          command,
          tokens,
          context,
        ),
      );
    }
    if (settings.batchMode || prompter === undefined || prompter.canAsk?.() === false) return new SharedPassword();
    const account = this.invocation.long.each === undefined ? `${settings.user}@${settings.host}` : "all hosts";
    const text = printable(`[sudo] password for ${account}: `);
    return this.shared("", () => prompter.ask({ kind: "password", text, echo: false }));
  }

  private shared(source: string, fetch: () => Promise<string | undefined>): SharedPassword {
    const password = this.passwords.get(source) ?? new SharedPassword(fetch, this.records);
    this.passwords.set(source, password);
    return password;
  }
}
