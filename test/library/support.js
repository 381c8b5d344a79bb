// Programs that use the built package, as a project that depends on it would.
import assert from "node:assert/strict";
import { mkdirSync, readFileSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { accepts, mustRun, ROOT, run, scratch, stop, waitFor } from "../support/run.js";

/** The words that make the runtime of these tests run a file. test/runtimes runs them under Bun and Deno too. */
export const RUN = process.versions.deno ? ["run", "-A"] : process.versions.bun ? ["--no-install"] : [];

/** A new folder in which "tssh" can be imported. */
export function project() {
  const dir = scratch();
  mkdirSync(join(dir, "node_modules"));
  symlinkSync(ROOT, join(dir, "node_modules/tssh"));
  writeFileSync(join(dir, "package.json"), '{ "dependencies": { "tssh": "*" } }');
  return dir;
}

/** Runs a program, which must exit by itself, and with nothing on stderr. Resolves to its output. */
export async function runProgram(source, { dir = project(), name = "main.mjs", ...options } = {}) {
  writeFileSync(join(dir, name), source);
  const { code, signal, stdout, stderr } = await run(process.execPath, [...RUN, name], { cwd: dir, ...options });
  assert.deepEqual({ code, signal, stderr }, { code: 0, signal: null, stderr: "" }, stdout + stderr);
  return stdout;
}

/** Starts a master of either program (`start` is server.startSsh or server.startTssh) for the length of a test. */
export async function startMaster(t, start, path = join(scratch(), "control")) {
  const master = start(["-M", "-N", "-S", path, "server"], { timeout: 0 });
  t.after(() => stop(master));
  await waitFor(() => accepts(path), "the master");
  return Object.assign(master, { path });
}

/** A key and a self-signed certificate for "localhost". */
export async function makeCertificate(dir = scratch()) {
  const words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -days 2";
  const names = ["subjectAltName=DNS:localhost", "basicConstraints=CA:FALSE"].flatMap((line) => ["-addext", line]);
  await mustRun("openssl", [...words.split(" "), "-subj", "/CN=localhost", ...names], { cwd: dir });
  return { key: readFileSync(join(dir, "key.pem")), cert: readFileSync(join(dir, "cert.pem")) };
}

function heldResources() {
  const timers = process.getActiveResourcesInfo().filter((kind) => kind === "Timeout").length;
  return { descriptors: readdirSync("/dev/fd").length, timers };
}

/** Fails if `cycle`, run many times, leaves this process with more descriptors or timers than its first run did. */
export async function assertNoLeak(times, cycle) {
  await cycle();
  await nextTurn();
  const before = heldResources();
  for (let done = 0; done < times; done++) await cycle();
  const isBack = () => Object.entries(heldResources()).every(([kind, count]) => count <= before[kind]);
  await waitFor(isBack).catch(() => assert.deepEqual(heldResources(), before));
}
