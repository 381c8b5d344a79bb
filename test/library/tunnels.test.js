import assert from "node:assert/strict";
import { once } from "node:events";
import { chmodSync } from "node:fs";
import { Agent, createServer, request } from "node:http";
import * as https from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { after, test } from "node:test";
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from "node:zlib";
import pg from "pg";
import { connect } from "tssh";
import { ask, echo } from "../forward/support.js";
import { needs } from "../support/peers.js";
import { accepts, freePort, mustRun, scratch, start, stop, waitFor } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { makeCertificate, runProgram, startMaster } from "./support.js";

const server = await startSshd();
after(() => server.stop());

async function open(t, more) {
  const client = await connect("server", { configFile: server.config, ...more });
  t.after(() => client.close());
  return client;
}

/** Echoes a request's body, but leaves /silent unanswered. */
async function startWeb(t, ...address) {
  const web = createServer((incoming, reply) => {
    if (incoming.url === "/close") reply.setHeader("Connection", "close");
    if (incoming.url !== "/silent") incoming.pipe(reply);
  });
  web.sockets = [];
  web.on("connection", (socket) => web.sockets.push(socket));
  await once(web.listen(...(address.length > 0 ? address : [0, "127.0.0.1"])), "listening");
  t.after(() => web.close().closeAllConnections());
  return web;
}

async function post(options, body) {
  const [reply] = await once(request({ method: "POST", host: "127.0.0.1", ...options }).end(body), "response");
  return text(reply);
}

test("forward gives a loopback port that lasts until it or the client is closed", async (t) => {
  const lines = [];
  const client = await open(t, { log: (line) => lines.push(line) });
  const target = await echo(t);
  const toPort = await client.forward({ host: "127.0.0.1", port: target });
  const toPath = await client.forward(
    { path: await echo(t, join(scratch(), "socket")) },
    { localPort: await freePort() },
  );
  assert.deepEqual([await ask(toPort.port, "one"), await ask(toPath.port, "two")], ["one", "two"]);
  const inUse = { code: "EFORWARD", message: /Address already in use$/ };
  await assert.rejects(client.forward({ port: target }, { localPort: toPort.port }), inUse);
  await accepts((await client.forward({ host: "127.0.0.1", port: await freePort() })).port);
  await waitFor(() => lines.some((line) => /open failed: connect failed/.test(line)));
  await toPort.close();
  assert.deepEqual([await accepts(toPort.port), await accepts(toPath.port)], [false, true]);
  await client.close();
  assert.equal(await accepts(toPath.port), false);
  await assert.rejects(client.forward({ port: target }), { code: "ECLOSED" });
});

test("httpAgent keeps connections alive, heeds maxSockets, and replaces one that the far end closes", async (t) => {
  const web = await startWeb(t);
  const { port } = web.address();
  const agent = (await open(t)).httpAgent({ keepAlive: true, maxSockets: 2 });
  const bodies = [1, 2, 3, 4, 5, 6].map((n) => String(n).repeat(n === 1 ? 3_000_000 : 10));
  assert.deepEqual(await Promise.all(bodies.map((body) => post({ agent, port }, body))), bodies);
  assert.equal(web.sockets.length, 2);
  web.closeAllConnections();
  await waitFor(() => Object.keys(agent.freeSockets).length === 0);
  assert.equal(await post({ agent, port, path: "/close" }, "again"), "again");
  const socketPath = (await startWeb(t, join(scratch(), "web"))).address();
  assert.equal(await post({ agent, socketPath }, "unix"), "unix");
});

test("through httpAgent a refusal, a timeout and a closed client reach the request", async (t) => {
  const { port } = (await startWeb(t)).address();
  const client = await open(t);
  const agent = client.httpAgent();
  await assert.rejects(post({ agent, port: await freePort() }), { code: "ECHANNEL" });
  const silent = request({ agent, host: "127.0.0.1", port, path: "/silent", timeout: 50 }).end();
  await once(silent, "timeout");
  const failed = once(silent, "error");
  await client.close();
  assert.equal((await failed)[0].code, "ECLOSED");
});

test("a keep-alive agent of one's own takes channels for sockets, as does an HTTP server behind listen", async (t) => {
  const web = await startWeb(t);
  const { path } = await startMaster(t, server.startSsh);
  for (const client of [await open(t), await open(t, { options: { ControlPath: path } })]) {
    const listener = await client.listen({ port: 0 });
    let accepted = 0;
    void (async () => {
      for await (const channel of listener) web.emit("connection", (accepted++, channel));
    })();
    const agent = new Agent({ keepAlive: true, timeout: 60_000 });
    agent.createConnection = ({ host, port }, done) =>
      void client.openStream({ host, port }).then((c) => done(null, c), done);
    for (const body of ["one", "two", "three"]) assert.equal(await post({ agent, port: listener.port }, body), body);
    assert.equal(accepted, 1);
    await client.close();
  }
});

test("a program that leaves a tunnel and an agent open ends when its client is closed", async (t) => {
  const { port } = (await startWeb(t)).address();
  const program = `import { once } from "node:events"; import { get } from "node:http"; import { connect } from "tssh";
    const client = await connect("server", { configFile: "${server.config}" });
    const tunnel = await client.forward({ host: "127.0.0.1", port: ${port} });
    const agent = client.httpAgent({ keepAlive: true, timeout: 600_000 });
    const [reply] = await once(get("http://127.0.0.1:" + tunnel.port, { agent }), "response");
    await once(reply.resume(), "end");
    console.log(reply.statusCode);
    await client.close();`;
  assert.equal(await runProgram(program), "200\n");
});

const POSTGRES = "/usr/lib/postgresql/15/bin";

async function startPostgres(t) {
  const folder = scratch();
  chmodSync(folder, 0o777);
  // It refuses to run as root.
  const how = { cwd: folder, ...(process.getuid() === 0 && { uid: 65534, gid: 65534 }) };
  await mustRun(
    join(POSTGRES, "initdb"),
    ["-D", "data", "-U", "tester", "-A", "trust", "--no-sync", "--no-locale"],
    how,
  );
  const port = await freePort();
  const words = ["-D", "data", "-h", "127.0.0.1", "-p", String(port), "-k", folder, "-F"];
  const postgres = start(join(POSTGRES, "postgres"), words, { ...how, timeout: 0 });
  t.after(() => stop(postgres, "SIGINT"));
  await waitFor(() => postgres.output.stderr.includes("ready to accept connections"));
  return port;
}

test(
  "pg talks to PostgreSQL over a channel, and its pool through a tunnel",
  needs(`${POSTGRES}/initdb:postgresql-15`),
  async (t) => {
    const address = { host: "127.0.0.1", port: await startPostgres(t) };
    const login = { user: "tester", database: "postgres" };
    const client = await open(t);

    const channel = await client.openStream(address);
    const database = new pg.Client({ ...login, keepAlive: true, stream: () => channel });
    await database.connect();
    const { rows } = await database.query("select repeat($1, 1000000) as text", ["é"]);
    assert.ok(rows[0].text === "é".repeat(1_000_000));
    await database.end();
    const dead = await client.openStream(address);
    await once(dead.destroy(), "close");
    await assert.rejects(new pg.Client({ ...login, stream: () => dead }).connect(), { code: "ECLOSED" });

    const { host, port } = await client.forward(address);
    const pool = new pg.Pool({ ...login, host, port, max: 3 });
    const results = await Promise.all([1, 2, 3, 4, 5].map((n) => pool.query("select $1::int * 2 as n", [n])));
    assert.deepEqual(
      results.map(({ rows: [{ n }] }) => n),
      [2, 4, 6, 8, 10],
    );
    // Its connections may still be closing when the database is stopped.
    await pool.on("error", () => undefined).end();
  },
);

test("localHost chooses the address, and an empty one opens nothing to the network", async (t) => {
  const client = await open(t);
  const target = { host: "127.0.0.1", port: (await startWeb(t)).address().port };
  const { host, port } = await client.forward(target, { localHost: "127.0.0.2" });
  assert.deepEqual([host, await post({ host, port }, "there"), await accepts(port)], ["127.0.0.2", "there", false]);
  assert.equal((await client.forward(target, { localHost: "" })).host, "127.0.0.1");
});

test("forward makes a SOCKS port", needs("curl:curl"), async (t) => {
  const { port } = await (await open(t)).forward("socks");
  const url = `http://127.0.0.1:${(await startWeb(t)).address().port}`;
  assert.equal(
    await mustRun("curl", ["-sS", "--socks5-hostname", `127.0.0.1:${port}`, "-d", "by SOCKS", url]),
    "by SOCKS",
  );
});

test("listen with `to` carries the server's connections here, directly and through a master", async (t) => {
  const master = await startMaster(t, server.startSsh);
  const to = { host: "127.0.0.1", port: await echo(t) };
  for (const options of [{}, { ControlPath: master.path }]) {
    const tunnel = await (await open(t, { options })).listen({ port: 0 }, { to });
    assert.equal(String(await ask(tunnel.port, "hello")), "hello");
    await tunnel.close();
    await waitFor(async () => !(await accepts(tunnel.port)));
  }
});

test(
  "https checks the certificate against the real name, by agent and by fetch",
  needs("openssl:openssl"),
  async (t) => {
    const { key, cert } = await makeCertificate();
    const web = https.createServer({ key, cert }, (incoming, reply) => incoming.pipe(reply));
    await once(web.listen(0, "127.0.0.1"), "listening");
    t.after(() => web.close().closeAllConnections());
    const { port } = web.address();
    const client = await open(t);
    const agent = client.httpsAgent({ ca: cert, keepAlive: true });
    const send = async (options) => {
      const sent = https.request({ method: "POST", host: "localhost", port, agent, ...options }).end("secret");
      return [await text((await once(sent, "response"))[0]), sent.reusedSocket];
    };
    assert.deepEqual(
      [await send(), await send()],
      [
        ["secret", false],
        ["secret", true],
      ],
    );
    await assert.rejects(send({ host: "127.0.0.1" }), { code: "ERR_TLS_CERT_ALTNAME_INVALID" });
    await assert.rejects(send({ port: await freePort() }), { code: "ECHANNEL" });

    const url = `https://localhost:${port}`;
    assert.equal(await (await client.fetch(url, { agent, method: "PUT", body: "put" })).text(), "put");
    assert.equal((await client.fetch(url, { agent, headers: { host: "other.example" } })).status, 200);
    await assert.rejects(client.fetch(url), (error) => /SELF_SIGNED|UNABLE_TO_VERIFY/.test(error.cause.code));
    await assert.rejects(client.fetch(url, { agent: new https.Agent({ ca: cert }) }), { code: "EUSAGE" });
    await client.close();
    await assert.rejects(send());
  },
);

test("fetch answers as the runtime's own does", async (t) => {
  const serve = async () => {
    const web = createServer(async (incoming, reply) => {
      const { searchParams: query, pathname } = new URL(incoming.url, "http://web");
      const { method, headers } = incoming;
      const seen = JSON.stringify([method, headers.authorization, headers["content-type"], await text(incoming)]);
      if (pathname === "/loop") query.set("location", "/loop?status=302");
      if (pathname === "/endless") return reply.write("start");
      reply.setHeader("set-cookie", ["a=1", "b=2"]);
      reply.writeHead(Number(query.get("status") ?? 200), Object.fromEntries(query));
      reply.end(query.has("content-encoding") ? gzipSync(seen) : seen);
    });
    await once(web.listen(0, "127.0.0.1"), "listening");
    t.after(() => web.close().closeAllConnections());
    return `http://127.0.0.1:${web.address().port}`;
  };
  const [here, elsewhere, client] = await Promise.all([serve(), serve(), open(t)]);
  const posted = { method: "POST", body: "data", headers: { authorization: "mine" } };
  for (const [path, init] of [
    ["/?status=404"],
    ["/?status=204"],
    ["/", { method: "HEAD" }],
    ["/?content-encoding=gzip", posted],
    ...[301, 303, 307].map((status) => [`/?status=${status}&location=/next`, posted]),
    [`/?status=308&location=${elsewhere}`, posted],
    ...["manual", "error"].map((redirect) => ["/?status=302&location=/next", { redirect }]),
    ["/loop?status=302"],
  ]) {
    const outcome = (fetch) =>
      fetch(here + path, init).then(
        async (got) => [got.status, got.url, got.redirected, got.headers.getSetCookie(), await got.text()],
        (error) => error.name,
      );
    assert.deepEqual(await outcome(client.fetch), await outcome(fetch), path);
  }
  const stopping = new AbortController();
  const reading = (await client.fetch(`${here}/endless`, { signal: stopping.signal })).text();
  stopping.abort();
  await assert.rejects(reading, { name: "AbortError" });
});

test("fetch takes odd replies and requests as Node's own does", async (t) => {
  const coded = (coding, body) => (reply) => reply.setHeader("content-encoding", coding).end(body);
  const raw =
    (head, rest = "Content-Length: 0\r\n\r\n") =>
    (reply) =>
      reply.socket.end(`HTTP/1.1 ${head}\r\nConnection: close\r\n${rest}`);
  const replies = {
    "/deflate": coded("deflate", deflateSync("text")),
    "/raw-deflate": coded("deflate", deflateRawSync("text")),
    "/two-codings": coded("x-gzip, br", brotliCompressSync(gzipSync("text"))),
    "/large": coded("gzip", gzipSync(Buffer.alloc(3_000_000, "text"))),
    "/unknown-coding": coded("other", "text"),
    "/empty": coded("gzip", ""),
    "/no-trailer": coded("gzip", gzipSync("text").subarray(0, -8)),
    "/garbled": coded("gzip", "not compressed"),
    "/cut": raw("200 OK", "Content-Length: 9\r\n\r\ntext"),
    "/status": raw("999 Refusé"),
    "/upgrade": (reply) => reply.socket.write("HTTP/1.1 101 OK\r\nUpgrade: other\r\nConnection: upgrade\r\n\r\n"),
    "/accent": raw("302 Found\r\nLocation: /é"),
    "/credentials": (reply) => raw(`302 Found\r\nLocation: ${origin.replace("//", "//a:b@")}`)(reply),
  };
  const web = createServer(({ url, headers }, reply) => {
    const names = ["host", "user-agent", "accept-encoding", "content-length"];
    (replies[url] ?? (() => reply.end(JSON.stringify(names.map((name) => headers[name])))))(reply);
  });
  await once(web.listen(0, "127.0.0.1"), "listening");
  t.after(() => web.close().closeAllConnections());
  const [origin, client] = [`http://127.0.0.1:${web.address().port}`, await open(t)];
  async function outcomes(fetch, origin, paths) {
    const stopping = new AbortController();
    const body = new ReadableStream({ pull: () => stopping.abort() }, { highWaterMark: 0 });
    const seen = [];
    for (const [path, init] of [
      ...paths.map((path) => [path, null]),
      ["/", { headers: { host: "other.example", "content-length": "5" } }],
      ["/", { method: "POST", duplex: "half", body, signal: stopping.signal }],
    ]) {
      const outcome = fetch(origin + path, init).then(async (got) => [
        got.status,
        got.statusText,
        got.clone().url,
        await got.text(),
      ]);
      seen.push([path, await outcome.catch((error) => error.name)]);
    }
    return seen;
  }
  // Bun's and Deno's own decode less than Node's.
  const given = [origin, Object.keys(replies)];
  const script = `(${outcomes})(fetch, ...${JSON.stringify(given)}).then((seen) => console.log(JSON.stringify(seen)))`;
  assert.deepEqual(await outcomes(client.fetch, ...given), JSON.parse(await mustRun("node", ["-e", script])));
});
