// The forced command. It is the one part of the library that acts on the process's stdio, since that is its job.
import { writeSync } from "node:fs";
import type { Socket } from "node:net";
import { isatty } from "node:tty";
import { describeError } from "../base/errors.js";
import { callerLog } from "../connector/caller-log.js";
import { checkSocketPath } from "../forward/dial.js";
import { descriptors, fdPassing, localSockets } from "../platform/index.js";
import { IOError, encodeMessage } from "./protocol.js";
import type { NetsshLogging } from "./types.js";

const [STDIN, STDOUT, STDERR] = [0, 1, 2];

/**
 * Hands this process's stdin and stdout to the listener, and waits until it has closed the stream.
 * Rejects with an IOError: ECONNECT if the listener cannot be reached, ECLOSED if it did not report a clean end.
 */
export async function proxy(socketPath: string, options: NetsshLogging = {}): Promise<void> {
  const log = callerLog(options.log);
  log.info(`netssh: connecting to ${socketPath}`);
  const { status } = await passDescriptors(socketPath).catch((error: unknown) => {
    log.info(`netssh: ${describeError(error)}`);
    throw error;
  });
  log.info("netssh: handed over stdin and stdout");
  // Our copies would hide a half-close: sshd passes on the end of stdout only when stderr has ended too.
  for (const fd of [STDIN, STDOUT, STDERR]) if (!isatty(fd)) descriptors.release(fd);
  const clean = (await status) === 0;
  log.info(`netssh: the stream ${clean ? "ended cleanly" : "failed"}`);
  if (!clean) throw new IOError("ECLOSED", "The netssh listener did not report a clean end");
}

async function passDescriptors(socketPath: string): Promise<{ status: Promise<number | undefined> }> {
  if (!fdPassing.available) throw new IOError("EIO", "netssh: this system cannot pass a descriptor to a listener");
  let control: Socket | undefined;
  try {
    checkSocketPath(socketPath, "File name too long");
    control = await localSockets.connect(socketPath);
    const status = firstByte(control);
    // A Go listener can put deadlines only on descriptors that are non-blocking when they come.
    for (const fd of [STDIN, STDOUT]) fdPassing.makeNonBlocking(fd);
    await fdPassing.send(control, [STDIN, STDOUT]);
    return { status };
  } catch (cause) {
    control?.destroy();
    tellDialler();
    const message = `Cannot reach the netssh listener at ${socketPath}: ${describeError(cause)}`;
    throw new IOError("ECONNECT", message, { cause });
  }
}

function firstByte(control: Socket): Promise<number | undefined> {
  return new Promise((resolve) => {
    control.on("error", () => undefined).on("close", () => resolve(undefined));
    control.once("data", (chunk: Buffer) => {
      resolve(chunk[0]);
      control.destroy();
    });
  });
}

function tellDialler(): void {
  try {
    writeSync(STDOUT, encodeMessage("SSHCON_PROXY_ERROR"));
  } catch {
    // The dialler has gone already.
  }
}
