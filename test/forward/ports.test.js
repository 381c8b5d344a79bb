import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, describe, test } from "node:test";
import { needs } from "../support/peers.js";
import { accepts, freePort, mustRun, scratch, TSSH } from "../support/run.js";
import { makeKey, startSshd } from "../support/sshd.js";
import { ask, dial, echo, exchange, readAll, serve, socks, startForwarding, stderrShows } from "./support.js";

const server = await startSshd();
after(() => server.stop());

const socketPath = () => join(scratch(), "socket");
const spec = (address) => (typeof address === "number" ? `127.0.0.1:${address}` : address);

/** Forwards a new port to `target`. */
async function forwardTo(t, flag, target, flags = []) {
  const port = await freePort();
  return { port, client: await startForwarding(t, server, [...flags, flag, `${port}:${spec(target)}`]) };
}

/** Runs both clients, which must end alike, and returns tssh's result. */
async function sameAsSsh(words) {
  const expected = await server.ssh(words);
  const actual = await server.tssh(words);
  const plain = (result) => ({ ...result, stderr: result.stderr.replaceAll("\r", "") });
  assert.deepEqual(plain(actual), plain(expected));
  return actual;
}

for (const flag of ["-L", "-R"]) {
  describe(flag, () => {
    test("carries data intact between ports and Unix sockets, in each pairing", async (t) => {
      const pairs = [];
      for (const target of [await echo(t), await echo(t, socketPath())]) {
        pairs.push([await freePort(), target], [socketPath(), target]);
      }
      const flags = pairs.flatMap(([listen, target]) => [flag, `${listen}:${spec(target)}`]);
      await startForwarding(t, server, flags);
      const data = randomBytes(5 << 20);
      for (const [listen] of pairs) assert.ok(data.equals(await exchange(listen, data)));
    });

    test("listens and connects over IPv6", async (t) => {
      const [port, target] = [await freePort(), await echo(t, { host: "::1", port: 0 })];
      await startForwarding(t, server, [flag, `[::1]:${port}:[::1]:${target}`]);
      assert.equal(await ask({ host: "::1", port }, "six"), "six");
    });

    test("a target that has finished sending still receives", async (t) => {
      let received;
      const target = await serve(t, (socket) => (received = readAll(socket.end("bye"))));
      const socket = await dial((await forwardTo(t, flag, target)).port);
      assert.equal(String(await readAll(socket)), "bye");
      socket.end("still here");
      assert.equal(String(await received), "still here");
    });

    test("1,000 connections are open at once", async (t) => {
      const { port } = await forwardTo(t, flag, await echo(t));
      const sockets = [];
      // In batches, as sshd's own listener has a short backlog.
      while (sockets.length < 1000) {
        const opening = Array.from({ length: 100 }, async () => {
          const socket = await dial(port);
          socket.write("?");
          await once(socket, "data");
          return socket;
        });
        sockets.push(...(await Promise.all(opening)));
      }
      const answers = await Promise.all(sockets.map((socket, index) => readAll(socket.end(String(index)))));
      assert.deepEqual(answers.map(String), Object.keys(sockets));
    });

    test("a connection that is not read blocks no other, and loses nothing", async (t) => {
      const { port } = await forwardTo(t, flag, await echo(t));
      const stalled = await dial(port);
      const block = randomBytes(1 << 20);
      let [sent, blocks] = [0, 0];
      const sendMore = () => stalled.writable && ++blocks && stalled.write(block, () => ++sent && sendMore());
      sendMore();
      // It has stalled once several other connections come and go while it makes no progress.
      for (let quiet = 0; quiet < 5;) {
        const before = sent;
        assert.equal(await ask(port, "other"), "other");
        quiet = sent === before ? quiet + 1 : 0;
        assert.ok(sent < 256, "the sender is held back");
      }
      const echoed = await readAll(stalled.end());
      assert.ok(echoed.equals(Buffer.concat(Array(blocks).fill(block))));
    });

    test("the session waits for an open connection", async (t) => {
      const { port, client } = await forwardTo(t, flag, await echo(t), ["-v"]);
      const socket = await dial(port);
      socket.write("a");
      await once(socket, "data");
      client.stdin.end();
      await stderrShows(client, /exit-status|Exit status/);
      assert.equal(String(await readAll(socket.end("late"))), "late");
      assert.equal((await client.result).code, 0);
    });

    test("ChannelTimeout closes an idle connection by the name of its type", async (t) => {
      const type = flag === "-L" ? "direct-tcpip" : "forwarded-tcpip";
      const { port, client } = await forwardTo(t, flag, await echo(t), ["-o", `ChannelTimeout=${type}=1`]);
      assert.equal((await readAll(await dial(port))).length, 0);
      assert.equal(client.exitCode, null);
    });

    test("a target that refuses closes that connection alone, with ssh's message", async (t) => {
      const target = await freePort();
      const { port, client } = await forwardTo(t, flag, target);
      assert.equal(await ask(port, "x"), "");
      const local = /channel \d+: open failed: connect failed: Connection refused/;
      await stderrShows(client, flag === "-L" ? local : new RegExp(`connect_to 127.0.0.1 port ${target}: failed.`));
      await echo(t, target);
      assert.equal(await ask(port, "x"), "x");
    });

    test("a port or path in use is a warning, or under ExitOnForwardFailure the end", needs("openssh10"), async (t) => {
      const port = await echo(t);
      await echo(t, { host: "::1", port });
      for (const listen of [port, await echo(t, socketPath())]) {
        const words = [flag, `${listen}:127.0.0.1:${port}`, "server", "echo ran"];
        assert.equal((await sameAsSsh(words)).stdout, "ran\n");
        assert.equal((await sameAsSsh(["-oExitOnForwardFailure=yes", ...words])).code, 255);
      }
    });

    test("ClearAllForwardings drops it", async (t) => {
      const { port } = await forwardTo(t, flag, await echo(t), ["-oClearAllForwardings=yes"]);
      assert.equal(await accepts(port), false);
    });
  });
}

test("-R with port 0 says which port the server chose", async (t) => {
  const targets = [await serve(t, (socket) => socket.end("one")), await serve(t, (socket) => socket.end("two"))];
  const client = await startForwarding(
    t,
    server,
    targets.flatMap((target) => ["-R", `0:${spec(target)}`]),
  );
  const answers = [];
  for (const target of targets) {
    const [, port] = await stderrShows(client, RegExp(`Allocated port (\\d+) for remote forward to ${spec(target)}`));
    answers.push(await ask(Number(port), ""));
  }
  assert.deepEqual(answers, ["one", "two"]);
});

test(
  "-L listens on loopback alone, unless -g or the address says otherwise",
  needs("root", "ss:iproute2", "nc:netcat-openbsd"),
  async () => {
    // In a network namespace of its own, so that nothing listens on this machine's real addresses.
    const listeners = async (flags) => {
      const proxy = `ProxyCommand=nsenter -n -t ${process.pid} nc 127.0.0.1 ${server.port}`;
      const words = server.args([
        "-o",
        proxy,
        "-oPermitLocalCommand=yes",
        "-oLocalCommand=ss -Hltn",
        ...flags,
        "server",
        ":",
      ]);
      const listing = await mustRun("unshare", [
        "-n",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "-",
        TSSH,
        ...words,
      ]);
      return listing
        .match(/\S+(?=:4000\b)/g)
        .sort()
        .join(" ");
    };
    const to = "4000:127.0.0.1:4001";
    assert.equal(await listeners(["-L", to]), "127.0.0.1 [::1]");
    assert.equal(await listeners(["-4", "-L", to]), "127.0.0.1");
    assert.equal(await listeners(["-g", "-L", to]), "0.0.0.0 [::]");
    assert.equal(await listeners(["-oGatewayPorts=yes", "-D", "4000"]), "0.0.0.0 [::]");
    assert.equal(await listeners(["-g", "-L", `localhost:${to}`]), "127.0.0.1 [::1]");
    assert.equal(await listeners(["-L", `*:${to}`]), "0.0.0.0 [::]");
    assert.equal(await listeners(["-L", `:${to}`]), "0.0.0.0 [::]");
    assert.equal(await listeners(["-L", `127.0.0.2:${to}`]), "127.0.0.2");
  },
);

test("a local socket is private, unless StreamLocalBindMask says otherwise", async (t) => {
  const target = spec(await echo(t));
  for (const [flags, mode] of [
    [[], 0o600],
    [["-oStreamLocalBindMask=0117"], 0o660],
  ]) {
    const path = socketPath();
    await startForwarding(t, server, [...flags, "-L", `${path}:${target}`]);
    assert.equal(statSync(path).mode & 0o777, mode);
  }
});

test("StreamLocalBindUnlink takes over a socket, which its first owner then leaves alone", async (t) => {
  const path = socketPath();
  const first = await startForwarding(t, server, ["-L", `${path}:${spec(await freePort())}`]);
  const second = await startForwarding(t, server, [
    "-oStreamLocalBindUnlink=yes",
    "-L",
    `${path}:${spec(await echo(t))}`,
  ]);
  first.stdin.end();
  await first.result;
  assert.equal(await ask(path, "second"), "second");
  second.stdin.end();
  await second.result;
  assert.equal(existsSync(path), false);
});

test("nothing is forwarded to a host whose key has changed", async (t) => {
  const knownHosts = join(scratch(), "known_hosts");
  writeFileSync(knownHosts, `[127.0.0.1]:${server.port} ${await makeKey(`${knownHosts}.other`)}\n`);
  const [local, remote, target] = [await freePort(), await freePort(), spec(await echo(t))];
  const lenient = ["-oStrictHostKeyChecking=no", `-oUserKnownHostsFile=${knownHosts}`];
  const flags = [...lenient, "-L", `${local}:${target}`, "-R", `${remote}:${target}`];
  await stderrShows(await startForwarding(t, server, flags), /Port forwarding is disabled/);
  assert.deepEqual([await accepts(local), await accepts(remote)], [false, false]);
  const agent = `-oForwardAgent=${await echo(t, socketPath())}`;
  assert.equal((await server.tssh([...lenient, agent, "server", 'echo "[$SSH_AUTH_SOCK]"'])).stdout, "[]\n");
});

const GRANTED = { 4: "005a000000000000", 5: "050005000001000000000000" };
const viaSocks5 = (address, port) => Buffer.concat([socks.greeting, socks.v5(address, port)]);
const sendHi = async (port, request) =>
  (await exchange(port, Buffer.concat([request, Buffer.from("hi")]))).toString("hex");
const echoed = (request) => `${GRANTED[request[0]]}6869`;

for (const flag of ["-D", "-R"]) {
  test(`${flag} with a port alone speaks SOCKS 4, 4a and 5, and outlasts bad requests`, async (t) => {
    const [port, target, target6] = [await freePort(), await echo(t), await echo(t, { host: "::1", port: 0 })];
    await startForwarding(t, server, [flag, String(port)]);
    assert.equal(await ask(port, "GET / HTTP/1.0\r\n\r\n"), "");
    assert.equal(await ask(port, Buffer.of(5, 1, 2)), "");
    assert.equal(await ask(port, Buffer.of(4, 1)), "");
    assert.equal(await sendHi(port, viaSocks5("localhost\0x", target)), "0500");
    for (const request of [
      socks.v4([127, 0, 0, 1], target),
      socks.v4a("localhost", target),
      viaSocks5([127, 0, 0, 1], target),
      viaSocks5("localhost", target),
      viaSocks5([...Buffer.alloc(15), 1], target6),
    ]) {
      assert.equal(await sendHi(port, request), echoed(request));
    }
    const [request, data] = [socks.v4([127, 0, 0, 1], target), randomBytes(5 << 20)];
    assert.ok(data.equals((await exchange(port, Buffer.concat([request, data]))).subarray(8)));
  });
}

test("a SOCKS client that says nothing does not keep tssh from exiting", async (t) => {
  const port = await freePort();
  const client = await startForwarding(t, server, ["-D", String(port)]);
  const silent = await dial(port);
  silent.write(socks.greeting);
  await once(silent, "data");
  client.stdin.end();
  assert.equal((await client.result).code, 0);
  silent.destroy();
});

test("PermitRemoteOpen limits where the server's SOCKS clients may go", async (t) => {
  let reached = 0;
  const [allowed, other] = [await echo(t), await serve(t, (socket) => socket.end(String(++reached)))];
  const [port, closedPort, fixedPort] = [await freePort(), await freePort(), await freePort()];
  const client = await startForwarding(t, server, ["-R", `${port}`, `-oPermitRemoteOpen=127.0.0.1:${allowed} [::1]:*`]);
  const good = socks.v4([127, 0, 0, 1], allowed);
  assert.equal(await sendHi(port, good), echoed(good));
  const good6 = viaSocks5([...Buffer.alloc(15), 1], await echo(t, { host: "::1", port: 0 }));
  assert.equal(await sendHi(port, good6), echoed(good6));
  assert.equal(await sendHi(port, socks.v4([127, 0, 0, 1], other)), "");
  assert.equal(await sendHi(port, socks.v4a("localhost", allowed)), "");
  await stderrShows(client, RegExp(`to host 127.0.0.1 port ${other}, but the request was denied`));
  assert.equal(reached, 0);

  await startForwarding(t, server, [
    "-R",
    `${closedPort}`,
    "-R",
    `${fixedPort}:${spec(allowed)}`,
    "-oPermitRemoteOpen=none",
  ]);
  assert.equal(await sendHi(closedPort, good), "");
  assert.equal(await ask(fixedPort, "fixed"), "fixed");
});
