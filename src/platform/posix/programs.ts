// Starts helper programs, and the user's own commands through their shell.
import type { ChildProcess, SpawnOptions } from "node:child_process";
import type { Context } from "../../base/context.js";
import { shellQuote } from "../../base/text.js";
import type { Command, ShellCommand, StartOptions } from "../interfaces.js";
import { isNonBlocking, makeNonBlocking } from "./libc.js";
import { ignoredAtLaunch } from "./signals.js";

/** How long a program has to heed a hang-up before it is killed. */
const GRACE_MS = 2000;

const running = new Set<ChildProcess>();

export function spawn(program: string, args: readonly string[], options: SpawnOptions): ChildProcess {
  // Deno makes a descriptor blocking when it hands it to a child, and its own next read would stop the program.
  const lent = process.versions.deno && Array.isArray(options.stdio) ? options.stdio : [];
  const nonBlocking = lent.filter((fd) => typeof fd === "number").filter(isNonBlocking);
  // Not imported, as most runs start no program.
  const child = process.getBuiltinModule("node:child_process").spawn(program, args, options);
  nonBlocking.forEach(makeNonBlocking);
  return child;
}

export const quote = shellQuote;
export const variable = (env: Context["env"], name: string) => (Object.hasOwn(env, name) ? env[name] : undefined);
export const shellName = (env: Context["env"]): string => env.SHELL || "/bin/sh";

export function start(command: Command, options: StartOptions): ChildProcess {
  const env = { ...options.env };
  const words = "line" in command ? [shellName(env), "-c", lineOf(command, env)] : [command.program, ...command.args];
  // Node resets the signals of a child, so a shell in between ignores them again.
  const ignored = ignoredAtLaunch?.map((signal) => signal.slice("SIG".length)).join(" ");
  if (ignored && "line" in command) words.unshift("/bin/sh", "-c", `trap '' ${ignored}; exec "$@"`, "sh");
  const [program = "", ...args] = words;
  const child = spawn(program, args, { env, stdio: [...options.stdio] });
  running.add(child);
  return child.on("exit", () => running.delete(child)).on("error", () => running.delete(child));
}

/** As in ssh, tokens stand bare in the line. A secret command's may be any text, so those go in `env`. */
function lineOf({ line, kind }: ShellCommand, env: Record<string, string | undefined>): string {
  const pieces = line.map((piece) => {
    if (typeof piece === "string") return piece;
    if (kind !== "secret" || piece.value === "" || shellQuote(piece.value) === piece.value) return piece.value;
    // The shell never reads a variable's value as syntax, whatever quotes the user has put around the token.
    env[`TSSH_TOKEN_${piece.letter}`] = piece.value;
    return `"$TSSH_TOKEN_${piece.letter}"`;
  });
  return (kind === "proxy" ? "exec " : "") + pieces.join("");
}

export const locateLibrary = (name: string): string => name;

export function hangUp(child: ChildProcess): void {
  if (!child.kill("SIGHUP")) return;
  const timer = setTimeout(() => child.kill("SIGKILL"), GRACE_MS);
  child.once("exit", () => clearTimeout(timer));
}

export function hangUpAll(): void {
  for (const child of running) child.kill(ignoredAtLaunch?.includes("SIGHUP") ? "SIGTERM" : "SIGHUP");
}
