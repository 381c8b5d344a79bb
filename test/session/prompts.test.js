import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { test } from "node:test";
import { needs } from "../support/peers.js";
import { spawnPty } from "../support/pty.js";
import { TSSH, cleanEnv, run, waitFor } from "../support/run.js";
import { byte, fieldsOf, pack, startScriptedServer } from "../support/scripted-server.js";

const PASSWORD = "sésame 1";

/** Takes only PASSWORD, and sends back the first data of the session. */
async function passwordServer(t) {
  const server = await startScriptedServer(async (peer) => {
    await peer.greet();
    await peer.exchangeKeys();
    await peer.acceptService();
    for (;;) {
      const request = fieldsOf(await peer.receive(50));
      const [, , method] = [request.text(), request.text(), request.text()];
      if (method === "password" && !request.boolean() && request.text() === PASSWORD) break;
      peer.send(pack(byte(51), "password", false));
    }
    peer.send(byte(52));
    const session = await peer.acceptSession();
    if (session.command === "echo")
      peer.send(pack(byte(94), session.id, [fieldsOf(await peer.receive(94), 5).string()]));
    await peer.endSession(session, 0);
  });
  t.after(() => server.stop());
  const askpass = server.path("askpass");
  writeFileSync(askpass, `#!/bin/sh\necho "$1" >${server.path("asked")}\necho '${PASSWORD}'\n`, { mode: 0o700 });
  const onTerminal = (words, { env, ...options } = {}) =>
    spawnPty(t, TSSH, server.args(words), { env: cleanEnv({ SSH_ASKPASS: askpass, ...env }), ...options });
  return { ...server, askpass, onTerminal };
}

test("a password is read from the terminal, unseen, and stdin is left for the command", async (t) => {
  const server = await passwordServer(t);
  const pty = server.onTerminal(["server", "echo"], { stdio: ["pipe", "pty", "pty"] });
  pty.child.stdin.end("from stdin");
  await pty.waitFor("password: ");
  pty.type("wrong\n");
  await pty.waitFor("password: ");
  pty.type(`${PASSWORD}x\x7f\n`);
  const { code, output } = await pty.exited;
  assert.equal(code, 0);
  assert.match(output, /from stdin$/);
  assert.doesNotMatch(output, /wrong|same/);
  assert.ok(pty.has("echo"));
});

test("the answer to an unknown host key is shown as it is typed", async (t) => {
  const server = await passwordServer(t);
  const pty = server.onTerminal([`-oUserKnownHostsFile=${server.path("new")}`, "server", "true"]);
  await pty.waitFor("[fingerprint])? ");
  pty.type("yes\n");
  await pty.waitFor("yes\r\n");
  await pty.waitFor("password: ");
});

test("Ctrl-C at a prompt ends tssh by the signal, with echo back on", async (t) => {
  const pty = (await passwordServer(t)).onTerminal(["server", "true"]);
  await pty.waitFor("password: ");
  assert.ok(!pty.has("echo"));
  pty.type("\x03");
  assert.equal((await pty.exited).signal, "SIGINT");
  assert.ok(pty.has("echo"));
});

test("Ctrl-C works while the server is silent", async (t) => {
  const server = await startScriptedServer(() => undefined);
  t.after(() => server.stop());
  const pty = spawnPty(t, TSSH, server.args(["server"]), { env: cleanEnv() });
  await waitFor(() => server.peers.length > 0);
  pty.type("\x03");
  assert.equal((await pty.exited).signal, "SIGINT");
});

test("with no terminal, SSH_ASKPASS is asked only if there is a display or it is forced", async (t) => {
  const server = await passwordServer(t);
  const attempt = (env) =>
    server.tssh(["server", "true"], { input: PASSWORD, env: { SSH_ASKPASS: server.askpass, ...env } });
  assert.equal((await attempt({})).code, 255);
  assert.equal((await attempt({ DISPLAY: ":9", SSH_ASKPASS_REQUIRE: "never" })).code, 255);
  assert.ok(!existsSync(server.path("asked")));
  assert.equal((await attempt({ DISPLAY: ":9" })).code, 0);
  assert.equal((await attempt({ SSH_ASKPASS_REQUIRE: "force" })).code, 0);
  assert.equal(readFileSync(server.path("asked"), "utf8"), "tester@127.0.0.1's password: \n");
  const missing = await attempt({ SSH_ASKPASS_REQUIRE: "force", SSH_ASKPASS: server.path("absent") });
  assert.equal(missing.code, 255);
  assert.match(missing.stderr, /ssh_askpass: exec\(.*absent\): No such file or directory/);
});

test("on a terminal, SSH_ASKPASS is asked only if it is preferred", async (t) => {
  const server = await passwordServer(t);
  await server.onTerminal(["server", "true"], { env: { DISPLAY: ":9" } }).waitFor("password: ");
  const preferred = server.onTerminal(["server", "true"], { env: { DISPLAY: ":9", SSH_ASKPASS_REQUIRE: "prefer" } });
  assert.equal((await preferred.exited).code, 0);
});

test("sshpass answers the prompt, and notices a wrong password", needs("sshpass"), async (t) => {
  const server = await passwordServer(t);
  const attempt = (SSHPASS) => run("sshpass", ["-e", TSSH, ...server.args(["server", "true"])], { env: { SSHPASS } });
  assert.equal((await attempt(PASSWORD)).code, 0);
  assert.equal((await attempt("wrong")).code, 5);
});
