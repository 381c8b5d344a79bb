// A stock master (OpenSSH 9.2 to 10.6) crashes, taking every session along, if a write to a proxy client fails while
// that client has a channel open. A client that is killed cannot leave politely, so it first starts a shell that shares
// its socket and sleeps. Only if the client dies does the shell start a program to leave in its place.
import type { Socket } from "node:net";
import { basename } from "node:path";
import { fdPassing } from "../../platform/index.js";

/** Says that no more will come, which a shell cannot, and reads until the master hangs up or 10 s have passed. */
const LEAVE_MASTER = `new Promise((done) =>
  new (process.getBuiltinModule("node:net").Socket)({ fd: 3, readable: true, writable: true })
    .on("error", done).on("close", done).setTimeout(10000, done).resume().end()).then(() => 0)`;

/** For a `Context.guardianCommand`. Resolves to the status to exit with. */
export function leaveMaster(): Promise<number> {
  return process.getBuiltinModule("node:vm").runInThisContext(LEAVE_MASTER) as Promise<number>;
}

/** The guardian holds the socket by the time that this returns. */
export function startGuardian(socket: Socket, leave: readonly string[] = plainRuntime()): void {
  const guardian = fdPassing.runAfterExit(leave, socket, {
    ...process.env,
    NODE_OPTIONS: "",
    ELECTRON_RUN_AS_NODE: "1",
    DENO_NO_UPDATE_CHECK: "1",
  });
  guardian.on("error", () => undefined).unref();
  // Once the master has hung up there is nothing left to guard.
  socket.prependListener("end", () => guardian.kill("SIGKILL"));
  socket.on("close", () => guardian.stdin?.destroy());
}

/** A program that is packed into one file would take the script for its own arguments, and run a second time. */
function plainRuntime(): string[] {
  const { execPath, versions } = process;
  const name = basename(execPath);
  const isPlain = name.startsWith("node") || name === "bun" || name === "deno" || "electron" in versions;
  return [isPlain ? execPath : "node", name === "deno" ? "eval" : "-e", `${LEAVE_MASTER}.then(process.exit)`];
}
