// Counts round trips with no clock. The server speaks only when it has heard all that could have been sent by then, so
// a client that waits for an answer where it need not is left waiting, and the test fails.
import assert from "node:assert/strict";
import { test } from "node:test";
import { byte, fieldsOf, pack, startScriptedServer } from "../support/scripted-server.js";
import { makeKey } from "../support/sshd.js";

const OPENSSH = { version: "SSH-2.0-OpenSSH_10.0", extensions: { "server-sig-algs": "ssh-ed25519" } };
const IGNORE = 2;

test("a command on OpenSSH takes five round trips after TCP's own", async (t) => {
  const flights = [];
  const server = await startScriptedServer(async (peer) => {
    /** Notes what the client has sent since the server last spoke. */
    const speak = () => {
      const types = peer.received.splice(0).map(([type]) => type);
      flights.push(types.filter((type) => type !== IGNORE));
    };
    await peer.greet();
    speak();
    peer.tamper = (payload) => {
      if (payload[0] !== 31) return [payload];
      speak();
      // Like sshd, it sends its extensions together with its new keys. Without them nothing is signed ahead.
      peer.socket.cork();
      setImmediate(() => peer.socket.uncork());
      return [payload];
    };
    await peer.exchangeKeys();

    await peer.receive(50);
    await peer.receive(50);
    speak();
    for (const payload of [pack(byte(6), "ssh-userauth"), pack(byte(51), "publickey", false), byte(52)])
      peer.send(payload);

    const open = fieldsOf(await peer.receive(90));
    const [, id] = [open.text(), open.uint32()];
    speak();
    peer.send(pack(byte(91), id, 0, 2 ** 21, 32768));

    await peer.receive(96);
    speak();
    peer.send(pack(byte(99), id));
    await peer.endSession({ id }, 7);
  }, OPENSSH);
  t.after(() => server.stop());
  await makeKey(server.path("id"));

  const words = ["-n", "-i", server.path("id"), "-oSetEnv=A=1 B=2", "server", "command"];
  assert.equal((await server.tssh(words, { timeout: 30_000 })).code, 7);
  assert.deepEqual(flights, [
    [], // The greeting.
    [20, 30], // The proposal and the key share.
    [21, 5, 50, 50], // New keys, the service, "none" and a signed login.
    [90], // The channel.
    [98, 98, 98, 96], // Two variables, the command and the end of its input.
  ]);
});
