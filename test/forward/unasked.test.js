import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { scratch } from "../support/run.js";
import { byte, fieldsOf, pack, startScriptedServer } from "../support/scripted-server.js";
import { serve } from "./support.js";

const [GLOBAL_REQUEST, REQUEST_SUCCESS, REQUEST_FAILURE] = [80, 81, 82];
const [OPEN, CONFIRMATION, FAILURE] = [90, 91, 92];
const LISTEN_PORT = 4000;

const AGENT = ["auth-agent@openssh.com"];
const X11 = ["x11", "127.0.0.1", 5000];
const forwarded = (host, port) => ["forwarded-tcpip", host, port, "127.0.0.1", 5000];

/** A local service that counts who reaches it. */
async function watched(t, address) {
  const target = { reached: 0 };
  target.address = await serve(t, (socket) => socket.end(String(++target.reached)), address);
  return target;
}

/** Has a server try to open each channel during a session. `grantsForward` answers the client's -R, if it has one. */
async function tryChannels(t, opens, flags, { env, grantsForward } = {}) {
  const granted = [];
  const server = await startScriptedServer(async (peer) => {
    await peer.login();
    if (grantsForward !== undefined) {
      assert.equal(fieldsOf(await peer.receive(GLOBAL_REQUEST)).text(), "tcpip-forward");
      peer.send(byte(grantsForward ? REQUEST_SUCCESS : REQUEST_FAILURE));
    }
    const session = await peer.acceptSession();
    for (const [index, [type, ...fields]] of opens.entries()) {
      peer.send(pack(byte(OPEN), type, 100 + index, 65536, 32768, ...fields));
      const answer = await peer.receive(CONFIRMATION, FAILURE);
      granted.push(answer[0] === CONFIRMATION);
      if (answer[0] === CONFIRMATION) peer.send(pack(byte(97), answer.readUInt32BE(5)));
    }
    await peer.endSession(session, 7);
  });
  t.after(() => server.stop());
  const { code, stderr } = await server.tssh([...flags, "server", "true"], { env });
  assert.equal(code, 7, stderr);
  return { granted, stderr };
}

test("a server gets no agent, display, port or socket that was not offered", async (t) => {
  const [port, socket] = [await watched(t), await watched(t, join(scratch(), "socket"))];
  const opens = [
    AGENT,
    X11,
    forwarded("127.0.0.1", port.address),
    ["forwarded-streamlocal@openssh.com", socket.address, ""],
    ["direct-tcpip", "127.0.0.1", port.address, "127.0.0.1", 5000],
    ["direct-streamlocal@openssh.com", socket.address, "", 0],
    ["session"],
    ["tun@openssh.com", 1, 0],
  ];
  const env = { SSH_AUTH_SOCK: socket.address, DISPLAY: `127.0.0.1:${port.address - 6000}` };
  const { granted, stderr } = await tryChannels(t, opens, ["-oIdentityAgent=none"], { env });
  assert.deepEqual(granted, Array(opens.length).fill(false));
  assert.deepEqual([port.reached, socket.reached], [0, 0]);
  assert.match(stderr, /Warning: ssh server tried agent forwarding\.[^]*Warning: ssh server tried X11 forwarding\./);
});

test("-R opens that one address to the server, and no other", async (t) => {
  const [target, other] = [await watched(t), await watched(t)];
  const opens = [
    forwarded("localhost", other.address),
    forwarded("localhost", 0),
    forwarded("elsewhere", LISTEN_PORT),
    AGENT,
    forwarded("localhost", LISTEN_PORT),
  ];
  const flags = ["-R", `${LISTEN_PORT}:127.0.0.1:${target.address}`];
  const { granted, stderr } = await tryChannels(t, opens, flags, { grantsForward: true });
  assert.deepEqual(granted, [false, false, false, false, true]);
  assert.equal(other.reached, 0);
  assert.match(stderr, RegExp(`WARNING: Server requests forwarding for unknown listen_port ${other.address}`));
});

test("a server that refused a forward cannot use it after all", async (t) => {
  const target = await watched(t);
  const flags = ["-R", `${LISTEN_PORT}:127.0.0.1:${target.address}`];
  const { granted } = await tryChannels(t, [forwarded("localhost", LISTEN_PORT)], flags, { grantsForward: false });
  assert.deepEqual([granted, target.reached], [[false], 0]);
});
