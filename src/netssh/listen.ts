// netssh.listen: takes the descriptors that proxies hand over, and makes streams of them.
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { AcceptQueue } from "../base/accept-queue.js";
import { deferred } from "../base/async.js";
import { SshError, describeError, errorCode } from "../base/errors.js";
import { callerLog } from "../connector/caller-log.js";
import { fdPassing, localSockets } from "../platform/index.js";
import { IOError, encodeMessage, readMessage, toIOError } from "./protocol.js";
import { NetsshDuplex, type Transport } from "./stream.js";
import type { AddressedListener, AddressedStream, NetsshLogging } from "./types.js";

/** How long a client that never answers may hold three descriptors. */
const HANDSHAKE_MS = 60_000;

/** Listens for proxies at a socket that only this user may connect to. A stale socket is replaced. */
export function listen<L extends AddressedListener = AddressedListener>(
  socketPath: string,
  options: NetsshLogging,
): Promise<L>;
// library/index.ts has the reason for two signatures.
export function listen<L extends AddressedListener = AddressedListener>(
  socketPath: string,
  options?: NetsshLogging,
): Promise<L>;
export async function listen(socketPath: string, options: NetsshLogging = {}): Promise<AddressedListener> {
  if (typeof socketPath !== "string" || socketPath === "") throw new SshError("EUSAGE", "A socket's path is needed");
  const log = callerLog(options.log);
  const queue = new AcceptQueue<AddressedStream>();
  const handshakes = new Set<() => void>();
  let clients = 0;

  const admit = async (control: Socket): Promise<void> => {
    const remote = `client=${++clients}`;
    const say = (text: string): void => log.info(`netssh: ${remote}: ${text}`);
    let transport: Transport | undefined;
    const giveUp = (): void => (transport ? transport.drop(true) : void control.destroy());
    const timer = setTimeout(() => {
      say(`no handshake within ${HANDSHAKE_MS / 1000} s`);
      giveUp();
    }, HANDSHAKE_MS);
    handshakes.add(giveUp);
    try {
      say("a proxy has connected");
      transport = await receiveTransport(control.on("error", () => undefined));
      say("received its stdin and stdout");
      transport.output.write(encodeMessage("SSHCON_HELO"));
      await readMessage(transport.input, "SSHCON_BEGIN");
      say("handshake complete");
      queue.push(new NetsshDuplex(transport, { local: socketPath, remote }));
    } catch (error) {
      say(`handshake failed: ${describeError(error)}`);
      giveUp();
    } finally {
      clearTimeout(timer);
      handshakes.delete(giveUp);
    }
  };

  const what = `Cannot listen on ${socketPath}`;
  // A failed accept, as for want of descriptors, costs that one client.
  const failed = (error: Error): void => log.info(`netssh: accept failed: ${describeError(error)}`);
  if (!fdPassing.available) throw new IOError("EIO", `${what}: this system cannot pass descriptors`);
  const socket = await localSockets
    .listenPrivately(socketPath, { client: (control) => void admit(control), failed })
    .catch((cause: unknown) => {
      throw errorCode(cause) === "ECONFIG" ? new IOError("EIO", `${what}: File name too long`) : toIOError(cause, what);
    });
  if (socket === undefined) throw new IOError("EIO", `${what}: Address already in use`);

  const close = (): Promise<void> => {
    socket.close();
    for (const giveUp of handshakes) giveUp();
    queue.end(new IOError("ECLOSED", "The netssh listener is closed"), true);
    return Promise.resolve();
  };
  return {
    addr: () => ({ network: "unix", address: socketPath }),
    accept: (options) => queue.take(options?.signal),
    close,
    [Symbol.asyncDispose]: close,
    [Symbol.asyncIterator]: () => queue[Symbol.asyncIterator](),
  };
}

/** The proxy sends its stdin and stdout, and then waits for one byte, which is 0 if all went well. */
async function receiveTransport(control: Socket): Promise<Transport> {
  const [input, output] = openBoth((await fdPassing.receive(control)).descriptors);
  const gone = deferred();
  const drop = (failed: boolean): void => {
    input.destroy();
    output.destroy();
    if (control.destroyed) gone.resolve();
    else if (control.writable) control.end(Buffer.of(failed ? 1 : 0), () => control.destroy());
  };
  control.on("close", () => input.destroyed && gone.resolve());
  if (control.destroyed) drop(true);
  return { input, output, gone: gone.promise, finish: () => drop(false), drop };
}

/** Closes all the descriptors, unless they are two that are each a pipe or a socket. */
function openBoth(descriptors: readonly number[]): [Duplex, Duplex] {
  const streams = descriptors.flatMap((fd, at) => {
    try {
      const stream = fdPassing.streamOf(fd, { readable: at === 0, writable: at > 0, allowHalfOpen: true });
      return [stream.on("error", () => undefined)];
    } catch {
      fdPassing.close(fd);
      return [];
    }
  });
  const [input, output] = streams;
  if (input && output && descriptors.length === 2) return [input, output];
  for (const stream of streams) stream.destroy();
  throw new IOError("EPROTOCOL", "The proxy did not hand over two pipes or sockets");
}
