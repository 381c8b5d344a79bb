// The connect mode on a connection of its own, and the process around it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { after, test } from "node:test";
import { dial, echo, readAll, serve } from "../forward/support.js";
import { needs } from "../support/peers.js";
import { TSSH, freePort, shell, stop, tssh, waitFor } from "../support/run.js";
import { USER, startSshd } from "../support/sshd.js";
import { during, gone, script, shows, socketPath, startRelay } from "./support.js";

const server = await startSshd({ config: "AcceptEnv RAW" });
after(() => server.stop());
const ready = ["-oPermitLocalCommand=yes", "-oLocalCommand=echo ready"];

test("bytes that are not UTF-8 reach the server, in the command and in variables", async () => {
  const command = `RAW=$'\\xfe' ${TSSH} -F ${server.config} -oSendEnv=RAW server printf %s $'\\xff\\xc3' '' '$RAW'`;
  assert.deepEqual((await shell(command, { binary: true })).stdout, Buffer.of(0xff, 0xc3, 0xfe));
});

test("SIGUSR1 opens no debugger and ends nothing", async (t) => {
  const client = during(t, TSSH, server.args(["server", "echo ready; cat"]));
  await shows(client, /ready/);
  client.kill("SIGUSR1");
  client.stdin.end("on");
  assert.deepEqual(await client.result, { code: 0, signal: null, stdout: "ready\non", stderr: "" });
});

test("after the login a signal gives 255, but SIGTERM gives 0 under -N, as with ssh", async (t) => {
  for (const [words, signal, code] of [
    [["-N", "server"], "SIGTERM", 0],
    [["-N", "server"], "SIGINT", 255],
    [["server", "cat"], "SIGTERM", 255],
    [["server", "cat"], "SIGHUP", 255],
  ]) {
    const client = during(t, TSSH, server.args([...ready, ...words]));
    await shows(client, /ready/);
    client.kill(signal);
    assert.deepEqual(await client.result, { code, signal: null, stdout: "ready\n", stderr: "" });
  }
});

test("before the login a signal kills tssh, and its ProxyCommand with it", async (t) => {
  const client = during(t, TSSH, server.args([`-oProxyCommand=${script("echo $$ >&2; exec sleep 600")}`, "server"]));
  const [pid] = await shows(client, /\d+/, "stderr");
  await stop(client, "SIGINT");
  assert.equal(client.signalCode, "SIGINT");
  await gone(pid);
});

test("LocalCommand runs before the session with its tokens, and only when permitted", async () => {
  const words = ["-oLocalCommand=echo %n %r %T; exit 1", "server", "echo far"];
  const { code, stdout } = await server.tssh(["-oPermitLocalCommand=yes", ...words]);
  assert.deepEqual([code, stdout], [0, `server ${USER} NONE\nfar\n`]);
  assert.equal((await server.tssh(words)).stdout, "far\n");
});

test("-W carries a connection, and a refused one gives ssh's words", async (t) => {
  const port = await serve(t, (socket) => void readAll(socket).then((data) => socket.end(`got ${data}`)));
  const { code, stdout } = await server.tssh(["-W", `127.0.0.1:${port}`, "server"], { input: "this" });
  assert.deepEqual([code, stdout], [0, "got this"]);
  const words = ["-W", `127.0.0.1:${await freePort()}`, "server"];
  assert.deepEqual(await server.tssh(words), await server.ssh(words));
});

test("the run waits for an open forward, then exits with the session's status", async (t) => {
  const port = await freePort();
  const client = during(
    t,
    TSSH,
    server.args([`-L${port}:127.0.0.1:${await echo(t)}`, "server", "echo $$; cat; exit 6"]),
  );
  const [pid] = await shows(client, /\d+/);
  const open = await dial(port);
  open.write("first");
  await once(open, "data");
  client.stdin.end();
  await gone(pid);
  assert.equal(String(await readAll(open.end("second"))), "second");
  assert.equal((await client.result).code, 6);
});

test("under ExitOnForwardFailure a refused forward runs no command", async () => {
  const mark = socketPath();
  const forward = `-R${server.path("no/such/folder")}:x:1`;
  const { code } = await server.tssh(["-oExitOnForwardFailure=yes", forward, "server", `touch ${mark}`]);
  assert.deepEqual([code, existsSync(mark)], [255, false]);
});

test("the closing lines are ssh's at each log level", needs("openssh10"), async () => {
  const shape = ({ stderr }) => stderr.replace(/\d+(\.\d)?\b/g, "N");
  for (const level of ["ERROR", "INFO", "VERBOSE"]) {
    const words = [`-oLogLevel=${level}`, "-tt", "server", "true"];
    assert.equal(shape(await server.tssh(words)), shape(await server.ssh(words)));
  }
});

test("-N exits 255 with one line when the link is cut", async (t) => {
  const relay = await startRelay(t, server);
  const client = during(t, TSSH, server.args([...relay.flags, ...ready, "-N", "server"]));
  await shows(client, /ready/);
  relay.cut();
  await waitFor(() => client.exitCode !== null);
  const { code, stderr } = await client.result;
  assert.equal(code, 255);
  assert.match(stderr, /^[^\n]*127.0.0.1[^\n]*\r\n$/);
});

test("the background process's own flag is refused from a person", async () => {
  const { code, stderr } = await tssh(["--background-child"]);
  assert.deepEqual([code, stderr], [255, "--background-child is only for tssh's own use\n"]);
});
