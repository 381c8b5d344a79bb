// The same expectations of each pairing of master and client.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { after, describe, test } from "node:test";
import { ask, echo, exchange } from "../forward/support.js";
import { openssh } from "../support/peers.js";
import { spawnPty } from "../support/pty.js";
import { accepts, freePort, mustRun, run, scratch, stop, waitFor } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { PROGRAMS, during, gone, logins, shows, startMaster } from "./support.js";

const server = await startSshd({ config: "AcceptEnv COLOUR\nMaxSessions 2" });
after(() => server.stop());

for (const [masterName, clientName, ...mode] of [
  ["ssh", "tssh"],
  ["tssh", "tssh"],
  ["tssh", "ssh"],
  ["tssh", "ssh", "-Oproxy"],
]) {
  const client = PROGRAMS[clientName];
  const share = async (t) => {
    const master = await startMaster(t, server, PROGRAMS[masterName]);
    return { ...master, words: (words) => master.args([...mode, ...words]) };
  };

  describe(`${[clientName, ...mode].join(" ")} as a client of ${masterName}`, () => {
    test("a command has its bytes, its two outputs, its variables and its status", async (t) => {
      const { words } = await share(t);
      const input = randomBytes(6_000_000);
      const command = ["-oSetEnv=COLOUR=red", "server", "cat; echo $COLOUR >&2; exit 7"];
      const { code, stdout, stderr } = await run(client, words(command), { input, binary: true });
      assert.deepEqual([code, stderr], [7, "red\n"]);
      assert.ok(stdout.equals(input));
    });

    test("a pty has the terminal's size and follows it, and the terminal is restored", async (t) => {
      const { words } = await share(t);
      const command = "stty size; until [ \"$(stty size)\" = '40 100' ]; do sleep 0.1; done; read a; echo got-$a";
      const pty = spawnPty(t, client, words(["-t", "server", command]), { rows: 30, columns: 90 });
      await pty.waitFor("30 90");
      await waitFor(() => !pty.has("icanon"));
      pty.resize(40, 100);
      pty.type("it\r");
      const { code, output } = await pty.exited;
      assert.match(output, /got-it\r\n(Shared c|C)onnection to 127.0.0.1 closed/);
      assert.deepEqual([code, pty.has("icanon")], [0, true]);
    });

    test("a status that comes after the end of the output is not lost", async (t) => {
      const { words } = await share(t);
      assert.equal((await run(client, words(["server", "exec >&- 2>&-; sleep 0.5; exit 8"]))).code, 8);
    });

    test("clients that are ended in mid-stream leave the master serving", async (t) => {
      const { words } = await share(t);
      for (const signal of ["SIGKILL", "SIGTERM", "SIGKILL"]) {
        const victim = during(t, client, words(["server", "echo $$ >&2; exec yes"]), { collect: false });
        const [[pid]] = await Promise.all([shows(victim, /\d+/, "stderr"), waitFor(() => victim.stdout.read(60_000))]);
        await stop(victim, signal);
        victim.stdout.destroy();
        await gone(pid);
      }
      assert.equal(await mustRun(client, words(["server", "echo alive"])), "alive\n");
    });

    test("a client that is killed has its channel closed, and harms no other", async (t) => {
      const { words } = await share(t);
      const [victim, other] = [0, 1].map(() => during(t, client, words(["server", "echo $$; exec cat"])));
      const [[pid]] = await Promise.all([shows(victim, /\d+/), shows(other, /\d+/)]);
      await stop(victim, "SIGKILL");
      await gone(pid);
      other.stdin.end("still here");
      assert.match((await other.result).stdout, /still here$/);
    });

    test("when the master dies, the client exits 255", async (t) => {
      const { words, child } = await share(t);
      const session = during(t, client, words(["server", "echo ready; cat"]));
      await shows(session, /ready/);
      await stop(child, "SIGKILL");
      assert.equal((await session.result).code, 255);
    });

    if (mode.length > 0) return;

    test("-W carries a connection", async (t) => {
      const { words } = await share(t);
      const { code, stdout } = await run(client, words(["-W", `127.0.0.1:${await echo(t)}`, "server"]), {
        input: "hi",
      });
      assert.deepEqual([code, stdout], [0, "hi"]);
    });

    test("a session's forwards are the master's, and stay after it", async (t) => {
      const { words } = await share(t);
      const [target, near, far] = [await echo(t), await freePort(), await freePort()];
      const forwards = [`-L${near}:127.0.0.1:${target}`, `-R${far}:127.0.0.1:${target}`];
      await mustRun(client, words([...forwards, "server", "true"]));
      const data = randomBytes(1_000_000);
      for (const port of [near, far]) assert.ok((await exchange(port, data)).equals(data));
    });

    test("-O forward, cancel, check and exit", async (t) => {
      const { words, child, path } = await share(t);
      const control = (...flags) => run(client, words([...flags, "server"]));
      const target = await echo(t);
      const port = Number((await control("-Oforward", `-R0:127.0.0.1:${target}`)).stdout);
      assert.equal(await ask(port, "remote"), "remote");
      const local = await freePort();
      const forward = `-L127.0.0.1:${local}:127.0.0.1:${target}`;
      assert.equal((await control("-Oforward", forward)).code, 0);
      assert.equal(await ask(local, "local"), "local");
      assert.equal((await control("-Ocancel", forward)).code, 0);
      await waitFor(async () => !(await accepts(local)));
      assert.match((await control("-Ocancel", forward)).stderr, /port not forwarded/);
      const taken = await control("-Oforward", `-L127.0.0.1:${target}:127.0.0.1:1`);
      assert.deepEqual([taken.code, /Port forwarding failed/.test(taken.stderr)], [255, true]);
      assert.equal((await control("-Ocheck")).stderr, `Master running (pid=${child.pid})\r\n`);
      assert.equal((await control("-Oexit")).stderr, "Exit request sent.\r\n");
      assert.equal((await child.result).code, 255);
      assert.ok(!existsSync(path));
      const absent = await control("-Ocheck");
      assert.equal(absent.code, 255);
      assert.match(absent.stderr, /Control socket connect\(.*\): No such file or directory/);
    });

    test("-O stop removes the socket, and the master ends with its last session", async (t) => {
      const { words, child, path } = await share(t);
      const session = during(t, client, words(["server", "echo ready; cat"]));
      await shows(session, /ready/);
      assert.equal((await run(client, words(["-Ostop", "server"]))).stderr, "Stop listening request sent.\r\n");
      await waitFor(() => !existsSync(path));
      session.stdin.end("last");
      assert.equal((await session.result).stdout, "ready\nlast");
      assert.equal((await child.result).signal, null);
    });

    test("a session over MaxSessions is dialled for, with all of its input", async (t) => {
      const { words, path } = await share(t);
      await Promise.all([0, 1].map(() => shows(during(t, client, words(["server", "echo ready; cat"])), /ready/)));
      const before = logins(server);
      const { code, stdout, stderr } = await run(client, server.args(["-S", path, "server", "cat"]), { input: "all" });
      assert.deepEqual([code, stdout, logins(server)], [0, "all", before + 1]);
      assert.match(stderr, /Session open refused by peer/);
    });
  });
}

test("stock scp and git work through tssh's master", async (t) => {
  const { path } = await startMaster(t, server, PROGRAMS.tssh);
  const options = ["-F", server.config, `-oControlPath=${path}`, "-oProxyCommand=false"];
  const cwd = scratch();
  writeFileSync(`${cwd}/file`, randomBytes(300_000));
  await mustRun(openssh("scp"), ["-S", PROGRAMS.ssh, ...options, "file", `server:${cwd}/copy`], { cwd });
  assert.deepEqual(readFileSync(`${cwd}/copy`), readFileSync(`${cwd}/file`));
  const commit = "git init -q . && git add file && git -c user.name=t -c user.email=t@example.org commit -qm one";
  const env = { GIT_SSH_COMMAND: [PROGRAMS.ssh, ...options].join(" ") };
  await mustRun("sh", ["-c", `${commit} && git clone -q server:${cwd} clone`], { cwd, env });
  assert.deepEqual(readFileSync(`${cwd}/clone/file`), readFileSync(`${cwd}/file`));
});
