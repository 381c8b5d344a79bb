// client.sftp(), upload() and download() against real servers.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { after, test } from "node:test";
import { CopyError, FileError, connect } from "../../dist/index.js";
import { assertNoLeak } from "../library/support.js";
import { OTHER_SERVERS } from "../support/other-servers.js";
import { BEST_VERSION, OPENSSH_ROOTS } from "../support/peers.js";
import { mustRun, scratch } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { MIB, bytes, digest, link, makeTree, namesIn, snapshot, text, variedTree } from "./support.js";

const server = await startSshd({ config: "MaxSessions 2" });
after(server.stop);

async function clientFor(t, { config } = server) {
  const client = await connect("server", { configFile: config });
  t.after(() => client.close());
  return client;
}

for (const [name, other] of [["sshd"], ["paramiko", OTHER_SERVERS.paramiko], ["AsyncSSH", OTHER_SERVERS.AsyncSSH]]) {
  test(
    `files can be made, read, changed and removed on ${name}, and errors have Node's codes`,
    other?.needs,
    async (t) => {
      const own = await other?.start();
      t.after(() => own?.stop());
      const sftp = await (await clientFor(t, own)).sftp();
      const [dir, kept] = [scratch(), makeTree({ file: "kept" })];
      await sftp.mkdir(`${dir}/a/b`, { recursive: true });
      await sftp.mkdir(`${dir}/a/b`, { recursive: true });
      await sftp.writeFile(`${dir}/a/new`, "héllo");
      await sftp.writeFile(`${dir}/a/new`, " again", { flags: "a" });
      await sftp.writeFile(`${dir}/file`, "old");
      await sftp.rename(`${dir}/a/new`, `${dir}/file`);
      await sftp.chmod(`${dir}/file`, 0o640);
      await sftp.utimes(`${dir}/file`, 1000, new Date(2_000_000));
      await sftp.symlink("file", `${dir}/link`);
      await sftp.symlink(kept, `${dir}/a/b/out`);

      const stats = await sftp.stat(`${dir}/link`);
      assert.deepEqual(
        [stats.isFile(), stats.size, stats.mode, stats.mtime.getTime()],
        [true, 12, 0o100640, 2_000_000],
      );
      assert.ok((await sftp.lstat(`${dir}/link`)).isSymbolicLink());
      assert.equal(await sftp.readlink(`${dir}/link`), "file");
      assert.equal(await sftp.realpath(`${dir}/a/../file`), `${dir}/file`);
      assert.equal(await sftp.readFile(`${dir}/link`, "utf8"), "héllo again");
      assert.deepEqual((await sftp.readdir(dir)).sort(), ["a", "file", "link"]);
      const [entry] = await sftp.readdir(`${dir}/a`, { withFileTypes: true });
      assert.deepEqual([entry.name, entry.isDirectory()], ["b", true]);

      const failures = [
        ["ENOENT", () => sftp.stat(`${dir}/missing`)],
        ["ENOENT", () => sftp.readFile(`${dir}/missing`)],
        ["ENOENT", () => sftp.writeFile(`${dir}/missing/file`, "")],
        ["ENOENT", () => sftp.rename(`${dir}/missing`, `${dir}/file`)],
        ["ENOENT", () => sftp.remove(`${dir}/missing`)],
        ["EEXIST", () => sftp.mkdir(`${dir}/a`)],
        ["EEXIST", () => sftp.symlink("a", `${dir}/link`)],
        ["EEXIST", () => sftp.writeFile(`${dir}/file`, "", { flag: "wx" })],
        ["EISDIR", () => sftp.readFile(`${dir}/a`)],
        ["EISDIR", () => sftp.writeFile(`${dir}/a`, "")],
        ["EISDIR", () => sftp.rename(`${dir}/file`, `${dir}/a`)],
        ["ENOTDIR", () => sftp.readdir(`${dir}/file`)],
        ["ENOTEMPTY", () => sftp.remove(`${dir}/a`)],
        ["ELIMIT", () => sftp.readFile(`${dir}/file`, { maxBuffer: 3 })],
        ["EUSAGE", () => sftp.stat("nul\0byte")],
        ["EUSAGE", () => sftp.chmod(`${dir}/file`, "u+x")],
      ];
      for (const [code, call] of failures) await assert.rejects(call, { code }, String(call));

      await sftp.remove(`${dir}/a`, { recursive: true });
      await sftp.remove(`${dir}/link`);
      assert.deepEqual([namesIn(dir), namesIn(kept)], [["file"], ["file"]]);
      await sftp.close();
      await assert.rejects(sftp.stat(dir), { code: "ECLOSED" });
    },
  );
}

test("a name that is not UTF-8 can be listed and used again", async (t) => {
  const [sftp, dir] = [await (await clientFor(t)).sftp(), scratch()];
  await mustRun("sh", ["-c", `printf text >"$(printf 'caf\\351')"`], { cwd: dir });
  const [name] = await sftp.readdir(dir);
  assert.equal(await sftp.readFile(`${dir}/${name}`, "utf8"), "text");
  assert.equal((await sftp.stat(bytes(`${dir}/caf\xe9`))).size, 4);
});

test("a copy keeps names that are not UTF-8; under Deno it refuses them, and neither merges nor deletes any", async (t) => {
  const [client, dir] = [await clientFor(t), scratch()];
  const shell = (script) => mustRun("sh", ["-c", script], { cwd: dir, env: { LANG: "C" } });
  const listing = (folder) => shell(`cd ${folder} && ls -Ab && if [ -L link ]; then readlink link | od -c; fi`);
  // The last is UTF-8: it is the character that stands in for bytes which are not.
  await shell(String.raw`mkdir odd; cd odd; for name in $(printf 'a\376 a\377 b\357\277\275'); do echo >"$name"; done
    ln -s "$(printf 'a\377')" link; cp -a . ../mirror`);
  const original = await listing("odd");
  const copies = [
    () => client.download(`${dir}/odd`, `${dir}/down`),
    () => client.upload(`${dir}/odd`, `${dir}/up`),
    () => client.upload(`${dir}/odd`, `${dir}/mirror`, { sync: true, delete: true }),
  ];
  for (const copy of copies) {
    if (!process.versions.deno) await copy();
    else await assert.rejects(copy, ({ failures }) => failures.some(({ code }) => code === "EILSEQ"));
  }
  assert.match(original, /^a\\376\na\\377\n/);
  const copied = process.versions.deno ? "b\\357\\277\\275\n" : original;
  assert.deepEqual(await Promise.all(["down", "up", "mirror"].map(listing)), [copied, copied, original]);
});

test("streams carry a file either way, or a part of it, and report failures", async (t) => {
  const sftp = await (await clientFor(t)).sftp();
  const [path, data] = [`${scratch()}/file`, randomBytes(5 * MIB + 7)];
  const cuts = [0, 1, 100, 70_000, 3 * MIB, data.length];
  await pipeline(
    Readable.from(cuts.slice(1).map((end, at) => data.subarray(cuts[at], end))),
    sftp.createWriteStream(path),
  );
  assert.ok(fs.readFileSync(path).equals(data));
  assert.ok((await buffer(sftp.createReadStream(path))).equals(data));
  assert.ok((await buffer(sftp.createReadStream(path, { start: 5, end: MIB }))).equals(data.subarray(5, MIB + 1)));
  assert.equal((await buffer(sftp.createReadStream(path, { start: 9 * MIB }))).length, 0);
  assert.equal((await once(sftp.createWriteStream(`${path}/below`), "error"))[0].code, "ENOENT");
  await assert.rejects(sftp.readFile(path, { signal: AbortSignal.abort() }), { name: "AbortError" });
  if (fs.existsSync("/dev/full")) await assert.rejects(sftp.writeFile("/dev/full", "text"), FileError);
});

test("streams that are given up leave no file open on the server", async (t) => {
  const program = join(OPENSSH_ROOTS[BEST_VERSION], "usr/lib/openssh/sftp-server");
  const own = await startSshd({ config: `ForceCommand ulimit -n 32 && exec ${program}` });
  t.after(own.stop);
  const sftp = await (await clientFor(t, own)).sftp();
  const dir = makeTree({ file: randomBytes(MIB) });
  for (let turn = 0; turn < 40; turn++) {
    const stream = sftp.createReadStream(`${dir}/file`);
    await once(stream, "readable");
    stream.destroy();
    sftp.createWriteStream(`${dir}/other`).destroy();
  }
  assert.equal((await sftp.readFile(`${dir}/file`)).length, MIB);
});

test("upload and download copy a tree, and report progress that ends at the total", async (t) => {
  const client = await clientFor(t);
  const [tree, out, seen] = [variedTree(), scratch(), []];
  const up = await client.upload(tree, `${out}/up`, { onProgress: (progress) => seen.push(progress) });
  assert.deepEqual(await client.download(`${out}/up`, `${out}/down`), up);
  assert.deepEqual(snapshot(`${out}/down`), snapshot(tree));
  assert.equal(up.files, snapshot(tree).filter((line) => !/ 40\d+ \d+$/.test(line)).length);
  const last = seen.at(-1);
  assert.deepEqual(
    [last.bytes, last.totalBytes, last.totalFiles, last.totalsKnown],
    [up.bytes, up.bytes, up.files, true],
  );
  assert.ok(seen.every(({ bytes, totalBytes }, at) => bytes >= (seen[at - 1]?.bytes ?? 0) && bytes <= totalBytes));
});

test("the totals of a tree that is larger than the queue are known long before its end", async (t) => {
  const files = Object.fromEntries(Array.from({ length: 300 }, (_, at) => [at, "x"]));
  const tree = makeTree(Object.fromEntries(Array.from({ length: 10 }, (_, at) => [at, files])));
  const stopping = new AbortController();
  const onProgress = (progress) => progress.totalsKnown && stopping.abort(progress);
  const client = await clientFor(t);
  const { cause } = await client
    .download(tree, scratch(), { signal: stopping.signal, onProgress })
    .catch((error) => error);
  assert.deepEqual([cause.totalFiles, cause.totalBytes, cause.files < 1500], [3000, 3000, true]);
});

test("a copy that lacks some files rejects with all of them, after copying the rest", async (t) => {
  const client = await clientFor(t);
  const [from, to] = [makeTree({ a: "A", b: link("a"), c: "C" }), makeTree({ a: {}, b: {} })];
  const error = await client.upload(`${from}/.`, to).catch((thrown) => thrown);
  assert.ok(error instanceof CopyError);
  assert.deepEqual(error.failures.map(({ code, path }) => `${code} ${path}`).sort(), [
    `EISDIR ${to}/a`,
    `EISDIR ${to}/b`,
  ]);
  assert.deepEqual([error.result.files, namesIn(to), text(`${to}/c`)], [1, ["a", "b", "c"], "C"]);
  await assert.rejects(client.download(`${from}/missing`, to), { code: "ENOENT", path: `${from}/missing` });
});

for (const way of ["upload", "download"]) {
  test(`an aborted ${way} leaves the client usable, and the next one continues it`, async (t) => {
    const client = await clientFor(t);
    const [from, to] = [makeTree({ big: randomBytes(32 * MIB) }), makeTree({ big: "old" })];
    const stopping = new AbortController();
    const options = { signal: stopping.signal, onProgress: ({ bytes }) => bytes > MIB && stopping.abort() };
    await assert.rejects(client[way](`${from}/big`, to, options), { name: "AbortError" });
    assert.equal(text(`${to}/big`), "old");
    assert.ok((await client[way](`${from}/big`, to)).resumedBytes > MIB);
    assert.deepEqual([digest(`${to}/big`), namesIn(to)], [digest(`${from}/big`), ["big"]]);
  });
}

test("a source that changes under the copy is noted", async (t) => {
  const dir = makeTree({ log: randomBytes(8 * MIB) });
  const onProgress = ({ bytes }) => bytes < MIB && fs.appendFileSync(`${dir}/log`, "more");
  const { warnings } = await (await clientFor(t)).upload(`${dir}/log`, `${dir}/copy`, { onProgress });
  assert.deepEqual(warnings, [`${dir}/log: It changed while it was copied`]);
});

test("copies wait for a free session, and leave nothing open however they end", async (t) => {
  const client = await clientFor(t);
  const [from, to] = [makeTree({ a: "A", b: randomBytes(MIB) }), scratch()];
  await Promise.all([1, 2, 3, 4, 5].map((count) => client.upload(from, `${to}/${count}`)));
  assert.equal(namesIn(to).length, 5);
  const onProgress = () => assert.fail("thrown by the caller");
  await assertNoLeak(3, async () => {
    await client.download(from, to);
    await assert.rejects(client.download(from, to, { onProgress }), /thrown by the caller/);
    await assert.rejects(client.upload(from, `${to}/no/such`), { code: "ENOENT" });
  });
});
