// -A and -X through a master: both ends must ask for it, and what is lent is the master's.
import assert from "node:assert/strict";
import { once } from "node:events";
import { after, test } from "node:test";
import { needs, openssh, which } from "../support/peers.js";
import { spawnPty } from "../support/pty.js";
import { TSSH, accepts, mustRun, run, stop, waitFor } from "../support/run.js";
import { makeKey, startSshd } from "../support/sshd.js";
import { PROGRAMS, during, socketPath, startMaster } from "./support.js";

const server = await startSshd({ config: "X11Forwarding yes\nX11DisplayOffset 800" });
after(() => server.stop());
const LIST = `test -z "$SSH_AUTH_SOCK" && echo none || ${openssh("ssh-add")} -L`;

async function startAgent(t) {
  const env = { SSH_AUTH_SOCK: socketPath() };
  during(t, openssh("ssh-agent"), ["-D", "-a", env.SSH_AUTH_SOCK]);
  await waitFor(() => accepts(env.SSH_AUTH_SOCK));
  const key = socketPath();
  const line = await makeKey(key);
  await mustRun(openssh("ssh-add"), [key], { env });
  return { env, listing: `${line}\n` };
}

for (const [masterName, clientName] of [
  ["ssh", "tssh"],
  ["tssh", "tssh"],
  ["tssh", "ssh"],
]) {
  const [master, client] = [PROGRAMS[masterName], PROGRAMS[clientName]];

  test(`${clientName} -A through ${masterName} gets the master's agent, if that lends it`, async (t) => {
    const { env, listing } = await startAgent(t);
    const lending = await startMaster(t, server, master, ["-A"], { env });
    // This comes first: once sshd has an agent socket for a connection, it shows it to every session.
    assert.equal(await mustRun(client, lending.args(["server", LIST]), { env }), "none\n");
    assert.equal(await mustRun(client, lending.args(["-A", "server", LIST]), { env }), listing);
    assert.equal(await mustRun(client, lending.args(["-A", "server", LIST])), listing);
    const keeping = await startMaster(t, server, master, [], { env });
    assert.equal(await mustRun(client, keeping.args(["-A", "server", LIST]), { env }), "none\n");
  });

  test(
    `${clientName} -X through ${masterName} reaches the master's display`,
    needs("Xvfb:xvfb", "xauth", "xdpyinfo:x11-utils"),
    async (t) => {
      const xvfb = during(t, "Xvfb", ["-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0", "321x123x8"]);
      const env = { DISPLAY: `:${Number(await once(xvfb.stdout, "data"))}`, XAUTHORITY: socketPath() };
      const { args } = await startMaster(t, server, master, ["-Y", `-oXAuthLocation=${which("xauth")}`], { env });
      assert.match(await mustRun(client, args(["-X", "server", "xdpyinfo"]), { env }), /321x123 pixels/);
      assert.equal(await mustRun(client, args(["server", 'echo "[$DISPLAY]"']), { env }), "[]\n");
    },
  );

  test(`${clientName} -A on a terminal through ${masterName} is resized, and restored when that dies`, async (t) => {
    const { env } = await startAgent(t);
    const { args, child } = await startMaster(t, server, master, ["-A"], { env });
    const command = "echo ready; until [ \"$(stty size)\" = '40 100' ]; do sleep 0.1; done; echo resized; cat";
    const pty = spawnPty(t, client, args(["-At", "server", command]), { env: { ...env, PATH: process.env.PATH } });
    await pty.waitFor("ready");
    await waitFor(() => !pty.has("icanon"));
    pty.resize(40, 100);
    await pty.waitFor("resized");
    await stop(child, "SIGKILL");
    assert.deepEqual([(await pty.exited).code, pty.has("icanon")], [255, true]);
  });
}

test("tssh -A through a master keeps input, output and status", async (t) => {
  const { env } = await startAgent(t);
  const { args } = await startMaster(t, server, TSSH, ["-A"], { env });
  const result = await run(TSSH, args(["-A", "server", "cat; echo err >&2; exit 9"]), { env, input: "in" });
  assert.deepEqual(result, { code: 9, signal: null, stdout: "in", stderr: "err\n" });
});
