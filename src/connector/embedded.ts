// Connections inside someone else's program, whose terminal is not ours to write to.
import { abortable, throwIfAborted } from "../base/abort.js";
import type { Context } from "../base/context.js";
import { SshError } from "../base/errors.js";
import { Logger, silentLogger } from "../base/logger.js";
import { type ResolveRequest, resolveSettings } from "../config/resolve.js";
import { connect, type Link } from "./connect.js";

const MAX_EXPLAINING_LINES = 40;

type Caller = Pick<Context, "signal" | "prompter">;

export function embeddedContext({ signal, prompter }: Caller): Context {
  return { log: silentLogger(), env: process.env, signal, prompter };
}

/**
 * Connects, and runs `setUp` on the link. The errors that the command would print on the way to a failure, such as
 * the line of known_hosts that holds another key, come first in the failure's message.
 */
export async function connectEmbedded<T>(
  request: ResolveRequest,
  caller: Caller,
  setUp: (link: Link, context: Context) => Promise<T>,
): Promise<T> {
  const lines: string[] = [];
  const log = new Logger("ERROR", (_level, text) => void (lines.length < MAX_EXPLAINING_LINES && lines.push(text)));
  const context = { ...embeddedContext(caller), log };
  let link: Link | undefined;
  try {
    throwIfAborted(context.signal);
    const settings = await abortable(resolveSettings(request, context), context.signal);
    link = await connect(settings, context, { configFile: request.configFile });
    return await setUp(link, context);
  } catch (error) {
    await link?.close();
    if (!(error instanceof SshError) || lines.length === 0) throw error;
    throw new SshError(error.code, [...lines, error.message].join("\n"), { cause: error });
  }
}
