// A command from its start to its result.
import { constants } from "node:buffer";
import { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { StringDecoder } from "node:string_decoder";
import { SshError, toError } from "../base/errors.js";
import { warnOnce } from "./arguments.js";
import { ExitError } from "./exit-error.js";
import { type Program, type SessionHost, openStream } from "./session.js";
import type { RunCommandOptions, RunOptions, RunResult, SessionChannel } from "./types.js";

const DEFAULT_MAX_BUFFER = 64 * 1024 * 1024;
/** No error, since a command that has read all it wants ends well. */
const CUT_INPUT = "the input of run was closed before its end, so a command that reads on will wait for ever";
/** Inputs that `run` itself has closed. Several commands may be given one, such as process.stdin, and never read it. */
const closedByRun = new WeakSet<Readable>();

export function checkRunOptions({
  encoding,
  timeout = 0,
  maxBuffer = 0,
}: Omit<RunCommandOptions, `on${string}`>): void {
  if (encoding !== undefined && !Buffer.isEncoding(encoding)) {
    throw new SshError("EUSAGE", `encoding must be one of Node's, such as "utf8", not ${String(encoding)}`);
  }
  if (typeof timeout !== "number" || !(timeout >= 0)) {
    throw new SshError("EUSAGE", `timeout must be 0 or more milliseconds, not ${timeout}`);
  }
  if (!(maxBuffer >= 0)) throw new SshError("EUSAGE", `maxBuffer must be 0 or more bytes, not ${maxBuffer}`);
}

export async function runToEnd(
  host: SessionHost,
  program: Program,
  options: RunCommandOptions,
): Promise<RunResult<Buffer | string>> {
  const { encoding, check } = options;
  const bytes = await collect(() => openStream(host, program, options), options);
  const { stdout, stderr } = bytes;
  const result = encoding ? { ...bytes, stdout: stdout.toString(encoding), stderr: stderr.toString(encoding) } : bytes;
  if (check && result.code !== 0) throw new ExitError(result);
  return result;
}

async function collect(start: () => Promise<SessionChannel>, options: RunCommandOptions): Promise<RunResult> {
  const { maxBuffer = DEFAULT_MAX_BUFFER } = options;
  const limit = Math.min(maxBuffer, constants.MAX_LENGTH);
  const input = sourceOf(options);
  let channel: SessionChannel | undefined;
  let failure: Error | undefined;
  const fail = (error: unknown): void => {
    failure ??= toError(error);
    channel?.kill();
    channel?.destroy(failure);
  };
  input.on("error", fail);

  try {
    channel = await start();
    let size = 0;
    const readAll = async (stream: Readable, listener: "onStdout" | "onStderr"): Promise<Buffer> => {
      const chunks: Buffer[] = [];
      const decoder = options.encoding && new StringDecoder(options.encoding);
      const tell = (piece: Buffer | string): void => {
        try {
          if (piece.length > 0 && !failure) options[listener]?.(piece);
        } catch (error) {
          fail(error);
        }
      };
      stream.on("data", (chunk: Buffer) => {
        if ((size += chunk.length) <= limit) chunks.push(chunk);
        else fail(tooLarge(limit));
        if (options[listener]) tell(decoder ? decoder.write(chunk) : chunk);
      });
      await finished(stream, { writable: false });
      if (decoder) tell(decoder.end());
      return Buffer.concat(chunks);
    };
    const results = Promise.all([channel.exit, readAll(channel, "onStdout"), readAll(channel.stderr, "onStderr")]);
    // Input that fails must not look to the command like input that is complete.
    if (input.errored) fail(input.errored);
    else input.pipe(channel);
    finished(input, { writable: false }).catch(() => {
      if (!input.errored && !closedByRun.has(input)) warnOnce(CUT_INPUT, "TSSH_INPUT_CLOSED");
    });
    const [exit, stdout, stderr] = await results;
    if (failure) throw failure;
    return { stdout, stderr, ...exit };
  } finally {
    closedByRun.add(input);
    input.destroy();
  }
}

function sourceOf({ input, stdin }: RunOptions): Readable {
  const source = toReadable(input ?? stdin ?? "");
  if (source) return source;
  if (input !== undefined)
    throw new SshError("EUSAGE", "The input must be a string, bytes, or an async iterable of those");
  warnOnce("run ignores a stdin that is not a string, bytes or a stream", "TSSH_IGNORED_OPTION");
  return Readable.from([]);
}

function toReadable(input: NonNullable<RunOptions["input"]>): Readable | undefined {
  if (input instanceof Readable && !input.readableObjectMode) return input;
  if (typeof input === "string" || input instanceof Uint8Array) return Readable.from([input], { objectMode: false });
  return Symbol.asyncIterator in Object(input) ? Readable.from(input, { objectMode: false }) : undefined;
}

function tooLarge(limit: number): SshError {
  return new SshError("ELIMIT", `The command's output is over the limit of ${limit} bytes (maxBuffer)`);
}
