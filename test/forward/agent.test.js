import assert from "node:assert/strict";
import { after, test } from "node:test";
import { needs, openssh } from "../support/peers.js";
import { accepts, mustRun, start, stop, waitFor } from "../support/run.js";
import { makeKey, startSshd } from "../support/sshd.js";

const server = await startSshd();
after(() => server.stop());
const LIST = `${openssh("ssh-add")} -L`;

async function startAgent(t, name, addFlags = []) {
  const [socket, key] = [server.path(`${name}.sock`), server.path(name)];
  const agent = start(openssh("ssh-agent"), ["-D", "-a", socket]);
  t.after(() => stop(agent));
  await waitFor(() => accepts(socket));
  const line = await makeKey(key);
  const env = { SSH_AUTH_SOCK: socket };
  await mustRun(openssh("ssh-add"), [...addFlags, key], { env });
  return { socket, env, listing: `${line}\n` };
}

test("-A lends the agent to the server, and without it nothing is lent", async (t) => {
  const { env, listing } = await startAgent(t, "plain");
  assert.equal((await server.tssh(["-A", "server", `${LIST}; ${LIST}`], { env })).stdout, listing + listing);
  assert.equal((await server.tssh(["server", 'echo "[$SSH_AUTH_SOCK]"'], { env })).stdout, "[]\n");
});

test("ForwardAgent with a path lends that agent", async (t) => {
  const [usual, other] = [await startAgent(t, "usual"), await startAgent(t, "other")];
  const { stdout } = await server.tssh([`-oForwardAgent=${other.socket}`, "server", LIST], { env: usual.env });
  assert.equal(stdout, other.listing);
});

test("-A with a dead agent runs the command without one", async () => {
  const env = { SSH_AUTH_SOCK: server.path("no-agent") };
  const result = await server.tssh(["-A", "server", 'echo "[$SSH_AUTH_SOCK]"'], { env });
  assert.deepEqual(result, { code: 0, signal: null, stdout: "[]\n", stderr: "" });
});

test("the agent knows that it is forwarded, and hides a key that may go no further", needs("openssh10"), async (t) => {
  const host = `[127.0.0.1]:${server.port}`;
  const oneHop = ["-H", server.knownHosts, "-h", host];
  const near = await startAgent(t, "near", oneHop);
  const far = await startAgent(t, "far", [...oneHop, "-h", `${host}>${host}`]);
  assert.equal(await mustRun("sh", ["-c", LIST], { env: near.env }), near.listing);
  assert.match((await server.tssh(["-A", "server", LIST], { env: near.env })).stdout, /no identities/);
  assert.equal((await server.tssh(["-A", "server", LIST], { env: far.env })).stdout, far.listing);
});

test("ChannelTimeout knows the agent's channels as agent-connection", needs("nc:netcat-openbsd"), async (t) => {
  const { env } = await startAgent(t, "idle");
  const words = ["-A", "-oChannelTimeout=agent-connection=1", "server", 'nc -dU "$SSH_AUTH_SOCK"; echo closed'];
  assert.equal((await server.tssh(words, { env })).stdout, "closed\n");
});
