// The one SFTP session that a client's users share, and the calls that are named after fs/promises.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import * as local from "node:fs/promises";
import { join } from "node:path";
import { finished, pipeline } from "node:stream/promises";
import { after, test } from "node:test";
import { connect, connectControl } from "tssh";
import { needs } from "../support/peers.js";
import { mustRun, scratch, unlessGone, waitFor } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { startMaster } from "./support.js";

const [server, single] = await Promise.all(["", "MaxSessions 1"].map((config) => startSshd({ config })));
after(() => Promise.all([server.stop(), single.stop()]));

async function open(t, { config } = server) {
  const client = await connect("server", { configFile: config });
  t.after(() => client.close());
  return client;
}
const sessionsOf = ({ log }) => log().split("Starting session: subsystem").length - 1;
const source = join(scratch(), "source");
fs.writeFileSync(source, "contents");

/** The pid of the SFTP server, and the files that it has open. */
const serverPid = (sftp) => sftp.readlink("/proc/self");
const filesOf = (pid) =>
  fs.readdirSync(`/proc/${pid}/fd`).map((fd) => unlessGone(() => fs.readlinkSync(`/proc/${pid}/fd/${fd}`)));

for (const [name, peer] of Object.entries({ default: server, "MaxSessions 1": single })) {
  test(`tasks that each hold an sftp() and upload share one session (${name})`, async (t) => {
    const [client, dir, earlier] = [await open(t, peer), scratch(), sessionsOf(peer)];
    const task = async (n) => {
      const sftp = await client.sftp();
      await client.upload(source, join(dir, `${n}`));
      return sftp.readFile(join(dir, `${n}`), "utf8").finally(() => sftp.close());
    };
    assert.deepEqual(await Promise.all(Array.from({ length: 12 }, (_, n) => task(n))), Array(12).fill("contents"));
    assert.equal(await task(12), "contents");
    assert.equal(sessionsOf(peer) - earlier, 1);
  });
}

test("an idle session gives way to commands and comes back, but not while a file is open", async (t) => {
  const client = await open(t, single);
  const sftp = await client.sftp();
  const mixed = (n) =>
    n % 2 ? client.run("exit 8").then(({ code }) => code) : sftp.stat(source).then(({ size }) => size);
  for (let n = 0; n < 4; n++) assert.equal(await mixed(n), 8);
  assert.deepEqual(await Promise.all([0, 1, 2, 3, 4, 5].map(mixed)), Array(6).fill(8));

  const file = await sftp.open(source);
  await assert.rejects(client.run("true", { timeout: 200 }), { code: "ETIMEDOUT" });
  const waiting = mixed(1);
  assert.equal((await file.read()).bytesRead, 8);
  await file.close();
  assert.equal(await waiting, 8);
});

test("commands that fill the server leave a place for the sftp() that they need", { concurrency: true }, async (t) => {
  const twenty = (task) => Promise.all(Array.from({ length: 20 }, (_, n) => task(n)));
  async function carry(client, sftp) {
    const [dir, timeout] = [scratch(), 20_000];
    const fed = await twenty(() => client.run("cat", { input: sftp.createReadStream(source), timeout }));
    assert.equal(fed.map(({ stdout }) => stdout).join(""), "contents".repeat(20));
    await twenty(async (n) => {
      await pipeline(await client.exec("head -c 100000 /dev/zero", { timeout }), sftp.createWriteStream(`${dir}/${n}`));
      assert.equal(fs.statSync(`${dir}/${n}`).size, 100_000);
    });
  }
  const direct = t.test("it gives way only once they have run for a while, and takes its place again", async (t) => {
    const client = await open(t);
    const sftp = await client.sftp();
    await carry(client, sftp);
    const lasting = await Promise.all(Array.from({ length: 10 }, () => client.exec("cat", { timeout: 20_000 })));
    await Promise.all(lasting.map((channel) => channel.end().resume().exit));
    await carry(client, sftp);
  });
  const shared = t.test("through a master, after the idle session has been closed", async (t) => {
    const client = await connectControl((await startMaster(t, server.startSsh)).path);
    t.after(() => client.close());
    const sftp = await client.sftp();
    const pid = await serverPid(sftp);
    await waitFor(() => !fs.existsSync(`/proc/${pid}`));
    await carry(client, sftp);
  });
  await Promise.all([direct, shared]);
});

test("SFTP does not wait behind a whole queue of commands", async (t) => {
  const [client, order] = [await open(t, single), []];
  const sftp = await client.sftp();
  const holder = await client.exec("cat");
  const queued = [1, 2, 3].map((n) => client.run("true").then(() => order.push(n)));
  // The server's refusals come before this echo.
  holder.write("a");
  await once(holder, "data");
  const asked = sftp.stat(source).then(() => order.push("sftp"));
  holder.end();
  await Promise.all([...queued, asked]);
  assert.deepEqual(order.slice(-2), [2, 3]);
});

test("closing one sftp() closes its files, and leaves the others working", async (t) => {
  const client = await open(t);
  const [first, second, other] = [await client.sftp(), await client.sftp(), join(scratch(), "other")];
  const [mine, theirs, pid] = [await first.open(source), await second.open(other, "w"), await serverPid(second)];
  const cutShort = assert.rejects(first.open(source), { code: "ECLOSED" });
  await first.close();
  await cutShort;
  for (const call of [() => first.stat(source), () => mine.read()]) await assert.rejects(call, { code: "ECLOSED" });
  await waitFor(() => !filesOf(pid).includes(source));
  await theirs.write("still open");
  await theirs.close();
  assert.equal(await second.readFile(other, "utf8"), "still open");
});

test("a session that dies, or is stuck, is replaced, and its handles never reach the next", async (t) => {
  const client = await open(t);
  const [first, second, dir] = [await client.sftp(), await client.sftp(), scratch()];
  const stale = await first.open(join(dir, "old"), "w");
  process.kill(Number(await serverPid(first)));
  await waitFor(() =>
    stale.stat().then(
      () => false,
      () => true,
    ),
  );
  const fresh = await second.open(join(dir, "new"), "w");
  await assert.rejects(stale.write("misplaced"), { code: "ECLOSED" });
  assert.equal((await fresh.stat()).size, 0);
  await fresh.close();

  await mustRun("mkfifo", [join(dir, "pipe")]);
  const pid = Number(await serverPid(second));
  t.after(() => unlessGone(() => process.kill(pid)));
  const stuck = assert.rejects(second.open(join(dir, "pipe")), { code: "ECLOSED" });
  await second.close();
  await stuck;
  assert.equal((await client.upload(source, join(dir, "after"))).files, 1);
});

test("a queue of sessions that does not move is warned of, and still served", async (t) => {
  const client = await open(t, single);
  const holder = await client.exec("cat");
  const warn = t.mock.method(process, "emitWarning", () => {});
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const waiting = client.run("exit 3");
  // The answer to this comes after the server's refusal of the session.
  holder.write("a");
  await once(holder, "data");
  await new Promise(setImmediate);
  t.mock.timers.tick(60_000);
  t.mock.timers.reset();
  assert.ok(warn.mock.calls.some(({ arguments: [, { code }] }) => code === "TSSH_SESSIONS_FULL"));
  holder.end();
  assert.equal((await waiting).code, 3);
});

test("an open file behaves as one of fs/promises does", async (t) => {
  const sftp = await (await open(t)).sftp();
  const large = randomBytes(9_000_000);
  async function exercise(files) {
    const [path, seen] = [join(scratch(), "file"), []];
    const note = async (call) =>
      seen.push(
        await call.then(
          (result) => result && { ...result },
          ({ code }) => code,
        ),
      );
    await note(files.open(path, "r+"));
    const file = await files.open(path, "wx+", 0o600);
    await note(files.open(path, "ax"));
    // Deno's own gives a string back as bytes.
    const noteCount = (call) => note(call.then(({ bytesWritten }) => ({ bytesWritten })));
    await noteCount(file.write("héllo"));
    await note(file.write(Buffer.from("0123456789"), 2, 5));
    await noteCount(file.write("ff00", 1, "hex"));
    await note(file.write(new Uint8Array([1, 2, 3]), { offset: 1, position: 20 }));
    await note(file.read(Buffer.alloc(8), 2, 4, 3));
    await note(file.read({ buffer: Buffer.alloc(4) }));
    await note(file.read(Buffer.alloc(30), { position: 18 }));
    await note(file.read(Buffer.alloc(4), 0, 4, 2 ** 33));
    await file.write(large, 0, large.length, 7);
    const { bytesRead, buffer } = await file.read(Buffer.alloc(large.length + 600_000), 0, large.length + 600_000, 7);
    seen.push(buffer.subarray(0, bytesRead).equals(large));
    await file.truncate(9);
    seen.push((await file.stat()).size, (await file.stat()).mode);
    await file.close();
    await file.close();
    await note(file.write("late"));
    const log = await files.open(path, "a");
    await log.write("end", 0);
    await log.close();
    await files.appendFile(path, "21", "hex");
    await files.truncate(path, 15);
    await files.link(path, `${path}.link`);
    await note(files.link(path, `${path}.link`));
    await note(files.truncate(`${path}.absent`));
    await note(files.open(scratch(), "w"));
    const { bsize, blocks } = await files.statfs(path);
    return [...seen, bsize, blocks, fs.statSync(path).nlink, fs.readFileSync(path)];
  }
  assert.deepEqual(await exercise(sftp), await exercise(local));
});

test("the options of fs/promises are acted on", async (t) => {
  const sftp = await (await open(t)).sftp();
  const { createReadStream, createWriteStream } = fs;
  const withFile = async (opening, use) => {
    const file = await opening;
    return use(file).finally(() => file.close());
  };
  const calls = [
    ...["ax", "w", "a+"].map((flag) => (files, at) => files.appendFile(at("file"), "more", { flag })),
    (files, at) => files.writeFile(at("new"), "text", { flag: "ax", mode: "600" }),
    (files, at) => files.readFile(at("file"), null),
    (files, at) => files.mkdir(at("new"), 0o700),
    (files, at) => files.chmod(at("file"), "640"),
    async (files, at) => (await files.readdir(at(""), { recursive: true })).sort(),
    (files, at) => files.remove(at("absent"), { force: true }),
    (files, at) => files.remove(at("folder"), { force: true, recursive: true }),
    (files, at) => files.createReadStream(at("file"), "hex").toArray(),
    (files, at) => finished(files.createWriteStream(at("file"), { encoding: "hex", start: undefined }).end("4142")),
    (files, at) => finished(files.createWriteStream(at("file"), "latin1").end("é")),
    (files, at) => withFile(files.open(at("file")), (file) => file.write("text")),
    (files, at) => withFile(files.open(at("file"), "a"), (file) => file.read()),
    (files, at) =>
      withFile(files.open(at("file"), "a+"), async (file) => (await file.write(""), (await file.read()).bytesRead)),
  ];
  async function outcome(call, files) {
    const dir = scratch();
    const at = (name) => `${dir}/${name}`;
    fs.mkdirSync(at("folder/inner"), { recursive: true });
    for (const name of ["file", "folder/inner/file"]) fs.writeFileSync(at(name), "contents");
    const result = await call(files, at).catch(({ code }) => code);
    const left = fs
      .readdirSync(dir, { recursive: true })
      .sort()
      .map((name) => {
        const stats = fs.statSync(at(name));
        return [name, stats.mode & 0o750, stats.isFile() && fs.readFileSync(at(name), "latin1")];
      });
    return { result, left };
  }
  const own = { ...local, createReadStream, createWriteStream, remove: local.rm };
  for (const [n, call] of calls.entries())
    assert.deepEqual(await outcome(call, sftp), await outcome(call, own), `${n}: ${call}`);
  // As rm does. Some runtimes empty the folder first, and fail then.
  const dot = await outcome((files, at) => files.remove(at("folder/./"), { recursive: true }), sftp);
  assert.deepEqual(dot, await outcome(async () => "EINVAL"));
});

test("a path too long for a request ends no one's session, and a listing follows no link", async (t) => {
  const [sftp, dir] = [await (await open(t)).sftp(), scratch()];
  const file = await sftp.open(source);
  await assert.rejects(sftp.writeFile("swapped ".repeat(40_000), "name"), { code: "EUSAGE" });
  assert.equal((await file.stat()).size, 8);
  await sftp.symlink(".", join(dir, "loop"));
  assert.deepEqual(await sftp.readdir(dir, { recursive: true }), ["loop"]);
});

test("chown sets both ids, and keeps one that is -1", needs("root"), async (t) => {
  const [sftp, path] = [await (await open(t)).sftp(), join(scratch(), "file")];
  await sftp.appendFile(path, "");
  await sftp.chown(path, 1234, 5678);
  await sftp.chown(path, -1, 91);
  assert.deepEqual([fs.statSync(path).uid, fs.statSync(path).gid], [1234, 91]);
});

test("a file that can be read only once is read, and a missing extension is named", async (t) => {
  const script = join(import.meta.dirname, "../sftp/scripted-sftp.js");
  const mailbox = await startSshd({ config: `Subsystem sftp ${process.execPath} ${script} ${scratch()}` });
  const sftp = await (await open(t, mailbox)).sftp();
  t.after(() => mailbox.stop());
  assert.equal((await sftp.readFile("mailbox/one")).length, 100_000);
  assert.equal(Buffer.concat(await sftp.createReadStream("mailbox/two").toArray()).length, 100_000);
  await assert.rejects(sftp.statfs("."), { code: "ENOTSUP", message: /statvfs/ });
});

test("upload and download take the options of --sync, and a filter", async (t) => {
  const [client, from, there, back] = [await open(t, single), scratch(), scratch(), scratch()];
  for (const name of ["kept", "left.log"]) fs.writeFileSync(join(from, name), name);
  fs.writeFileSync(join(there, "stale"), "");
  const options = { sync: true, delete: true, filter: async (path) => !path.endsWith(".log") };
  const { files, deleted } = await client.upload(from, there, options);
  assert.deepEqual([files, deleted, fs.readdirSync(there)], [1, 1, ["kept"]]);
  assert.equal((await client.upload(from, there, { ...options, checksum: true })).unchanged, 1);
  const { changes } = await client.download(there, back, { sync: true, dryRun: true });
  assert.deepEqual([changes.some(({ path }) => path.endsWith("kept")), fs.readdirSync(back)], [true, []]);
});
