import assert from "node:assert/strict";
import {
  chmodSync,
  symlinkSync,
  cpSync,
  readFileSync,
  readdirSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { spawnPty } from "../support/pty.js";
import { ROOT, cleanEnv, run, scratch } from "../support/run.js";
import { startSshd } from "../support/sshd.js";

function copyOfBuild() {
  const root = scratch();
  cpSync(join(ROOT, "dist"), join(root, "dist"), { recursive: true });
  const dist = join(root, "dist/cli");
  const caches = () =>
    readdirSync(dist)
      .filter((name) => name.includes(".cache"))
      .map((name) => join(dist, name));
  const version = async (options) => {
    const { code, stderr } = await run(join(root, "dist/tssh.cjs"), ["-V"], options);
    assert.equal(code, 0);
    return stderr;
  };
  return { root, dist, caches, version };
}

for (const [state, spoil] of [
  ["missing", (path) => rmSync(path)],
  ["empty", (path) => truncateSync(path)],
  ["cut short", (path) => truncateSync(path, statSync(path).size - 1000)],
  ["overwritten", (path) => writeFileSync(path, Buffer.alloc(statSync(path).size, 0xa5))],
]) {
  test(`a code cache that is ${state} is made anew`, async () => {
    const { caches, version } = copyOfBuild();
    const usual = await version();
    caches().forEach(spoil);
    assert.equal(await version(), usual);
    assert.ok(caches().some((path) => readFileSync(path)[0] === 15));
    assert.equal(await version(), usual);
  });
}

test("a changed bundle of the same length is not run from the old cache", async () => {
  const { dist, version } = copyOfBuild();
  assert.match(await version(), /tssh/);
  const bundle = join(
    dist,
    readdirSync(dist).find((name) => /^about-.*\.cjs$/.test(name)),
  );
  writeFileSync(bundle, readFileSync(bundle, "utf8").replaceAll("tssh_", "TSSH_").replaceAll("tssh ", "TSSH "));
  assert.match(await version(), /TSSH/);
});

test("a read-only installation with no cache works", async () => {
  const { root, dist, caches, version } = copyOfBuild();
  caches().forEach((path) => rmSync(path));
  chmodSync(root, 0o755);
  chmodSync(dist, 0o555);
  try {
    assert.match(await version(process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {}), /tssh/);
    assert.deepEqual(caches(), []);
  } finally {
    chmodSync(dist, 0o755);
  }
});

test("a long run outlives an upgrade that takes its files away", async (t) => {
  const server = await startSshd();
  t.after(() => server.stop());
  const { root, dist } = copyOfBuild();
  symlinkSync(join(ROOT, "node_modules"), join(root, "node_modules"));
  const words = ["-tt", "-oEnableEscapeCommandline=yes", "server", "echo ready; exec cat"];
  const pty = spawnPty(t, join(root, "dist/tssh.cjs"), server.args(words), { env: cleanEnv() });
  await pty.waitFor("ready");
  await sleep(3000);
  rmSync(dist, { recursive: true });
  pty.type("~C");
  await pty.waitFor("ssh> ");
});
