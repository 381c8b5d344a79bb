// Runs programs for tests, in scratch folders, and sees that none outlives its test file.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
// It must find the peers before XDG_CACHE_HOME changes below.
import { SSH, skipRestWithout } from "./peers.js";

// Nearly every file makes keys with OpenSSH, or compares tssh with it.
if (SSH === undefined) skipRestWithout("ssh:openssh-client");

export const ROOT = join(import.meta.dirname, "../..");
export const TSSH = join(ROOT, "bin/tssh");

const running = new Set();
const folders = [];
process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
  // A master that has just been told to exit may still be writing its code cache, so each is tried twice.
  for (const folder of [...folders, ...folders]) unlessGone(() => rmSync(folder, { recursive: true, force: true }));
});
// Deno's test runner emits no "exit", and runs no t.after inside a describe.
if (process.versions.deno) globalThis.addEventListener("unload", () => process.emit("exit", 0));
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** A new empty folder, removed when the test file ends. Its path is short enough for sockets. */
export function scratch() {
  folders.push(mkdtempSync(join(tmpdir(), "tssh-")));
  return folders.at(-1);
}

// The library, which tests call in this process, must keep out of the user's own cache too.
process.env.XDG_CACHE_HOME = scratch();

// It does not exist, but puttygen makes it when run as root.
const NO_HOME = join(scratch(), "no-home");

/** Without these, Deno looks for a newer release, and Bun reports a crash to its makers. */
export const OFFLINE_RUNTIME = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" };

/** An environment with none of the user's agent, display, askpass or cache in it. */
export function cleanEnv(extra = {}) {
  const { PATH, XDG_CACHE_HOME, TSSH_NO_FRONT_END } = process.env;
  const passed = { PATH, XDG_CACHE_HOME, ...(TSSH_NO_FRONT_END && { TSSH_NO_FRONT_END }) };
  if (process.versions.bun || process.versions.deno) Object.assign(passed, OFFLINE_RUNTIME);
  return { ...passed, SHELL: "/bin/sh", LANG: "C.UTF-8", HOME: NO_HOME, ...extra };
}

/**
 * Starts a program with no controlling terminal. `child.result` resolves to { code, signal, stdout, stderr } once it has
 * exited and its output has ended; `child.output` holds the text so far. Options are spawn's, and: `env` (added to
 * cleanEnv), `binary` (stdout as a Buffer), `collect: false` (the test reads stdout itself), `timeout` (0 for none).
 */
export function start(program, args, { env, binary = false, collect = true, timeout = 120_000, ...options } = {}) {
  const child = spawn(program, args, {
    detached: true,
    timeout,
    killSignal: "SIGKILL",
    ...options,
    env: cleanEnv(env),
  });
  running.add(child);
  child.on("exit", () => running.delete(child));
  child.stdin?.on("error", () => {});
  const chunks = { stdout: [], stderr: [] };
  if (collect) child.stdout?.on("data", (chunk) => chunks.stdout.push(chunk));
  child.stderr?.on("data", (chunk) => chunks.stderr.push(chunk));
  child.output = {
    get stdout() {
      return binary ? Buffer.concat(chunks.stdout) : Buffer.concat(chunks.stdout).toString();
    },
    get stderr() {
      return Buffer.concat(chunks.stderr).toString();
    },
  };
  child.result = once(child, "close").then(([code, signal]) => ({ code, signal, ...child.output }));
  return child;
}

/** Runs a program to its end, with `input` (or nothing) on its stdin. */
export function run(program, args, { input, ...options } = {}) {
  const child = start(program, args, options);
  child.stdin?.end(input);
  return child.result;
}

/** Like `run`, for set-up: a failure throws, and the result is the output. */
export async function mustRun(program, args, options) {
  const { code, stdout, stderr } = await run(program, args, options);
  if (code !== 0) throw new Error(`${program} ${args.join(" ")} exited ${code}: ${stderr}${stdout}`);
  return stdout;
}

export const tssh = (args, options) => run(TSSH, args, options);
export const startTssh = (args, options) => start(TSSH, args, options);
export const shell = (script, options) => run("bash", ["-c", script], options);

/** Ends a started program and waits for it to go. */
export async function stop(child, signal = "SIGTERM") {
  if (child.exitCode !== null || child.signalCode !== null) return;
  child.kill(signal);
  await once(child, "exit");
}

/** For a look at a process, or a signal to it, when it may have ended just now. */
export function unlessGone(look) {
  try {
    return look();
  } catch {
    return undefined;
  }
}

/** Polls until `condition` gives something truthy, and returns that. */
export async function waitFor(condition, what = String(condition), limitMs = 60_000) {
  const deadline = Date.now() + limitMs;
  for (;;) {
    const value = await condition();
    if (value) return value;
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${what}`);
    await sleep(20);
  }
}

/** Whether a process exists and has not yet died. */
export async function isRunning(pid) {
  const { stdout } = await run("ps", ["-o", "stat=", "-p", String(pid)]);
  return /^\s*[^Z\s]/.test(stdout);
}

/** A loopback port that is free now, from below the range that the system hands out by itself. */
export async function freePort() {
  for (;;) {
    const port = 10_000 + Math.floor(Math.random() * 10_000);
    const server = createServer().listen(port, "127.0.0.1");
    try {
      await once(server, "listening");
    } catch {
      continue;
    }
    await once(server.close(), "close");
    return port;
  }
}

/** Whether something listens at a loopback port or a socket's path. */
export function accepts(address) {
  return new Promise((resolve) => {
    const socket = typeof address === "number" ? connect(address, "127.0.0.1") : connect(address);
    socket.on("error", () => resolve(false)).on("connect", () => resolve(Boolean(socket.destroy())));
  });
}
