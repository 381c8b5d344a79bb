// ProxyCommand and ProxyUseFdpass: a route through a program of the user's.
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { Duplex, type Readable, type Writable } from "node:stream";
import type { Context } from "../base/context.js";
import { SshError, describeError } from "../base/errors.js";
import type { Settings } from "../config/settings.js";
import { commandLine } from "../config/tokens.js";
import { fdPassing, programs, type StreamUse, type Token, system } from "../platform/index.js";
import { lineText } from "../platform/run-program.js";
import type { Route } from "./link.js";

type Line = readonly (string | Token)[];

export async function runProxyCommand(template: string, settings: Settings, context: Context): Promise<Route> {
  if (template === "-") return overOwnStdio();
  const { h = "", k = "", n = "", p = "", r = "" } = settings.tokens;
  const command = commandLine(template, { h, k, n, p, r });
  if (settings.proxyUseFdpass) return receiveSocket(command, settings, context);
  return overPipes(command, settings, context);
}

/** Pipes, as ssh gives: a command cannot open /dev/stdin if that is a socket, and `sshd -i` tells the two apart. */
async function overPipes(command: Line, settings: Settings, context: Context): Promise<Route> {
  if (!fdPassing.available) {
    const child = await startCommand(command, ["pipe", "pipe"], settings, context);
    return { stream: joinStreams(child.stdout as Readable, child.stdin as Writable), close: () => endCommand(child) };
  }
  const ours: Duplex[] = [];
  const theirs: number[] = [];
  try {
    const [stdin, toCommand] = fdPassing.pipe();
    const output = streamAt(toCommand, { readable: false });
    ours.push(output);
    theirs.push(stdin);
    const [fromCommand, stdout] = fdPassing.pipe();
    const input = streamAt(fromCommand, { writable: false });
    ours.push(input);
    theirs.push(stdout);
    const child = await startCommand(command, [stdin, stdout], settings, context);
    return { stream: joinStreams(input, output), close: () => endCommand(child) };
  } catch (error) {
    for (const end of ours) end.destroy();
    throw error;
  } finally {
    for (const end of theirs) fdPassing.close(end);
  }
}

async function startCommand(
  command: Line,
  io: readonly [stdin: number | "pipe", stdout: number | "pipe"],
  settings: Settings,
  context: Context,
): Promise<ChildProcess> {
  context.log.debug(`Executing proxy command: exec ${lineText(command)}`);
  // A master that persists would otherwise hold the caller's stderr open through this child.
  const persists = settings.controlPersist !== undefined && settings.controlPath !== undefined;
  const stdio = [...io, persists && !context.log.shows("DEBUG1") ? "ignore" : "inherit"] as const;
  const how = system === "windows" ? lineText(command) : `with ${programs.shellName(context.env)}`;
  try {
    const child = programs.start({ line: command, kind: "proxy" }, { stdio, env: context.env });
    await once(child, "spawn");
    return child;
  } catch (cause) {
    throw new SshError("ECONNECT", `Cannot run ProxyCommand ${how}: ${describeError(cause)}`, { cause });
  }
}

/** Does not wait for the command to go, which would only slow the exit. */
function endCommand(child: ChildProcess): Promise<void> {
  programs.hangUp(child);
  return Promise.resolve();
}

/** ProxyUseFdpass: the command connects, and hands the socket over. */
async function receiveSocket(command: Line, settings: Settings, context: Context): Promise<Route> {
  const [ours, theirs] = fdPassing.socketPair();
  let child: ChildProcess | undefined;
  try {
    child = await startCommand(command, [theirs, theirs], settings, context).finally(() => fdPassing.close(theirs));
    const [fd, ...extra] = (await fdPassing.receive(ours, context.signal)).descriptors;
    for (const unwanted of extra) fdPassing.close(unwanted);
    if (fd === undefined) throw new SshError("ECONNECT", "proxy dialer did not pass back a connection");
    const dialer = child;
    return { stream: streamAt(fd), close: () => endCommand(dialer) };
  } catch (error) {
    if (child) await endCommand(child);
    throw error;
  } finally {
    fdPassing.close(ours);
  }
}

/** `ProxyCommand -`: the server is at the other end of our standard input and output. */
function overOwnStdio(): Route {
  return { stream: joinStreams(streamAt(0, { writable: false }), streamAt(1, { readable: false })) };
}

function streamAt(fd: number, use: StreamUse = {}): Duplex {
  try {
    return fdPassing.streamOf(fd, use);
  } catch (cause) {
    throw new SshError("ECONNECT", "The proxy's descriptor is not a socket or a pipe", { cause });
  }
}

function joinStreams(input: Readable, output: Writable): Duplex {
  const joined = new Duplex({
    read: () => input.resume(),
    writev: (chunks, done) => {
      output.cork();
      chunks.forEach(({ chunk }, at) => output.write(chunk, at === chunks.length - 1 ? () => done() : undefined));
      output.uncork();
    },
    final: (done) => output.end(() => done()),
    destroy: (error, done) => {
      input.destroy();
      output.destroy();
      done(error);
    },
  });
  input.on("data", (chunk: Buffer) => joined.push(chunk) || input.pause());
  input.on("end", () => joined.push(null)).on("error", (error) => joined.destroy(error));
  // When the proxy stops reading, its last words may still be on their way. The end of them ends the stream.
  output.on("error", () => undefined);
  return joined;
}
