// What a real server will not do, or will not show.
import assert from "node:assert/strict";
import { test } from "node:test";
import { spawnPty } from "../support/pty.js";
import { TSSH, cleanEnv, shell, waitFor } from "../support/run.js";
import { byte, fieldsOf, pack, startScriptedServer } from "../support/scripted-server.js";

const [DATA, EOF, REQUEST, SUCCESS, FAILURE, PING] = [94, 96, 98, 99, 100, 192];
const exited = (id, status) => pack(byte(REQUEST), id, "exit-status", false, status);

async function serve(t, script, options) {
  const server = await startScriptedServer(
    async (peer) => {
      await peer.login();
      await script(peer);
    },
    { clientConfig: "WarnWeakCrypto no", ...options },
  );
  t.after(() => server.stop());
  return server;
}

/** Confirms the channel, and answers no request until the last has come. */
async function acceptHoldingReplies(peer, answer) {
  const open = fieldsOf(await peer.receive(90));
  const id = (open.text(), open.uint32());
  peer.send(pack(byte(91), id, 0, 2 ** 20, 32768));
  const names = [];
  while (!["shell", "exec"].includes(names.at(-1))) names.push(fieldsOf(await peer.receive(REQUEST), 5).text());
  peer.socket.cork();
  setImmediate(() => peer.socket.uncork());
  for (const name of names) if (name !== "env") peer.send(pack(byte(answer(name) ? SUCCESS : FAILURE), id));
  return { id, names };
}

const onTerminal = (t, server, words) => spawnPty(t, TSSH, server.args(words), { env: cleanEnv() });

test("requests go out without waiting for one another", async (t) => {
  const server = await serve(t, async (peer) => {
    const session = await acceptHoldingReplies(peer, () => true);
    assert.deepEqual(session.names, ["pty-req", "env", "exec"]);
    await peer.endSession(session, 5);
  });
  assert.equal((await server.tssh(["-tt", "-oSetEnv=A=b", "server", "x"])).code, 5);
});

test("a transfer that is cut never exits 0, even after a status of 0", async (t) => {
  const server = await serve(t, async (peer) => {
    const { id } = await peer.acceptSession();
    peer.send(exited(id, 0));
    peer.send(pack(byte(DATA), id, "half"));
    peer.cut();
  });
  const { code, stdout, stderr } = await server.tssh(["server", "x"]);
  assert.deepEqual({ code, stdout }, { code: 255, stdout: "half" });
  assert.match(stderr, /^[^\n]*closed[^\n]*\n$/);
});

test("a link that is lost after the last byte and the status costs nothing", async (t) => {
  const server = await serve(t, async (peer) => {
    const { id } = await peer.acceptSession();
    peer.send(pack(byte(EOF), id));
    peer.send(exited(id, 3));
    peer.cut();
  });
  assert.equal((await server.startTssh(["server", "x"]).result).code, 3);
});

test("a status of 256 is not cut down to success", async (t) => {
  const server = await serve(t, async (peer) => peer.endSession(await peer.acceptSession(), 256));
  assert.equal((await server.tssh(["server", "x"])).code, 255);
});

test("a refused command is reported", async (t) => {
  const server = await serve(t, (peer) => acceptHoldingReplies(peer, () => false));
  const { code, stderr } = await server.tssh(["server", "x"]);
  assert.deepEqual({ code, stderr: stderr.trim() }, { code: 255, stderr: "exec request failed on channel 0" });
});

test("a refusal counts even if the end of the session comes in the same read", async (t) => {
  const server = await serve(t, async (peer) => {
    const session = await acceptHoldingReplies(peer, (name) => name !== "pty-req");
    peer.send(pack(byte(DATA), session.id, "ran"));
    await peer.endSession(session, 0);
  });
  const { code, stdout, stderr } = await server.tssh(["-tt", "server", "x"]);
  assert.deepEqual({ code, stdout }, { code: 255, stdout: "" });
  assert.match(stderr, /PTY allocation request failed on channel 0/);
});

test("a refused pty is fatal after -t; otherwise the shell runs with the terminal restored", async (t) => {
  const server = await serve(t, async (peer) => {
    const session = await acceptHoldingReplies(peer, (name) => name !== "pty-req");
    await peer.receive(DATA);
    await peer.endSession(session, 4);
  });
  const asked = await onTerminal(t, server, ["-t", "server"]).exited;
  assert.equal(asked.code, 255);
  assert.match(asked.output, /PTY allocation request failed on channel 0/);
  const pty = onTerminal(t, server, ["server"]);
  await pty.waitFor("PTY allocation request failed on channel 0");
  assert.ok(pty.has("icanon"));
  pty.type("line\n");
  assert.equal((await pty.exited).code, 4);
});

test("a lost link restores the terminal", async (t) => {
  const server = await serve(t, async (peer) => {
    await peer.acceptSession();
    peer.reset();
  });
  const pty = onTerminal(t, server, ["server"]);
  assert.equal((await pty.exited).code, 255);
  assert.ok(pty.has("icanon") && pty.has("echo"));
});

test("~. works when the server takes no more input", async (t) => {
  const server = await serve(t, async (peer) => {
    const { id } = await peer.acceptSession({ window: 0 });
    peer.send(pack(byte(DATA), id, "ready"));
    peer.socket.pause();
  });
  const pty = onTerminal(t, server, ["-oObscureKeystrokeTiming=no", "server"]);
  await pty.waitFor("ready");
  pty.type("stuck\r~#");
  await pty.waitFor("client-session");
  pty.type("~.");
  assert.equal((await pty.exited).code, 255);
  server.peers[0].socket.resume();
});

test("a reader that leaves ends the session, even if the server takes no notice", async (t) => {
  const server = await serve(t, async (peer) => {
    const { id } = await peer.acceptSession();
    const timer = setInterval(() => peer.send(pack(byte(DATA), id, "y\n")), 10);
    void peer.closed.then(() => clearInterval(timer));
    assert.equal(fieldsOf(await peer.receive(REQUEST), 5).text(), "eow@openssh.com");
    peer.send(pack(byte(FAILURE), id));
  });
  assert.equal((await shell(`${TSSH} -F ${server.config} server yes | head -1`)).stdout, "y\n");
});

for (const obscured of [true, false]) {
  test(`a keystroke is ${obscured ? "followed by chaff of its size, by default" : "alone, when asked"}`, async (t) => {
    const script = async (peer) => {
      const { id } = await peer.acceptSession();
      peer.send(pack(byte(DATA), id, "ready"));
      await peer.drain();
    };
    const server = await serve(t, script, { extensions: { "ping@openssh.com": "0" } });
    const pty = onTerminal(t, server, [...(obscured ? [] : ["-oObscureKeystrokeTiming=no"]), "server"]);
    await pty.waitFor("ready");
    const sent = (type) => server.peers[0].received.filter((payload) => payload[0] === type);
    assert.equal(sent(PING).length, 0);
    for (let count = 1; count <= 5; count++) {
      pty.type("k");
      await waitFor(() => sent(DATA).length === count);
    }
    if (!obscured) return assert.equal(sent(PING).length, 0);
    await waitFor(() => sent(PING).length >= 3);
    assert.equal(sent(PING)[0].length, sent(DATA)[0].length);
  });
}
