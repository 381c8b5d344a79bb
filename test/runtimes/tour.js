// A program that uses each part of the library once, for tour.test.js. It prints the jobs that fail.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import * as http from "node:http";
import * as https from "node:https";
import * as net from "node:net";
import { resolve } from "node:path";
import { text } from "node:stream/consumers";
import { Worker } from "node:worker_threads";
import { connect, connectControl, listHosts, netssh, runEach } from "tssh";

const { CONFIG: configFile, PORT, SPARE_PORT } = process.env;
const input = randomBytes(1_000_000);
const client = await connect("server", { configFile });

async function echoes(connecting) {
  await using(await connecting, async (own) => assert.ok((await own.run("cat", { input })).stdout.equals(input)));
}
const using = (thing, work) => work(thing).finally(() => thing.close());
const withOptions = (options) => echoes(connect("server", { configFile, options }));

const [key, cert] = ["key.pem", "cert.pem"].map((name) => fs.readFileSync(name));
const hello = (request, reply) => reply.end("hello");
const servers = [http.createServer(hello), https.createServer({ key, cert }, hello)];
await Promise.all(servers.map((server) => once(server.listen(0, "127.0.0.1"), "listening")));
const [web, secureWeb] = servers.map((server) => ({ host: "127.0.0.1", port: server.address().port }));
const get = async (module, options) => text((await once(module.get(options), "response"))[0]);
const fetched = async (port) => (await fetch(`http://127.0.0.1:${port}`)).text();

const JOBS = {
  async commands() {
    const { stdout, code } = await client.run("stty size; exit 3", { pty: { cols: 90 }, encoding: "utf8" });
    assert.deepEqual([stdout, code], ["24 90\r\n", 3]);
    await assert.rejects(async () => (await client.exec("cat", { timeout: 50 })).exit, { code: "ETIMEDOUT" });
  },
  async algorithms() {
    await withOptions({ Ciphers: "chacha20-poly1305@openssh.com", KexAlgorithms: "sntrup761x25519-sha512" });
    await withOptions({ Ciphers: "aes256-gcm@openssh.com", KexAlgorithms: "ecdh-sha2-nistp256", RekeyLimit: "300K" });
    await withOptions({ Ciphers: "aes128-ctr", KexAlgorithms: "curve25519-sha256" });
  },
  compression: () => withOptions({ Compression: true }),
  jump: () => echoes(connect("inner", { configFile })),
  // Only a pipe can be opened by its name.
  proxyCommand: () => withOptions({ ProxyCommand: "nc -N %h %p </dev/stdin" }),
  async passedSocket() {
    const options = { ProxyCommand: "nc -F %h %p", ProxyUseFdpass: true };
    await withOptions(options);
    await using(await connect("server", { configFile, options }), async (own) => {
      fs.writeFileSync("passed", input);
      assert.equal((await own.upload("passed", resolve("passed.copy"))).bytes, input.length);
    });
    await assert.rejects(withOptions({ ...options, ProxyCommand: "true" }), /did not pass back a connection/);
    const silent = { options: { ...options, ProxyCommand: "sleep 60" }, signal: AbortSignal.timeout(100) };
    await assert.rejects(connect("server", { configFile, ...silent }), { name: "AbortError" });
  },
  async workers() {
    const source = `import { parentPort } from "node:worker_threads"; import { connect } from "tssh";
      const client = await connect("server", { configFile: process.env.CONFIG, options: { ProxyCommand: "nc -N %h %p" } });
      parentPort.once("message", () => client.close());
      parentPort.postMessage((await client.run("exit 3")).code);`;
    fs.writeFileSync("worker.mjs", source);
    const workers = [];
    // All of them wait at once, which must leave threads for files.
    while (workers.length < 3) {
      workers.push(new Worker(resolve("worker.mjs")));
      assert.deepEqual(await once(workers.at(-1), "message"), [3]);
    }
    assert.equal(await fs.promises.readFile("worker.mjs", "utf8"), source);
    await Promise.all(workers.map((worker) => (worker.postMessage("end"), once(worker, "exit"))));
  },
  async socketOptions() {
    const options = {
      IPQoS: "ef",
      TCPKeepAlive: "all",
      LocalForward: `127.0.0.1:${SPARE_PORT} ${web.host}:${web.port}`,
    };
    await using(await connect("server", { configFile, options }), async (own) => {
      const idle = net.connect(Number(SPARE_PORT), "127.0.0.1");
      const script = `set -- $SSH_CLIENT
        shows() { timeout 20 sh -c "until ss -Hnto --tos 'sport = :$1' | grep -q $2; do sleep 0.1; done" || echo no $2; }
        shows $2 tos:0xb8 & shows ${SPARE_PORT} keepalive; wait`;
      assert.equal(String((await own.run(script).finally(() => idle.destroy())).stdout), "");
    });
  },
  via: () =>
    echoes(connect("server", { configFile, via: net.connect(Number(PORT), "127.0.0.1"), hostKey: () => true })),
  master: () => echoes(connectControl(resolve("control"))),
  newHost: () => withOptions({ UserKnownHostsFile: resolve("known"), StrictHostKeyChecking: "accept-new" }),
  config: async () => assert.equal((await listHosts({ configFile }))[0].alias, "inner"),
  async many() {
    const codes = [];
    for await (const { code } of runEach("h[1-2]", "exit 2", { configFile })) codes.push(code);
    assert.deepEqual(codes, [2, 2]);
  },
  async folders() {
    fs.mkdirSync("tree/é/empty", { recursive: true });
    fs.writeFileSync("tree/é/data", input);
    fs.symlinkSync("é/data", "tree/link");
    assert.equal((await client.upload("tree", resolve("there"))).files, 2);
    assert.equal((await client.download(resolve("there"), "back")).files, 2);
    assert.equal((await client.download(resolve("there"), "back", { sync: true, checksum: true })).unchanged, 2);
    assert.ok(fs.readFileSync("back/link").equals(input));
  },
  async files() {
    const sftp = await client.sftp();
    const path = resolve("file");
    await sftp.writeFile(path, input);
    await using(await sftp.open(path, "r+"), (file) => file.write("x", input.length));
    assert.equal((await sftp.readFile(path)).length, input.length + 1);
  },
  async tunnels() {
    assert.equal(await fetched((await client.forward(web)).port), "hello");
    assert.equal(await fetched((await client.listen({ port: 0 }, { to: web })).port), "hello");
  },
  async agents() {
    await using(await connect("server", { configFile }), async (own) => {
      const [agent, secure] = [own.httpAgent(), own.httpsAgent({ ca: cert })];
      const requests = [
        () => get(http, { ...web, agent }),
        () => get(https, { ...secureWeb, host: "localhost", agent: secure }),
        async () => (await own.fetch(`http://127.0.0.1:${web.port}`)).text(),
        async () => (await own.fetch(`https://localhost:${secureWeb.port}`, { agent: secure })).text(),
      ];
      for (const request of requests) assert.equal(await request(), "hello");
      await assert.rejects(get(https, { ...secureWeb, agent: secure }), { code: "ERR_TLS_CERT_ALTNAME_INVALID" });
      await assert.rejects(own.fetch(`https://localhost:${secureWeb.port}`));
      // A runtime that passed over the agent would still get an answer.
      await own.close();
      for (const request of requests) await assert.rejects(request);
    });
  },
  async netssh() {
    const endpoint = { host: "server", identityFile: "daemon_key", options: ["IdentitiesOnly=yes"] };
    const listener = await netssh.listen("daemon.sock");
    const inherited = execFileSync("ls", ["-l", "/proc/self/fd"], { encoding: "utf8" });
    assert.doesNotMatch(inherited, / ([3-9]|\d\d+) -> socket/);
    const [near, far] = await Promise.all([netssh.dial(endpoint, { configFile }), listener.accept()]);
    // The listener's end arrives only if the proxy has let go of every copy of its output.
    far.end(input);
    const answer = [];
    await once(
      near.on("data", (chunk) => answer.push(chunk)),
      "end",
    );
    assert.ok(Buffer.concat(answer).equals(input));
    near.end("thanks");
    assert.equal(await text(far), "thanks");
    await Promise.all([listener.close(), near.close()]);
  },
};

for (const [name, job] of Object.entries(JOBS)) {
  let timer;
  const late = new Promise((_, reject) => (timer = setTimeout(reject, 30_000, new Error("It hangs"))));
  await Promise.race([job(), late]).catch((error) => console.log(name, error));
  clearTimeout(timer);
}
await client.close();
for (const server of servers) server.close().closeAllConnections();
console.log("all done");
