import { constants } from "node:buffer";
import { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { SshError, toError } from "../base/errors.js";
import type { RunOptions, RunResult, SessionChannel } from "./types.js";

const DEFAULT_MAX_BUFFER = 64 * 1024 * 1024;

export async function runToEnd(start: () => Promise<SessionChannel>, options: RunOptions): Promise<RunResult> {
  const { maxBuffer = DEFAULT_MAX_BUFFER } = options;
  if (!(maxBuffer >= 0)) throw new SshError("EUSAGE", `maxBuffer must be 0 or more bytes, not ${maxBuffer}`);
  const limit = Math.min(maxBuffer, constants.MAX_LENGTH);
  const input = sourceOf(options.input ?? "");
  let channel: SessionChannel | undefined;
  const fail = (error: unknown): void => {
    channel?.kill();
    channel?.destroy(toError(error));
  };
  input.on("error", fail);

  try {
    channel = await start();
    let size = 0;
    const collect = async (stream: Readable): Promise<Buffer> => {
      const chunks: Buffer[] = [];
      stream.on("data", (chunk: Buffer) => {
        if ((size += chunk.length) <= limit) chunks.push(chunk);
        else fail(tooLarge(limit));
      });
      await finished(stream, { writable: false });
      return Buffer.concat(chunks);
    };
    const results = Promise.all([channel.exit, collect(channel), collect(channel.stderr)]);
    // Input that fails must not look to the command like input that is complete.
    if (input.errored) fail(input.errored);
    else input.pipe(channel);
    const [exit, stdout, stderr] = await results;
    if (size > limit) throw tooLarge(limit);
    return { stdout, stderr, ...exit };
  } finally {
    input.destroy();
  }
}

function sourceOf(input: NonNullable<RunOptions["input"]>): Readable {
  if (input instanceof Readable && !input.readableObjectMode) return input;
  if (typeof input === "string" || input instanceof Uint8Array) return Readable.from([input], { objectMode: false });
  if (Symbol.asyncIterator in Object(input)) return Readable.from(input, { objectMode: false });
  throw new SshError("EUSAGE", "The input must be a string, bytes, or an async iterable of those");
}

function tooLarge(limit: number): SshError {
  return new SshError("ELIMIT", `The command's output is over the limit of ${limit} bytes (maxBuffer)`);
}
