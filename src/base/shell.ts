import type { Context } from "./context.js";

/** The shell that runs the user's own commands: ProxyCommand, LocalCommand, `Match exec`. */
export function userShell(env: Context["env"]): string {
  return env.SHELL || "/bin/sh";
}

/** A word that a POSIX shell reads back unchanged. */
export function shellQuote(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
