// ~C: one command, typed in the middle of a session.
import { spawnSync } from "node:child_process";
import type { Context } from "../base/context.js";
import { userShell } from "../base/shell.js";
import type { Settings } from "../config/settings.js";
import type { SessionHooks } from "./run-session.js";
import { openTerminal, readLine } from "./terminal-line.js";
import { writeNow } from "./terminal.js";

export async function runCommandLine(
  settings: Settings,
  { env }: Context,
  _forwarder: SessionHooks["forwarder"],
  signal: AbortSignal,
): Promise<void> {
  const terminal = openTerminal();
  if (terminal === undefined) return;
  const line = (await readLine(terminal, "\nssh> ", true, signal))?.trim();
  if (!line) return;
  if (line.startsWith("!") && settings.permitLocalCommand) {
    spawnSync(userShell(env), ["-c", line.slice(1)], { stdio: "inherit" });
  } else writeNow(2, "Invalid command.\r\n");
}
