import type { Context } from "../base/context.js";
import { silentLogger } from "../base/logger.js";

/** The context of a connection inside someone else's program, whose terminal is not ours to write to. */
export function embeddedContext({ signal, prompter }: Pick<Context, "signal" | "prompter">): Context {
  return { log: silentLogger(), env: process.env, signal, prompter };
}
