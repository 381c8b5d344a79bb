// A transport of the test's own stands for the server.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { connectTransport } from "tssh";
import { byte, fieldsOf, pack } from "../support/scripted-server.js";

const [OPEN, CONFIRMATION, WINDOW_ADJUST, DATA] = [90, 91, 93, 94];
/** Long enough that a busy machine does not make a channel with steady progress look idle. */
const IDLE_MS = 1500;

/** A stream to a peer that confirms it with this window, and then does only what the test says. */
async function openWithWindow(t, window) {
  let receiver, id;
  const client = connectTransport({
    listen: (given) => (receiver = given),
    send(payload) {
      if (payload[0] !== OPEN) return true;
      const fields = fieldsOf(payload);
      id = (fields.text(), fields.uint32());
      void nextTurn().then(() => receiver.packet(pack(byte(CONFIRMATION), id, 0, window, 32768)));
      return true;
    },
    close() {},
  });
  t.after(() => client.close());
  const stream = await client.openStream({ port: 1 });
  const failure = new Promise((resolve) => stream.on("error", resolve));
  return { stream, failure, fromPeer: (type, ...fields) => receiver.packet(pack(byte(type), id, ...fields)) };
}

/** Repeats `action` for twice the idle time, or until the stream fails. */
async function keepUp(stream, action) {
  for (let step = 0; step < 30 && !stream.destroyed; step++) {
    action();
    await new Promise((resolve) => setTimeout(resolve, IDLE_MS / 15));
  }
}

test("what counts as progress", { concurrency: true }, async (t) => {
  const survives = (name, act) =>
    t.test(name, async (t) => {
      const peer = await openWithWindow(t, 0);
      peer.stream.setIdleTimeout(IDLE_MS).resume().write(Buffer.alloc(1000));
      await keepUp(peer.stream, () => act(peer));
      assert.equal(peer.stream.errored, null);
      assert.equal((await peer.failure).code, "ETIMEDOUT");
    });
  const timesOut = (name, window) =>
    t.test(name, async (t) => {
      const { stream } = await openWithWindow(t, window);
      await keepUp(stream.setIdleTimeout(IDLE_MS), () => stream.write("x"));
      assert.equal(stream.errored?.code, "ETIMEDOUT");
    });
  await Promise.all([
    survives("data received does", ({ fromPeer }) => fromPeer(DATA, "x")),
    survives("the peer's window opening does", ({ fromPeer }) => fromPeer(WINDOW_ADJUST, 1)),
    survives("each call starts afresh", ({ stream }) => stream.setIdleTimeout(IDLE_MS)),
    timesOut("a write that waits for the window does not", 0),
    timesOut("nor does one that has left but was never taken", 1 << 20),
  ]);
});

test("an idle timeout that is no time is refused", async (t) => {
  const { stream } = await openWithWindow(t, 0);
  for (const bad of [-1, NaN, "5s", undefined]) assert.throws(() => stream.setIdleTimeout(bad), { code: "EUSAGE" });
});
