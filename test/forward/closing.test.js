// The end of a forwarded connection.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { scratch, waitFor } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { dial, readAll, serve, startForwarding } from "./support.js";

const server = await startSshd();
after(() => server.stop());

test("a slow reader gets all of its answer, though the server and the session have finished", async (t) => {
  const answer = randomBytes(1_000_000);
  let sent = false;
  const port = await serve(t, (socket) => socket.resume().end(answer, () => (sent = true)));
  const path = join(scratch(), "near");
  const client = await startForwarding(t, server, ["-L", `${path}:127.0.0.1:${port}`]);
  const reader = (await dial(path)).end("request");
  await waitFor(() => sent);
  client.stdin.end();
  await Promise.race([client.result, sleep(1500)]);
  assert.equal((await readAll(reader)).length, answer.length);
  assert.equal((await client.result).code, 0);
});
