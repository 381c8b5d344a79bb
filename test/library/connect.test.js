import assert from "node:assert/strict";
import { once } from "node:events";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { connect as connectSocket } from "node:net";
import { join } from "node:path";
import { after, test } from "node:test";
import { connect, connectControl, connectTransport, listHosts, resolveConfig, SshError } from "tssh";
import { ask, echo, serve } from "../forward/support.js";
import { openssh } from "../support/peers.js";
import { accepts, freePort, mustRun, scratch, stop } from "../support/run.js";
import { pack } from "../support/scripted-server.js";
import { makeKey, startSshd } from "../support/sshd.js";
import { startMaster } from "./support.js";

const server = await startSshd({ config: "AcceptEnv TEST_*", failedLogins: "many" });
after(() => server.stop());
const configFile = server.config;

async function open(t, options, extra) {
  const client = await connect("server", { configFile, options, ...extra });
  t.after(() => client.close());
  return client;
}
const output = async (client, command) => String((await client.run(command)).stdout);
const logins = () => server.log().split("Accepted publickey").length - 1;

function fileWith(text) {
  const path = join(scratch(), "file");
  writeFileSync(path, text);
  return path;
}

test("each failure is an SshError with a code and its cause", async (t) => {
  const changed = fileWith(`[127.0.0.1]:${server.port} ${await makeKey(join(scratch(), "other"))}\n`);
  const cases = [
    [{ Port: await freePort() }, "ECONNECT", /Connection refused/],
    [{ UserKnownHostsFile: fileWith("") }, "EHOSTKEY", /Host key verification failed/],
    [{ UserKnownHostsFile: changed }, "EHOSTKEY", RegExp(`Offending .* ${changed}:1[^]*verification failed`)],
    [{ PubkeyAuthentication: false }, "EAUTH", /Permission denied/],
    [{ Prot: 22 }, "ECONFIG", /prot/i],
    [{ User: "a\nProxyCommand id" }, "EUSAGE", /one line/],
    [{ "User a": "b" }, "EUSAGE", /not an ssh_config keyword/],
  ];
  for (const [options, code, message] of cases) {
    await assert.rejects(open(t, options), SshError);
    await assert.rejects(open(t, options), { code, message });
  }
  const broken = fileWith("\nPort many\n");
  await assert.rejects(connect("server", { configFile: broken }), { code: "ECONFIG", message: /file.* line 2/ });
  await assert.rejects(connect(undefined, { configFile }), { code: "EUSAGE" });
  await assert.rejects(connect("-oProxyCommand=id", { configFile }), SshError);
});

test("bad arguments are refused, and the connection is none the worse", async (t) => {
  const client = await open(t);
  for (const call of [
    () => client.run("a\0b"),
    () => client.run(["ls", 5]),
    () => client.run([]),
    () => client.run("x".repeat(300_000)),
    () => client.run("true", { env: { A: "x".repeat(300_000) } }),
    () => client.run("true", { sudo: { user: "nobody" } }),
    () => client.run("true", { cwd: "" }),
    () => client.run("true", { timeout: "1s" }),
    () => client.run("true", { encoding: "buffer" }),
    () => client.exec("true", () => undefined),
    () => client.forward({ port: 0 }),
    () => client.forward({ port: 1 }, { localPort: -1 }),
    () => client.run("cat", { input: 5 }),
    () => client.run("true", { maxBuffer: -1 }),
    () => client.exec("true", { env: { A: "\0" } }),
    () => client.shell({ pty: { rows: -1 } }),
    () => client.openStream({ port: 70000 }),
    () => client.openStream({ host: "a\0", port: 1 }),
    () => client.listen(80),
  ]) {
    await assert.rejects(call(), { code: "EUSAGE" }, String(call));
  }
  assert.equal(await output(client, "echo fine"), "fine\n");
});

test("a prompter is asked about a new host and for a passphrase", async (t) => {
  const [knownHosts, key] = [fileWith(""), join(scratch(), "key")];
  copyFileSync(server.identity, key);
  await mustRun(openssh("ssh-keygen"), ["-q", "-p", "-a", "1", "-P", "", "-N", "secret", "-f", key]);
  const config = fileWith(readFileSync(configFile, "utf8").replace(server.identity, key));
  const asked = [];
  const prompter = { ask: async ({ kind }) => (asked.push(kind), kind === "hostkey" ? "yes" : "secret") };
  const options = { UserKnownHostsFile: knownHosts, IdentityAgent: "none" };
  assert.equal(await output(await open(t, options, { configFile: config, prompter }), "echo in"), "in\n");
  assert.deepEqual(asked, ["hostkey", "passphrase"]);
  await assert.rejects(open(t, options, { configFile: config }), { code: "EAUTH" });
});

test("jumps, SetEnv, forwards and the agent follow the config", async (t) => {
  const [port, agent] = [await freePort(), await echo(t, join(scratch(), "agent"))];
  const earlier = logins();
  const client = await open(t, {
    ProxyJump: "hop",
    SetEnv: "TEST_A=1",
    LocalForward: [`${port} 127.0.0.1:${await echo(t)}`],
    ForwardAgent: agent,
  });
  assert.match(await output(client, "echo $TEST_A $SSH_AUTH_SOCK"), /^1 \/.*agent/);
  assert.equal(logins() - earlier, 2);
  assert.equal(await ask(port, "through"), "through");
  await client.close();
  assert.equal(await accepts(port), false);
  await assert.rejects(open(t, { ExitOnForwardFailure: true, RemoteForward: `${agent} ${agent}` }), {
    code: "EFORWARD",
  });
});

test("connect uses the master at ControlPath, whose death fails what is open", async (t) => {
  const master = await startMaster(t, server.startSsh);
  const [earlier, port] = [logins(), await freePort()];
  const client = await open(t, { ControlPath: master.path, LocalForward: `${port} 127.0.0.1:${await echo(t)}` });
  assert.equal(await ask(port, "shared"), "shared");
  const [channel, listener] = [await client.exec("cat"), await client.listen({ port: 0 })];
  assert.equal(logins(), earlier);
  await stop(master, "SIGKILL");
  await assert.rejects(channel.exit, { code: "ECLOSED" });
  await assert.rejects(listener[Symbol.asyncIterator]().next(), { code: "ECLOSED" });
  assert.equal((await client.closed).code, "ECLOSED");
});

test("connectControl takes a socket that is itself forwarded from elsewhere", async (t) => {
  const { path } = await startMaster(t, server.startSsh);
  const stream = await (await open(t)).openStream({ path });
  const inner = await connectControl(stream);
  assert.equal(await output(inner, "echo nested"), "nested\n");
  await assert.rejects(inner.listen({ port: 0 }), { code: "EUNAVAILABLE" });
  await inner.close();
  assert.ok(stream.destroyed);
});

test("connectControl says when there is no master, or something else", async (t) => {
  await assert.rejects(connectControl(join(scratch(), "none")), { code: "ECONNECT", message: /No such file/ });
  const other = await serve(t, (socket) => socket.end("HTTP/1.1 400\r\n"), join(scratch(), "web"));
  await assert.rejects(connectControl(other), { code: "EPROTOCOL" });
  await assert.rejects(connectControl(22), { code: "EUSAGE" });
});

test("a client runs over a transport that the caller wrote", async (t) => {
  const socket = connectSocket((await startMaster(t, server.startSsh)).path);
  // The control protocol's hello, and its request for proxy mode. The two answers are the first frames back.
  socket.write(pack([1, 4], [0x1000000f, 0]));
  let [input, answersDue] = [Buffer.alloc(0), 2];
  const client = connectTransport({
    listen(receiver) {
      socket.on("drain", receiver.drain).on("close", () => receiver.close());
      socket.on("data", (chunk) => {
        input = Buffer.concat([input, chunk]);
        for (let end; input.length >= 4 && input.length >= (end = 4 + input.readUInt32BE());) {
          if (answersDue-- <= 0) receiver.packet(input.subarray(5, end));
          input = input.subarray(end);
        }
      });
    },
    send: (payload) => socket.write(pack([Buffer.of(0), payload])),
    close: () => once(socket.destroy(), "close"),
  });
  assert.equal(await output(client, "echo own"), "own\n");
  await client.close();
  assert.ok(socket.closed);
  assert.throws(() => connectTransport({}), { code: "EUSAGE" });
});

test("resolveConfig gives what -G prints", async () => {
  const config = fileWith("Host web\n  HostName %h.example\n  Port 2222\n  IdentityFile /a\n");
  const resolved = await resolveConfig("me@web", {
    configFile: config,
    options: { IdentityFile: "/b", Compression: true },
  });
  const { options, ...main } = resolved;
  assert.deepEqual(main, { hostname: "web.example", user: "me", port: 2222 });
  assert.deepEqual([options.identityfile, options.compression, options.proxyjump], [["/b", "/a"], ["yes"], undefined]);
});

test("listHosts gives the aliases, through Include, and no pattern", async () => {
  const included = fileWith("Host db !old\n  User admin\n  Tag data\n");
  const config = fileWith(`Include ${included}\nHost web *.example\n  Port 2222\nHost *\n  User me\n`);
  assert.deepEqual(await listHosts({ configFile: config }), [
    { alias: "db", hostname: "db", user: "admin", port: 22, tag: "data", file: included, line: 1 },
    { alias: "web", hostname: "web", user: "me", port: 2222, tag: null, file: config, line: 2 },
  ]);
});
