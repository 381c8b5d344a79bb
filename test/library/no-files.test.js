import assert from "node:assert/strict";
import { once } from "node:events";
import { copyFileSync, existsSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { connect as connectTcp } from "node:net";
import { join } from "node:path";
import { Duplex, PassThrough } from "node:stream";
import { after, test } from "node:test";
import ssh2 from "ssh2";
import { connect } from "tssh";
import { echo } from "../forward/support.js";
import { needs, openssh } from "../support/peers.js";
import { freePort, mustRun, scratch } from "../support/run.js";
import { makeKey, startSshd, USER } from "../support/sshd.js";
import { runProgram, startMaster } from "./support.js";

const server = await startSshd({ hostKeyTypes: ["ed25519", "ecdsa"], failedLogins: "many" });
after(() => server.stop());

const fingerprintOf = async (path) => (await mustRun(openssh("ssh-keygen"), ["-lf", path])).split(" ")[1];
const fingerprint = await fingerprintOf(server.path("host_ed25519"));
const privateKey = readFileSync(server.identity, "utf8");
const strangerFile = join(scratch(), "stranger");
const stranger = await makeKey(strangerFile);
const lockedFile = join(scratch(), "locked");
copyFileSync(server.identity, lockedFile);
await mustRun(openssh("ssh-keygen"), ["-q", "-p", "-a", "1", "-P", "", "-N", "open sesame", "-f", lockedFile]);

const BARE = {
  IdentityAgent: "none",
  IdentityFile: "none",
  UserKnownHostsFile: "/dev/null",
  GlobalKnownHostsFile: "/dev/null",
};
const logins = () => server.log().split("Accepted publickey").length - 1;

async function open(t, given, options) {
  const all = { configFile: "none", options: { Port: server.port, ...BARE, ...options }, ...given };
  const client = await connect(`${USER}@127.0.0.1`, all);
  t.after(() => client.close());
  return client;
}
const works = async (client) => assert.equal((await client.run("echo in", { encoding: "utf8" })).stdout, "in\n");

test("a key and a host key are all that it takes, and ~/.ssh is not made", async () => {
  const home = scratch();
  const program = `import { connect } from "tssh";
    const given = { configFile: "none", privateKey: process.env.KEY, hostKey: "${fingerprint}" };
    const client = await connect("ssh://${USER}@127.0.0.1:${server.port}", given);
    console.log((await client.run("exit 4")).code);
    await client.close();`;
  assert.equal(await runProgram(program, { env: { HOME: home, KEY: privateKey } }), "4\n");
  assert.deepEqual(readdirSync(home), []);
});

test("the key may be bytes and locked, and the host key a line or a list", async (t) => {
  const locked = new Uint8Array(readFileSync(lockedFile));
  await works(await open(t, { privateKey: locked, passphrase: "open sesame", hostKey: server.hostKeys[1] }));
  await works(await open(t, { privateKey, hostKey: [stranger, fingerprint] }));
});

test("a password logs in, and reaches neither the log nor an error", async (t) => {
  const other = new ssh2.Server({ hostKeys: [readFileSync(strangerFile)] }, (peer) => {
    peer.on("error", () => undefined);
    peer.on("authentication", (login) =>
      login.password === "right-secret" ? login.accept() : login.reject(["password"]),
    );
  });
  await once(other.listen(0, "127.0.0.1"), "listening");
  t.after(() => void other.close());
  const lines = [];
  const tryWith = (password) =>
    open(t, { password, hostKey: stranger, log: (line) => lines.push(line) }, { Port: other.address().port });
  await tryWith("right-secret");
  const error = await tryWith("wrong-secret").catch((thrown) => thrown);
  assert.equal(error.code, "EAUTH");
  assert.match(lines.join("\n"), /^Authenticated to .* using "password"/m);
  assert.doesNotMatch([...lines, error.message].join("\n"), /-secret/);
});

test("hostKey replaces known_hosts, whatever StrictHostKeyChecking says", async (t) => {
  const lax = { UserKnownHostsFile: server.knownHosts, StrictHostKeyChecking: false };
  await assert.rejects(open(t, { privateKey, hostKey: stranger }, lax), (error) => {
    return error.code === "EHOSTKEY" && error.message.includes(fingerprint);
  });
});

test("a master that happens to be there stands in for no host key, credential or via", async (t) => {
  const { path } = await startMaster(t, server.startSsh);
  const shared = { ControlPath: path, UserKnownHostsFile: server.knownHosts };
  const gateway = await open(t, {}, shared);
  await assert.rejects(open(t, { hostKey: stranger }, shared), { code: "EHOSTKEY" });
  for (const given of [
    { privateKey: readFileSync(strangerFile) },
    { privateKey: "" },
    { password: "" },
    { passphrase: "x" },
  ]) {
    await assert.rejects(open(t, given, shared), { code: "EAUTH" });
  }
  await assert.rejects(open(t, { via: gateway }, shared), { code: "EAUTH" });
});

test("via goes through an open client, which outlives the inner one, but not the other way round", async (t) => {
  const given = { privateKey, hostKey: fingerprint };
  const gateway = await open(t, given);
  const first = await open(t, { ...given, via: gateway }, { ProxyCommand: "false" });
  await works(first);
  await first.close();
  await assert.rejects(open(t, { ...given, via: gateway }, { Port: await freePort() }), { code: "ECONNECT" });
  const second = await open(t, { ...given, via: gateway });
  await gateway.close();
  assert.ok((await second.closed) instanceof Error);
  await assert.rejects(open(t, { ...given, via: gateway }), { code: "ECONNECT", message: /closed/ });
});

test("nothing is forwarded through a host whose changed key was let through", async (t) => {
  const changed = join(scratch(), "known_hosts");
  writeFileSync(changed, `[127.0.0.1]:${server.port} ${stranger}\n`);
  const client = await open(t, { privateKey }, { UserKnownHostsFile: changed, StrictHostKeyChecking: false });
  await assert.rejects(open(t, { privateKey, hostKey: fingerprint, via: client }), { code: "EHOSTKEY" });
  await assert.rejects(client.forward({ port: server.port }), { code: "EHOSTKEY" });
  assert.throws(() => client.httpAgent(), { code: "EHOSTKEY" });
});

test("log gets the lines of -v, and the forwards that fail, through a master too", async (t) => {
  const taken = await echo(t);
  const forwards = { LocalForward: `127.0.0.1:${taken} 127.0.0.1:1`, RemoteForward: `${server.config} 127.0.0.1:1` };
  let text = "";
  const log = (line) => {
    text += `${line}\n`;
    throw new Error("A log's own failure is passed over");
  };
  await works(await open(t, { privateKey, hostKey: fingerprint, log }, forwards));
  for (const line of [
    /^debug1: Connecting to /m,
    /^bind .*Address already in use$/m,
    /^Warning: remote port forwarding failed/m,
  ]) {
    assert.match(text, line);
  }
  assert.doesNotMatch(text, /^debug2|PRIVATE KEY/m);
  text = "";
  await open(t, { log }, { ...forwards, ControlPath: (await startMaster(t, server.startSsh)).path });
  assert.match(text, /forwarding failed/);
});

test("a refused login says which key could not be used, and why", async (t) => {
  for (const [given, options, message] of [
    [{ privateKey: readFileSync(lockedFile) }, {}, /privateKey was not used: .*needs a passphrase/],
    [{ privateKey: readFileSync(lockedFile), passphrase: "wrong" }, {}, /privateKey was not used: .*passphrase/],
    [{ privateKey: "not a key" }, {}, /privateKey was not used: /],
    [{}, { IdentityFile: lockedFile }, /locked was not used: .*needs a passphrase/],
    [{}, { IdentityFile: join(scratch(), "absent") }, /absent was not used: /],
    [{}, { IdentityFile: scratch() }, / was not used: /],
  ]) {
    await assert.rejects(open(t, { hostKey: fingerprint, ...given }, options), { code: "EAUTH", message });
  }
});

test("an unknown host's error has its fingerprint and the way to accept it, which for a jump host is known_hosts", async (t) => {
  const direct = await open(t, { privateKey }).catch((error) => error);
  assert.equal(direct.code, "EHOSTKEY");
  assert.ok(direct.message.includes(`hostKey: "${fingerprint}"`), direct.message);
  const configFile = join(scratch(), "config");
  writeFileSync(configFile, readFileSync(server.config, "utf8").replace(server.knownHosts, "/dev/null"));
  const jump = await open(t, { configFile, privateKey, hostKey: fingerprint }, { ProxyJump: "hop" }).catch(
    (error) => error,
  );
  assert.ok(jump.message.includes(fingerprint) && !jump.message.includes("hostKey"), jump.message);
});

test("ssh2's names and bad values are refused before anything is dialled", async (t) => {
  const earlier = logins();
  for (const [given, message] of [
    [{ hostVerifier: () => false }, /hostVerifier, use hostKey/],
    [{ username: "me", port: 22 }, /username, use the destination.*port, use options: \{ Port \}/],
    [{ hostkey: stranger }, /use hostKey/],
    ...["", [], null, "MD5:00", [fingerprint, 5]].map((hostKey) => [{ hostKey }, /hostKey/]),
    [{ privateKey: null }, /privateKey/],
    [{ password: 5 }, /password/],
    [{ via: {} }, /via/],
    [{ port: server.port + 1 }, /port, use options: \{ Port \}/],
    [{ user: "someone-else", host: "elsewhere" }, /host, use the destination.*user, use the destination/],
    [{ algorithms: { cipher: ["aes256-ctr"] } }, /algorithms/],
  ]) {
    const attempt = open(t, { privateKey, ...given }, { UserKnownHostsFile: server.knownHosts });
    await assert.rejects(attempt, { code: "EUSAGE", message });
  }
  await assert.rejects(connect({ host: "127.0.0.1" }), { code: "EUSAGE", message: /connect\("user@host"\)/ });
  assert.equal(logins(), earlier);
});

test("a program's own settings are passed over, where that does no harm", async (t) => {
  const own = { debug: true, compress: true, timeout: 5, agent: {}, host: "127.0.0.1", port: server.port, user: USER };
  const lines = [];
  for (const log of ["/var/log/app.log", console, (line) => lines.push(line)]) {
    await works(await open(t, { privateKey, hostKey: fingerprint, ...own, log }));
  }
  assert.match(lines.join("\n"), /ignores .* For compress, use options: \{ Compression \}/);
});

test("hostKey may be a function, and only true or a matching key lets the login begin", async (t) => {
  const [key] = /^\S+ \S+/.exec(server.hostKeys[0]);
  const seen = [];
  const client = await open(t, { privateKey, hostKey: (presented) => seen.push(presented) > 0 }, { RekeyLimit: "16K" });
  await client.run("cat", { input: Buffer.alloc(200_000) });
  assert.deepEqual(seen, [{ host: "127.0.0.1", port: server.port, fingerprint, key }]);
  for (const answer of [key, [stranger, fingerprint]])
    await works(await open(t, { privateKey, hostKey: async () => answer }));

  const earlier = logins();
  for (const answer of [false, undefined, null, [], stranger]) {
    await assert.rejects(open(t, { privateKey, hostKey: async () => answer }), { code: "EHOSTKEY" });
  }
  for (const answer of [1, {}, "yes"])
    await assert.rejects(open(t, { privateKey, hostKey: () => answer }), { code: "EUSAGE" });
  await assert.rejects(open(t, { privateKey, hostKey: () => Promise.reject(new Error("no database")) }), /no database/);
  assert.equal(logins(), earlier);
});

test("via may be any Duplex, which ends with the client", async (t) => {
  const viaStream = (via) => open(t, { privateKey, hostKey: fingerprint, via }, { Port: 1 });
  const socket = connectTcp(server.port, "127.0.0.1");
  const [readable, writable] = [socket.pipe(new PassThrough()), new PassThrough()];
  writable.pipe(socket);
  for (const via of [connectTcp(server.port, "127.0.0.1"), Duplex.from({ readable, writable })]) {
    const client = await viaStream(via);
    const input = Buffer.alloc(3_000_000, "some text");
    assert.ok((await client.run("cat", { input })).stdout.equals(input));
    await client.close();
    assert.ok(via.destroyed);
  }
  await assert.rejects(viaStream(connectTcp(await freePort(), "127.0.0.1")), /refused/i);

  const [text, unused] = [new PassThrough({ encoding: "utf8" }), new PassThrough()];
  await assert.rejects(viaStream(text), { code: "EUSAGE", message: /bytes/ });
  await assert.rejects(open(t, { via: unused }, { Port: "bad" }), /port/i);
  assert.ok(text.destroyed && unused.destroyed);
});

test("a uid with no account can connect and copy", needs("root"), async () => {
  const program = `import { connect } from "tssh";
    import { chmodSync } from "node:fs";
    chmodSync(".", 0o777);
    process.setuid(54321);
    const given = { privateKey: process.env.KEY, hostKey: "${fingerprint}", configFile: "none" };
    const client = await connect("ssh://${USER}@127.0.0.1:${server.port}", given);
    console.log((await client.run("exit 4")).code, (await client.download("${server.knownHosts}", "copy")).files);
    await client.close();`;
  assert.equal(await runProgram(program, { env: { HOME: "/", KEY: privateKey } }), "4 1\n");
});

test("paths in options need no quoting, and every entry of a list counts", async (t) => {
  const folder = join(scratch(), "o'brien's \"own\" keys");
  mkdirSync(folder);
  const [IdentityFile, hosts, fresh] = ["my key", "known hosts", "new hosts"].map((name) => join(folder, name));
  copyFileSync(server.identity, IdentityFile);
  copyFileSync(server.knownHosts, hosts);
  for (const UserKnownHostsFile of [hosts, [fresh, hosts]])
    await works(await open(t, {}, { IdentityFile, UserKnownHostsFile }));
  await works(await open(t, {}, { IdentityFile, UserKnownHostsFile: fresh, StrictHostKeyChecking: "accept-new" }));
  assert.ok(existsSync(fresh));
});
