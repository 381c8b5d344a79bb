// Counts the times that a call waits for the server, on a link that holds replies until the client has fallen silent.
import assert from "node:assert/strict";
import * as fs from "node:fs";
import { connect as connectTcp } from "node:net";
import { Duplex } from "node:stream";
import { after, test } from "node:test";
import { connect } from "tssh";
import { scratch } from "../support/run.js";
import { startSshd } from "../support/sshd.js";

const server = await startSshd();
after(() => server.stop());

const SILENCE_MS = 100;

function lockstepLink() {
  const socket = connectTcp({ host: "127.0.0.1", port: server.port, noDelay: true });
  const held = [];
  let timer;
  const awaitSilence = () => {
    clearTimeout(timer);
    timer = setTimeout(() => {
      if (held.length === 0) return;
      link.flights++;
      link.push(Buffer.concat(held.splice(0)));
    }, SILENCE_MS);
  };
  const link = new Duplex({
    read() {},
    write: (chunk, _, done) => (awaitSilence(), socket.write(chunk, done)),
    destroy: (error, done) => (clearTimeout(timer), socket.destroy(), done(error)),
  });
  socket.on("data", (chunk) => (held.push(chunk), awaitSilence()));
  socket.on("error", () => {}).on("close", () => link.destroy());
  return Object.assign(link, { flights: 0 });
}

test("a second small upload takes four round trips, to a new name, over a file or into a folder", async (t) => {
  const via = lockstepLink();
  const client = await connect("server", { configFile: server.config, via });
  t.after(() => client.close());
  const source = `${scratch()}/file`;
  fs.writeFileSync(source, "contents");
  await client.upload(source, scratch());
  const targets = {
    "a new name": (dir) => `${dir}/file`,
    "a file": (dir) => (fs.writeFileSync(`${dir}/file`, "old"), `${dir}/file`),
    "a folder": (dir) => dir,
  };
  for (const [what, targetIn] of Object.entries(targets)) {
    // A busy machine can split a flight in two, but never join two, so the lowest count is the true one.
    let fewest = Infinity;
    for (let tries = 0; tries < 5 && fewest > 4; tries++) {
      const dir = scratch();
      via.flights = 0;
      await client.upload(source, targetIn(dir));
      fewest = Math.min(fewest, via.flights);
      assert.equal(fs.readFileSync(`${dir}/file`, "utf8"), "contents");
    }
    assert.equal(fewest, 4, what);
  }
});
