import assert from "node:assert/strict";
import { test } from "node:test";
import { TSSH, start } from "../support/run.js";
import { startScriptedServer } from "../support/scripted-server.js";

/** All writable memory, Node's own and its threads' stacks included. Node 24 also sets 512 MiB aside for code. */
const MEMORY_CAP_KIB = (process.version.startsWith("v20.") ? 400 : 912) * 1024;

/** Runs a command on a scripted server, under a cap on memory and time, with stdin open. Options are the server's, and `args`. */
export async function runCapped(t, script, { args = [], ...options } = {}) {
  const server = await startScriptedServer(script, options);
  t.after(server.stop);
  const command = [TSSH, ...server.args([...args, "server", "command"])];
  const result = await start("sh", ["-c", `ulimit -d ${MEMORY_CAP_KIB}; exec "$@"`, "sh", ...command]).result;
  return { ...result, peer: server.peers[0] };
}

/** A test that the script's fault ends tssh with status 255 and one line, which matches `expected`. */
export function fault(name, expected, script, { check, ...options } = {}) {
  test(name, async (t) => {
    const result = await runCapped(t, script, options);
    assert.match(result.stderr, expected);
    assert.match(result.stderr, /^[^\x00-\x1f]+\r?\n$/);
    assert.equal(result.code, 255);
    await check?.(result);
  });
}

/** Nothing that names the user has been sent. */
export async function noLoginSent({ peer }) {
  await peer.drain();
  assert.deepEqual(
    peer.received.filter(([type]) => type === 5 || type >= 50),
    [],
  );
}
