import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { createServer } from "node:net";
import { test } from "node:test";
import { spawnPty } from "../support/pty.js";
import { TSSH, cleanEnv } from "../support/run.js";
import { makeKey } from "../support/sshd.js";
import { setUp } from "./support.js";

const CONFIG = `Host web
  HostName 127.0.0.1
  User deploy
  IdentityFile DIR/key
  IdentityFile DIR/absent
  ProxyJump inner
Host inner
  ProxyJump bob@outer:2200
Host outer
  ProxyCommand touch DIR/ran %h %p
Host *
  User me
  Port 23
  ControlPath DIR/%n.sock
`;

test("each setting comes with its line or flag, and with what it beat", async () => {
  const site = setUp(CONFIG);
  await makeKey(site.path("key"));
  const { code, stdout } = await site.tssh("--explain", "web", "-p", "99");
  assert.equal(code, 0);
  assert.match(stdout, /User deploy +DIR\/config:3\n +beats User me +DIR\/config:12\n/);
  assert.match(stdout, /Port 99 +command line: -p 99\n +beats Port 23 +DIR\/config:13\n/);
  assert.match(
    stdout,
    /DIR\/web.sock \(not there now[^]*bob@outer:2200[^]*touch DIR\/ran outer 2200[^]*me@inner:23[^]*deploy@127/,
  );
  assert.match(stdout, /tried\n +DIR\/key ED25519 SHA256:\S+ explicit\n$/);
  assert.doesNotMatch(stdout, /Compression|\x1b/);
  assert.equal(existsSync(site.path("ran")), false);
});

test("--json tells the same", async () => {
  const site = setUp(CONFIG);
  await makeKey(site.path("key"));
  const { settings, route, keys, hostname } = JSON.parse((await site.tssh("--explain", "--json", "al@web")).stdout);
  const user = settings.find(({ keyword }) => keyword === "User");
  assert.deepEqual(
    [user.values, user.origins[0].source, user.beaten.map(({ line }) => line)],
    [["al"], "al@web", [3, 12]],
  );
  assert.deepEqual([hostname, route.jumps.map(({ host }) => host)], ["127.0.0.1", ["outer", "inner"]]);
  assert.deepEqual(
    keys.map(({ name }) => name),
    ["DIR/key"],
  );
});

test("it connects to neither the host nor the control socket", async (t) => {
  const site = setUp("Host *\n  ControlPath DIR/master\n  IdentityFile none\n");
  let connections = 0;
  const servers = [[0, "127.0.0.1"], [site.path("master")]].map((address) =>
    createServer((socket) => socket.destroy(void connections++)).listen(...address),
  );
  t.after(() => servers.forEach((server) => server.close()));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const { stdout } = await site.tssh("--explain", "127.0.0.1", "-p", String(servers[0].address().port));
  assert.match(stdout, /DIR\/master \(present/);
  assert.equal(connections, 0);
});

test("a jump loop is an error, after the settings that make it", async () => {
  const { code, stdout, stderr } = await setUp(
    "Host a\n ProxyJump b\nHost b\n ProxyJump a\nHost *\n IdentityFile none\n",
  ).tssh("--explain", "a");
  assert.equal(code, 255);
  assert.match(stdout, /ProxyJump b +DIR\/config:2/);
  assert.match(stderr, /a -> b -> a/);
});

test("a terminal gets colour unless NO_COLOR is set, and never the config's own controls", async (t) => {
  const { config } = setUp("Tag \x1b]0;x\x07\nIdentityFile none\n");
  const shown = async (env) =>
    (await spawnPty(t, TSSH, ["-F", config, "--explain", "a"], { env: cleanEnv(env) }).exited).output;
  const coloured = await shown({});
  assert.match(coloured, /\x1b\[36mTag/);
  assert.doesNotMatch(coloured, /\x1b]|\x07/);
  assert.doesNotMatch(await shown({ NO_COLOR: "1" }), /\x1b/);
});
