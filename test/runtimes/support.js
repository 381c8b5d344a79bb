// Bun and Deno, which have their own implementations of Node's modules.
import assert from "node:assert/strict";
import { chmodSync, readdirSync } from "node:fs";
import { test } from "node:test";
import { PEERS_ENV, needs, unpackedRuntime } from "../support/peers.js";
import { OFFLINE_RUNTIME, ROOT, run, scratch } from "../support/run.js";

/** For each, the words that run a program and a test file, and the count of passes in what the latter prints. */
export const RUNTIMES = {
  bun: { run: ["--no-install"], test: ["test", "--timeout=120000"], passed: /^ *(\d+) pass$/m },
  deno: { run: ["run", "-A"], test: ["test", "-A", "--no-check", "--no-lock"], passed: /^ok \| (\d+) passed/m },
};

export const RUNTIME_ENV = { ...OFFLINE_RUNTIME, NO_COLOR: "1" };

/** These test Node's tools, or the source, and not the library at work. */
const FOR_NODE_ONLY = /\/(bundling|quoting|readiness|releases|types)\.test/;

/** Runs each of the library's own test files under the runtime. */
export function testLibraryUnder(name) {
  const inFolder = (folder) => readdirSync(`${ROOT}/test/${folder}`).map((file) => `./test/${folder}/${file}`);
  const files = [...inFolder("library"), ...inFolder("netssh"), "./test/sftp/library.test.js"];
  const { test: words, passed } = RUNTIMES[name];
  const env = { ...RUNTIME_ENV, ...PEERS_ENV, DENO_DIR: scratch() };
  for (const file of files.filter((file) => file.endsWith(".test.js") && !FOR_NODE_ONLY.test(file))) {
    test(`${file} passes under ${name}`, needs(name), async () => {
      const TMPDIR = scratch();
      // Some of the tests' servers run as another user.
      chmodSync(TMPDIR, 0o1777);
      const options = { cwd: ROOT, env: { ...env, TMPDIR }, timeout: 300_000, killSignal: "SIGTERM" };
      const { code, stdout, stderr } = await run(unpackedRuntime(name), [...words, file], options);
      assert.ok(code === 0 && Number(passed.exec(stdout + stderr)?.[1]) > 0, stdout + stderr);
      assert.deepEqual(
        readdirSync(TMPDIR).filter((entry) => entry.startsWith("tssh-")),
        [],
        "It did not clean up",
      );
    });
  }
}
