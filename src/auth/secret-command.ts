// PasswordCommand, PassphraseCommand and OtpCommand.
import { spawn } from "node:child_process";
import { onAbort, throwIfAborted } from "../base/abort.js";
import { tieToProgram } from "../base/children.js";
import type { Context } from "../base/context.js";
import { describeError } from "../base/errors.js";
import { shellQuote, userShell } from "../base/shell.js";
import { decodeText, splitLines } from "../base/text-file.js";
import { expandTokens } from "../config/tokens.js";

const MAX_OUTPUT_BYTES = 64 * 1024;

type Outcome = { readonly output: Buffer } | { readonly failure: string };

/** The first line that the command prints. If there is none, the cause is logged, but never the output. */
export async function runSecretCommand(
  keyword: string,
  template: string,
  tokens: Readonly<Record<string, string>>,
  context: Context,
): Promise<string | undefined> {
  const env = { ...context.env };
  const words: Record<string, string> = {};
  for (const [letter, value] of Object.entries(tokens)) {
    // The shell never reads a variable's value as syntax, whatever quotes the user has put around the token.
    const plain = value === "" || shellQuote(value) === value;
    if (!plain) env[`TSSH_TOKEN_${letter}`] = value;
    words[letter] = plain ? value : `"$TSSH_TOKEN_${letter}"`;
  }
  throwIfAborted(context.signal);
  context.log.debug(`Running ${keyword}`);
  const outcome = await outcomeOf(expandTokens(template, words), env, context.signal);
  const secret = "output" in outcome ? splitLines(decodeText(outcome.output).text)[0] : undefined;
  if (secret) return secret;
  context.log.error(`${keyword} failed: ${"failure" in outcome ? outcome.failure : "it printed no secret"}`);
  return undefined;
}

function outcomeOf(command: string, env: Context["env"], signal: AbortSignal | undefined): Promise<Outcome> {
  // Standard input belongs to the remote command. A password manager that asks something opens the terminal.
  const child = spawn(userShell(env), ["-c", command], { env, stdio: ["ignore", "pipe", "inherit"] });
  tieToProgram(child);
  let release: (() => void) | undefined;
  return new Promise<Outcome>((resolve, reject) => {
    let output = Buffer.alloc(0);
    let succeeded = false;
    // A daemon that the command has started may hold the pipe open, so a whole line is enough.
    const settle = (): void => {
      if (succeeded && (output.includes("\n") || child.stdout.readableEnded)) resolve({ output });
    };
    release = onAbort(signal, reject);
    child.stdout.on("end", settle).on("data", (chunk: Buffer) => {
      output = Buffer.concat([output, chunk]);
      if (output.length > MAX_OUTPUT_BYTES) resolve({ failure: "it printed more than 64 KiB" });
      settle();
    });
    child.on("error", (error) => resolve({ failure: `${userShell(env)}: ${describeError(error)}` }));
    child.on("exit", (status, killedBy) => {
      succeeded = status === 0;
      if (succeeded) settle();
      else resolve({ failure: killedBy ? `it was ended by ${killedBy}` : `it exited with status ${status}` });
    });
  }).finally(() => {
    release?.();
    child.stdout.destroy();
    child.kill("SIGKILL");
  });
}
