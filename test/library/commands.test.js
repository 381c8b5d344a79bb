import assert from "node:assert/strict";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PassThrough } from "node:stream";
import { after, test } from "node:test";
import { connect, connectControl, ExitError } from "tssh";
import { commandLine } from "../../src/library/session.ts";
import { property } from "../support/property.js";
import { mustRun, scratch, waitFor } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { startMaster } from "./support.js";

const [server, single, closed] = await Promise.all(
  ["", "MaxSessions 1", "MaxSessions 0"].map((config) => startSshd({ config, failedLogins: "few" })),
);
after(() => Promise.all([server, single, closed].map((each) => each.stop())));

async function open(t, { config } = server, more) {
  const client = await connect("server", { configFile: config, ...more });
  t.after(() => client.close());
  return client;
}
const utf8 = { encoding: "utf8" };

property(
  "a shell gets each word as it was given",
  async (random) => {
    const words = random.list(20, () => random.text([..."a '\"\\$`*?~#=%!;&|<>(){}[]\n\t-é", "$(id)"], 6));
    const line = commandLine(["printf", "%s\\0", ...words]);
    assert.deepEqual((await mustRun(random.pick(["sh", "bash"]), ["-c", line])).split("\0").slice(0, -1), words);
  },
  { runs: 20 },
);

test("words are quoted, and the first is always a program", async (t) => {
  const client = await open(t);
  assert.equal((await client.run(["echo", "a  b", "$HOME;*"], utf8)).stdout, "a  b $HOME;*\n");
  for (const first of ["A=1", "if"]) assert.equal((await client.run([first, "true"])).code, 127);
  assert.equal((await (await client.exec(["test", "", "=", ""])).resume().exit).code, 0);
});

test("cwd is entered, and no part of the command runs if it cannot be", async (t) => {
  const client = await open(t);
  const folder = join(scratch(), "it's $here");
  mkdirSync(folder);
  assert.equal((await client.run(["pwd"], { cwd: folder, ...utf8 })).stdout, `${folder}\n`);
  for (const cwd of [join(folder, "absent"), "-"]) {
    const { code, stdout } = await client.run("echo one; echo two", { cwd, ...utf8 });
    assert.ok(code > 0 && stdout === "", stdout);
  }
});

test("check rejects with the result, in the encoding asked for", async (t) => {
  const client = await open(t);
  const error = await client
    .run("printf é; printf 'a\\nno\\033[2J\\n' >&2; exit 3", { check: true, ...utf8 })
    .catch((e) => e);
  assert.ok(error instanceof ExitError);
  assert.deepEqual([error.code, error.message], ["EEXIT", "The command ended with status 3: no\\033[2J"]);
  assert.deepEqual(error.result, { stdout: "é", stderr: "a\nno\x1b[2J\n", code: 3, signal: null });
  await assert.rejects(client.run("kill $$", { check: true }), { message: "The command was killed by SIGTERM" });
  assert.equal((await client.run("printf hi", { check: true, encoding: "hex", timeout: 600_000 })).stdout, "6869");
});

test("timeout fails one command, and an abort is still an abort", async (t) => {
  const client = await open(t);
  await assert.rejects(client.run("while sleep 0.1; do echo || exit; done", { timeout: 100 }), { code: "ETIMEDOUT" });
  const reason = new Error("mine");
  await assert.rejects(client.run("true", { timeout: 600_000, signal: AbortSignal.abort(reason) }), {
    code: "ABORT_ERR",
    cause: reason,
  });
  assert.equal((await client.run("true")).code, 0);
});

/** Runs so many commands at once, and checks that each ran once. Resolves to the order in which they did. */
async function runMany(clients, count) {
  const record = join(scratch(), "record");
  const numbers = Array.from({ length: count }, (_, n) => String(n));
  const runs = numbers.map((n) => clients[n % clients.length].run(`echo ${n} >>${record}; cat`, { input: n, ...utf8 }));
  assert.deepEqual(
    (await Promise.all(runs)).map(({ stdout }) => stdout),
    numbers,
  );
  const order = readFileSync(record, "utf8").trim().split("\n");
  assert.deepEqual(order.toSorted(), numbers.toSorted());
  return order;
}

test("50 commands at once each run once on a server that allows 10, and it is not pestered", async (t) => {
  const refusals = () => server.log().split("no more sessions").length - 1;
  await runMany([await open(t)], 50);
  assert.ok(refusals() >= 40 && refusals() <= 100, String(refusals()));
});

test("with MaxSessions 1, commands run in a row, and at once in the order of their calls", async (t) => {
  const client = await open(t, single);
  for (let count = 0; count < 10; count++) assert.equal((await client.run("true")).code, 0);
  assert.deepEqual(await runMany([client], 8), [..."01234567"]);
});

test("copies and SFTP sessions take their turns among commands", async (t) => {
  const client = await open(t, single);
  const [source, there, back] = ["source", "there", "back"].map((name) => join(scratch(), name));
  writeFileSync(source, "contents");
  await Promise.all([client.run("true"), client.upload(source, there), client.download(source, back)]);
  const sftp = await client.sftp();
  const next = client.run("true");
  assert.equal(await sftp.readFile(back, "utf8"), "contents");
  await sftp.close();
  assert.equal((await next).code, 0);
  await assert.rejects(client.upload(source, there, { step: () => undefined }), {
    code: "EUSAGE",
    message: /onProgress/,
  });
});

test("clients of one master wait for each other's sessions", async (t) => {
  for (const start of [single.startSsh, single.startTssh]) {
    const { path } = await startMaster(t, start);
    const clients = [await connectControl(path), await connectControl(path)];
    await runMany(clients, 6);
    await Promise.all(clients.map((client) => client.close()));
  }
});

test("a command that is given up while it waits never runs, and one that lingers keeps its place", async (t) => {
  const lines = [];
  const client = await open(t, single, { log: (line) => lines.push(line) });
  const [ran, go] = [join(scratch(), "ran"), join(scratch(), "go")];
  const lingering = await client.exec(`trap '' TERM; until [ -e ${go} ]; do sleep 0.05; done`);
  await assert.rejects(client.run(["touch", ran], { timeout: 200 }), { code: "ETIMEDOUT" });
  await waitFor(() => lines.some((line) => line.includes("no session to spare")));
  lingering.destroy();
  const next = client.run(["test", "-e", go]);
  setTimeout(() => writeFileSync(go, ""), 300);
  assert.equal((await next).code, 0);
  assert.equal(existsSync(ran), false);
});

test("closing fails those that wait, and a server that allows no session says so", async (t) => {
  const client = await open(t, single);
  await client.exec("cat");
  const waiting = Promise.allSettled([client.run("true"), client.run("true"), client.shell()]);
  await client.openStream({ port: single.port });
  await client.close();
  assert.deepEqual(
    (await waiting).map(({ reason }) => reason.code),
    ["ECLOSED", "ECLOSED", "ECLOSED"],
  );
  const none = await open(t, closed);
  await Promise.all([1, 2, 3].map(() => assert.rejects(none.run("true"), { code: "ECHANNEL" })));
});

test("onStdout and onStderr get output as it arrives, in whole characters", async (t) => {
  const client = await open(t);
  const [stdin, seen] = [new PassThrough(), []];
  // Each step waits for the one before it to have been seen.
  const note = (name) => (chunk) => (seen.push([name, chunk]), stdin.write("\n"));
  const command = "printf 'a\\303'; read x; printf '\\251'; read x; echo b >&2";
  const result = await client.run(command, { ...utf8, stdin, onStdout: note("out"), onStderr: note("err") });
  assert.deepEqual(seen.flat(), ["out", "a", "out", "é", "err", "b\n"]);
  assert.deepEqual([result.stdout, result.stderr], ["aé", "b\n"]);
  await assert.rejects(
    client.run("echo a; cat", { stdin: new PassThrough(), onStdout: () => assert.fail("mine") }),
    /mine/,
  );
});

test("the names that ssh2 and node-ssh use are acted on, or refused", async (t) => {
  const client = await open(t);
  assert.equal((await client.run("cat", { stdin: "fed", ...utf8 })).stdout, "fed");
  assert.equal((await client.run("stty size", { pty: { cols: 123, rows: 7 }, ...utf8 })).stdout, "7 123\r\n");
  await assert.rejects(async () => (await client.exec("cat", { timeout: 200 })).exit, { code: "ETIMEDOUT" });
  for (const second of [["a"], "a", 1]) {
    for (const method of ["run", "exec"]) await assert.rejects(client[method]("echo", second), { code: "EUSAGE" });
  }
});

test("an option of run that is given to exec changes nothing, and is named in a warning", async (t) => {
  const client = await open(t);
  const warn = t.mock.method(process, "emitWarning", () => {});
  for (let round = 0; round < 2; round++) {
    assert.deepEqual(await (await client.exec("printf a", utf8)).toArray(), [Buffer.from("a")]);
  }
  assert.deepEqual(
    warn.mock.calls.map((call) => call.arguments[0]),
    ["tssh: exec ignores encoding"],
  );
});

test("what ssh2 and node-ssh take, and tssh has always let pass, is named in a warning", async (t) => {
  const client = await open(t);
  const warn = t.mock.method(process, "emitWarning", () => {});
  for (const [call, warning] of [
    [() => client.run("true", { execOptions: { pty: true } }), /run ignores execOptions/],
    [() => client.exec("true", { pty: true }, () => {}), /exec ignores a callback/],
    [() => client.exec("true", { timeout: "100" }), /timeout that is no number/],
    [() => client.shell({ cols: 100 }), /shell ignores cols/],
    [() => client.listen({ port: 0 }, () => {}), /listen ignores a callback/],
    [() => client.listen({ port: 0 }, { port: server.port }), /listen ignores port/],
    [() => client.forward({ port: server.port }, 8080), /localPort/],
    [() => client.forward({ hostname: "localhost", port: server.port }), /ignores hostname/],
  ]) {
    warn.mock.resetCalls();
    await call();
    assert.match(warn.mock.calls.map((each) => each.arguments[0]).join(), warning);
  }
});
