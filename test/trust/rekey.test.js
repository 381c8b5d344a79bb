import assert from "node:assert/strict";
import { appendFileSync } from "node:fs";
import { test } from "node:test";
import { byte, makeHostKey, pack, startScriptedServer } from "../support/scripted-server.js";

/** Rekeys with `hostKey` before it answers the request for a session. Every key is in known_hosts. */
async function rekeyingWith(t, pickKey) {
  const another = makeHostKey();
  const server = await startScriptedServer(async (peer) => {
    await peer.login();
    const session = await peer.acceptSession();
    await peer.exchangeKeys({ hostKey: pickKey(server.hostKey, another) });
    peer.send(pack(byte(94), session.id, "after the rekey"));
    await peer.endSession(session, 0);
  });
  t.after(() => server.stop());
  appendFileSync(server.knownHosts, `[127.0.0.1]:${server.port} ssh-ed25519 ${another.blob.toString("base64")}\n`);
  return server.tssh(["-oStrictHostKeyChecking=no", "server", "true"]);
}

test("a rekey with the same host key goes unnoticed", async (t) => {
  const { code, stdout, stderr } = await rekeyingWith(t, (first) => first);
  assert.deepEqual([code, stdout, stderr], [0, "after the rekey", ""]);
});

test("a different host key at a rekey ends the connection, even a known one", async (t) => {
  const { code, stdout, stderr } = await rekeyingWith(t, (_, another) => another);
  assert.deepEqual([code, stdout], [255, ""]);
  assert.match(stderr, /changed during a rekey/);
});
