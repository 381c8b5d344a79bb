// The package's entry. Whatever is exported here must keep working. Each function loads its part on first use.
//
// Those that give a client have two signatures and a type parameter, for the sake of programs that fake them. TypeScript
// then disregards the parameter when it compares, so a fake that gives a plain `Client` is still a `typeof connect`.
import { Duplex } from "node:stream";
import { SshError } from "../base/errors.js";
import { silentLogger } from "../base/logger.js";
import { Connection } from "../connection/connection.js";
import { LibraryClient } from "./client.js";
import type * as Public from "./types.js";
import type { FullClient } from "./types.js";

export type { Prompt, Prompter } from "../base/context.js";
export { AbortError, SshError, type SshErrorCode } from "../base/errors.js";
export * as netssh from "../netssh/index.js";
export { CopyError } from "../copy/results.js";
export type * from "../copy/types.js";
export { FileError } from "../sftp/errors.js";
export type * from "../sftp/types.js";
export { ExitError } from "./exit-error.js";
export type * from "./types.js";

/** Connects as the command would: by ssh_config, through a master if one is there. The signal covers only this. */
export function connect<C extends FullClient = FullClient>(
  destination: string,
  options: Public.ConnectOptions,
): Promise<C>;
export function connect<C extends FullClient = FullClient>(
  destination: string,
  options?: Public.ConnectOptions,
): Promise<C>;
export async function connect(destination: string, options: Public.ConnectOptions = {}): Promise<FullClient> {
  const { via } = options;
  holdErrors(via);
  try {
    return await (await import("./connect.js")).connect(destination, options);
  } catch (error) {
    // Left open, it would keep the program running.
    if (via instanceof Duplex) via.destroy();
    throw error;
  }
}

/** A stream that fails before tssh has begun to read it must not end the program. */
function holdErrors(stream: unknown): void {
  if (stream instanceof Duplex) stream.on("error", () => undefined);
}

type ControlOptions = Public.Abortable & Public.Logging;

/** A client over a ControlMaster's socket, in proxy mode. A stream that is handed in becomes the client's to close. */
export function connectControl<C extends FullClient = FullClient>(
  socket: string | Duplex,
  options: ControlOptions,
): Promise<C>;
export function connectControl<C extends FullClient = FullClient>(
  socket: string | Duplex,
  options?: ControlOptions,
): Promise<C>;
export async function connectControl(socket: string | Duplex, options: ControlOptions = {}): Promise<FullClient> {
  holdErrors(socket);
  return (await import("./connect.js")).connectControl(socket, options);
}

/** A client over a transport that is already logged in. Closing the client closes the transport. */
export function connectTransport<C extends FullClient = FullClient>(transport: Readonly<Public.PacketTransport>): C;
export function connectTransport<C extends FullClient = FullClient>(transport: Public.PacketTransport): C;
export function connectTransport(transport: Public.PacketTransport): FullClient {
  if ((["listen", "send", "close"] as const).some((method) => typeof transport?.[method] !== "function")) {
    throw new SshError("EUSAGE", "A PacketTransport needs the methods listen, send and close");
  }
  const log = silentLogger();
  const connection = new Connection(transport, { log });
  return new LibraryClient({ connection, log, identity: crypto.randomUUID(), restricted: false, doubt: undefined });
}

/** Runs a command on many hosts, and gives each host's result as it ends. To leave the loop stops the rest. */
export function runEach(
  hosts: string | readonly string[],
  command: Public.Command,
  options: Public.EachOptions<string> & { readonly encoding: BufferEncoding },
): AsyncGenerator<Public.HostResult<string>, void>;
export function runEach(
  hosts: string | readonly string[],
  command: Public.Command,
  options?: Public.EachOptions<Buffer> & { readonly encoding?: undefined },
): AsyncGenerator<Public.HostResult, void>;
export function runEach(
  hosts: string | readonly string[],
  command: Public.Command,
  options?: Public.EachOptions,
): AsyncGenerator<Public.HostResult<Buffer | string>, void>;
export async function* runEach(
  hosts: string | readonly string[],
  command: Public.Command,
  options: Public.EachOptions = {},
): AsyncGenerator<Public.HostResult<Buffer | string>, void> {
  yield* (await import("./each.js")).runEach(hosts, command, options);
}

/** A destination's settings, as `-G` gives them. It connects to nothing, but does run `Match exec`. */
export async function resolveConfig(
  destination: string,
  options: Public.ConfigOptions = {},
): Promise<Public.ResolvedConfig> {
  return (await import("./config.js")).resolveConfig(destination, options);
}

/** Each alias that is no pattern, once, in the order of the files. It runs no `Match exec`. */
export async function listHosts(options: Omit<Public.ConfigOptions, "options"> = {}): Promise<Public.Host[]> {
  return (await import("./config.js")).listHosts(options);
}
