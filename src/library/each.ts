// `runEach`: one command on many hosts, by the fleet that serves --each.
import { Readable } from "node:stream";
import { abortable, onAbort, throwIfAborted, type Deferred, deferred } from "../base/async.js";
import type { Context } from "../base/context.js";
import { SshError, toError } from "../base/errors.js";
import { resolveSettings } from "../config/resolve.js";
import { embeddedContext, explained, keepingErrors } from "../connector/embedded.js";
import type { Link } from "../connector/link.js";
import { DEFAULT_PARALLEL, type FleetOptions, forEachHost } from "../fleet/fleet.js";
import { selectHosts } from "../fleet/host-list.js";
import { masterMayHideImpostor } from "../session/sudo.js";
import { checkInteger, checkOptions, checkText } from "./arguments.js";
import { listHosts, resolveRequest } from "./config.js";
import { checkPlace, destinationOptions, refuseSsh2Names } from "./connect-options.js";
import { sessionSetUp } from "./connect.js";
import { checkRunOptions, runToEnd } from "./run.js";
import { SessionQueue } from "./session-queue.js";
import { programFor } from "./session.js";
import type { Command, EachOptions, HostResult } from "./types.js";

type Result = HostResult<Buffer | string>;

export async function* runEach(
  list: string | readonly string[],
  command: Command,
  options: EachOptions,
): AsyncGenerator<Result, void> {
  const {
    signal,
    prompter,
    log,
    configFile,
    parallel = DEFAULT_PARALLEL,
    timeout = 0,
    ...runOptions
  } = checked(options);
  const program = programFor(command, options);
  const request = resolveRequest("", options);
  const connectOptions = { ...destinationOptions(options), configFile };
  const hosts = await hostsOf(list, options);

  const stopping = new AbortController();
  const errorLines = new Map<string, string[]>();
  const fleet: FleetOptions = {
    parallel,
    timeoutMs: timeout,
    signal: stopping.signal,
    connectOptions,
    async settingsFor(destination, context) {
      const settings = await resolveSettings({ ...request, destination }, context);
      checkPlace(destination, { ...options, timeout: undefined }, settings, context.log);
      return settings;
    },
    contextFor(host, signal) {
      const context = embeddedContext({
        signal,
        prompter,
        log: typeof log === "function" ? (line) => log(`${host}: ${line}`) : undefined,
      });
      return keepingErrors(context, errorLines.get(host) ?? []);
    },
  };
  const runOn = (host: string, link: Link, context: Context) => {
    const sessions = new SessionQueue(link.connection, link.controlPath !== undefined, context.log);
    return runToEnd({ ...sessionSetUp(link, context), openChannel: (signal) => sessions.open(signal) }, program, {
      ...runOptions,
      signal: context.signal,
      onStdout: options.onStdout && ((chunk) => options.onStdout?.(chunk, host)),
      onStderr: options.onStderr && ((chunk) => options.onStderr?.(chunk, host)),
    });
  };

  const ended = new Readable({ objectMode: true, read: () => undefined });
  const running = forEachHost(hosts, fleet, async (host, runJob) => {
    if (stopping.signal.aborted) return;
    const lines: string[] = [];
    errorLines.set(host, lines);
    const result = await runJob({
      run: (link, context) => runOn(host, link, context),
      needsOwnConnection: (settings) => program.sudo !== undefined && masterMayHideImpostor(settings),
    }).then(
      (outcome): Result => ({ host, ...outcome }),
      (error: unknown): Result => ({ host, error: toError(explained(error, lines, false)) }),
    );
    errorLines.delete(host);
    // The next host waits until the caller has seen this result, so that a loop can stop a rolling change in time.
    const seen = deferred();
    ended.push({ result, seen });
    await abortable(seen.promise, stopping.signal).catch(() => undefined);
  }).then(
    () => ended.push(null),
    (error: unknown) => ended.destroy(toError(error)),
  );
  const stopWatching = onAbort(signal, () => stopping.abort());
  try {
    for await (const { result, seen } of ended as AsyncIterable<{ result: Result; seen: Deferred<void> }>) {
      throwIfAborted(signal);
      yield result;
      seen.resolve();
    }
    throwIfAborted(signal);
  } finally {
    stopWatching();
    stopping.abort();
    await running;
  }
}

function checked(options: EachOptions): EachOptions {
  checkOptions(options, "runEach");
  refuseSsh2Names("", options);
  checkRunOptions(options);
  if (options.parallel !== undefined) checkInteger(options.parallel, 1, 100_000, "parallel");
  const input: unknown = options.input ?? options.stdin ?? "";
  if ((typeof input !== "string" && !(input instanceof Uint8Array)) || options.via instanceof Readable) {
    throw new SshError(
      "EUSAGE",
      "One stream cannot serve many hosts: input must be a string or bytes, and via a client",
    );
  }
  return options;
}

async function hostsOf(list: string | readonly string[], options: EachOptions): Promise<readonly string[]> {
  if (typeof list === "string") return selectHosts(list, () => listHosts(options));
  if (!Array.isArray(list)) throw new SshError("EUSAGE", "The hosts must be an array, or a string as --each takes it");
  for (const host of list) checkText(host, "Each host");
  return [...new Set<string>(list)];
}
