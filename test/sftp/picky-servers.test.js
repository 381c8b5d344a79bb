// Servers that allow less than OpenSSH does. Where sftp works, so must a copy.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { test } from "node:test";
import { needs } from "../support/peers.js";
import { TSSH, mustRun, scratch } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { ORDINARY, SFTP_SERVER, picky, serving, startChoosable } from "./choosable.js";
import { PROFTPD, RCLONE, startProftpd, startRclone } from "./other-sftp-servers.js";
import {
  MIB,
  WAYS,
  digest,
  link,
  makeTree,
  namesIn,
  partialsIn,
  quietly,
  snapshot,
  startRelay,
  text,
} from "./support.js";

const server = await startChoosable();
const refusing = (requests) => serving(`${SFTP_SERVER} -P ${requests}`);
const someFiles = () => makeTree({ "a.csv": "new", sub: { "b.csv": randomBytes(200_000), "c.csv": "C" } });

for (const [what, flags] of Object.entries({
  "no rename": refusing("rename,posix-rename"),
  "neither rename nor remove": refusing("rename,posix-rename,remove"),
  "no rename of a file that exists": picky("plain,no-rename"),
  "posix-rename announced and refused": picky("no-posix-rename"),
  "no dot files": picky("no-dot-files"),
  "a filter on names": picky("plain,only=.csv"),
})) {
  test(`files arrive, and no partial file stays, on a server with ${what}`, async () => {
    const [from, to] = [someFiles(), makeTree({ there: { "a.csv": "the old one" } })];
    await quietly(server, [...flags, "--copy", `${from}/.`, `server:${to}/there`]);
    await quietly(server, [...flags, "--copy", from, `server:${to}/new`]);
    for (const name of namesIn(to)) assert.deepEqual(snapshot(`${to}/${name}`), snapshot(from));
  });
}

for (const request of ["remove", "stat"]) {
  test(`a tree with a link becomes a new folder, and nothing else, on a server that refuses ${request}`, async () => {
    const [from, to] = [makeTree({ file: "text", link: link("file") }), `${scratch()}/new`];
    await quietly(server, [...serving(`${SFTP_SERVER} -P ${request}`), "--copy", from, `server:${to}`]);
    assert.deepEqual(snapshot(to), snapshot(from));
  });
}

test("a drop box that allows only open, write and close gets its files", async () => {
  const [from, to] = [someFiles(), scratch()];
  const flags = ["-q", ...serving(`${SFTP_SERVER} -d ${to} -p open,write,close`), "--copy"];
  await quietly(server, [...flags, `${from}/a.csv`, "server:"]);
  await quietly(server, [...flags, `${from}/a.csv`, "server:named"]);
  await quietly(server, [...flags, `${from}/sub/b.csv`, `${from}/sub/c.csv`, `server:${to}`]);
  assert.deepEqual([namesIn(to), text(`${to}/named`)], [["a.csv", "b.csv", "c.csv", "named"], "new"]);
});

test("one that takes each file away is handed one partial file at most, and none with --in-place", async () => {
  for (const [flags, partials] of [
    [[], 1],
    [["--in-place"], 0],
  ]) {
    const [from, to, taken] = [makeTree({ a: "A", b: "B", c: "C" }), scratch(), scratch()];
    await quietly(server, [...picky(`plain,takes-to=${taken}`), "--copy", `${from}/.`, `server:${to}`, ...flags]);
    assert.deepEqual([namesIn(to), partialsIn(taken).length], [[], partials]);
    assert.deepEqual(
      ["a", "b", "c"].map((name) => text(`${taken}/${name}`)),
      ["A", "B", "C"],
    );
  }
});

test("a rule against overwriting is not got round by renaming", async () => {
  for (const rules of ["no-overwriting", "plain,no-overwriting"]) {
    const [from, to] = [makeTree({ a: "new", b: "new" }), makeTree({ a: "old" })];
    const { code, stderr } = await server.tssh([...picky(rules), "--copy", `${from}/.`, `server:${to}`]);
    assert.deepEqual([code, stderr], [1, `server:${to}/a: Permission denied\r\n`]);
    assert.deepEqual([namesIn(to), text(`${to}/a`), text(`${to}/b`)], [["a", "b"], "old", "new"]);
  }
});

test("a writable file in a folder that is not is written", needs("root", "setpriv:util-linux"), async () => {
  const [from, to] = [makeTree({ a: "new" }), makeTree({ a: "the old one" })];
  fs.chmodSync(to, 0o555);
  await quietly(server, [...serving(`${ORDINARY.join(" ")} ${SFTP_SERVER}`), "--copy", `${from}/a`, `server:${to}`]);
  assert.deepEqual([snapshot(to), fs.statSync(to).mode & 0o777], [snapshot(from), 0o555]);
});

test("so is a file that is bind-mounted", needs("root", "unshare:util-linux"), async (t) => {
  const dir = makeTree({ real: "old", up: "going up", down: "coming down", box: { file: "" } });
  const mount = `mount --bind ${dir}/real ${dir}/box/file && exec "$@"`;
  const own = await startSshd({ wrapper: ["unshare", "-m", "sh", "-c", mount, "sh"] });
  t.after(own.stop);
  for (const [way, operands] of Object.entries(WAYS)) {
    const words = own.args(["--copy", ...operands(`${dir}/${way}`, `${dir}/box/file`)]);
    await mustRun("nsenter", [`--mount=/proc/${own.pid}/ns/mnt`, TSSH, ...words]);
    assert.deepEqual([text(`${dir}/real`), namesIn(`${dir}/box`)], [text(`${dir}/${way}`), ["file"]]);
  }
});

for (const rules of ["handles=1", "plain,handles=1", "plain,handles=20"]) {
  test(`a limit on open files is found and kept to: ${rules}`, async () => {
    const files = Object.fromEntries(Array.from({ length: 12 }, (_, at) => [at, `text ${at}`]));
    const [from, out] = [makeTree({ a: files, b: { ...files, c: files }, ...files }), scratch()];
    const onto = makeTree({ ...files, 3: "other", a: { 1: "other", surplus: { x: "" } } });
    await Promise.all([
      quietly(server, [...picky(rules), "--copy", from, `server:${out}/up`]),
      quietly(server, [...picky(rules), "--copy", `server:${from}`, `${out}/down`]),
      quietly(server, [...picky(rules), "--sync", "--delete", "--checksum", from, `server:${onto}`]),
    ]);
    for (const copy of [`${out}/up`, `${out}/down`, onto]) assert.deepEqual(snapshot(copy), snapshot(from));
  });
}

test("a file that an fstat would use up is downloaded", async () => {
  const [from, to] = [makeTree({ report: "once" }), scratch()];
  await quietly(server, [...picky("plain,read-once"), "--copy", `server:${from}/report`, to]);
  assert.deepEqual([text(`${to}/report`), text(`${from}/report`)], ["once", "once"]);
});

test("a copy that is cut right after it has made its folder does not nest on the next run", async () => {
  const [from, to] = [makeTree({ file: "text", to: link("file") }), `${scratch()}/new`];
  assert.equal((await server.tssh([...picky("ends-after-mkdir"), "--copy", from, `server:${to}`])).code, 255);
  assert.deepEqual(namesIn(to), []);
  await quietly(server, ["--copy", from, `server:${to}`]);
  assert.deepEqual([snapshot(to), fs.statSync(to).mode], [snapshot(from), fs.statSync(from).mode]);
});

/** Names and contents alone. */
const contentsOf = (root) => snapshot(root).map((line) => line.replace(/ \d+ \d+/, ""));

for (const [name, wanted, start] of [
  ["ProFTPD", PROFTPD, startProftpd],
  ["rclone", RCLONE, startRclone],
]) {
  test(`${name}: a tree goes up, is kept in step and comes down, and a cut upload is finished`, wanted, async (t) => {
    const other = await start();
    t.after(other.stop);
    const [from, out] = [someFiles(), scratch()];
    await quietly(other, ["--copy", from, "server:/site"]);
    assert.deepEqual(contentsOf(`${other.home}/site`), contentsOf(from));
    fs.rmSync(`${from}/sub/c.csv`);
    makeTree({ "a.csv": "longer than it was" }, from);
    await quietly(other, ["--sync", "--delete", from, "server:/site"]);
    assert.doesNotMatch(
      await quietly(other, ["--sync", "--checksum", "--dry-run", "--delete", from, "server:/site"]),
      /csv/,
    );
    await quietly(other, ["--copy", "server:/site", `${out}/down`]);
    for (const copy of [`${other.home}/site`, `${out}/down`]) assert.deepEqual(contentsOf(copy), contentsOf(from));

    const big = `${makeTree({ big: randomBytes(8 * MIB) })}/big`;
    const relay = await startRelay(t, other, { limit: 6 * MIB });
    const words = [...relay.flags, "--copy", big, "server:/"];
    assert.equal((await other.tssh(words)).code, 255);
    relay.resume();
    const { code, stderr } = await other.tssh(words);
    assert.deepEqual(
      [code, digest(`${other.home}/big`), namesIn(other.home)],
      [0, digest(big), ["big", "site"]],
      stderr,
    );
    // It has the extension for hashes, and runs no commands.
    if (name === "ProFTPD") assert.deepEqual([stderr, relay.carried < 6 * MIB], ["", true]);
  });
}

for (const listing of ["ShowSymlinks on", "ShowSymlinks off"]) {
  test(`ProFTPD, whose lstat and rename follow links, changes nothing behind one: ${listing}`, PROFTPD, async (t) => {
    const other = await startProftpd(`AllowOverwrite on\n${listing}`);
    t.after(other.stop);
    const out = makeTree({ one: "1", two: "2", sub: { three: "3" } }, `${other.home}/out`);
    const [before, to] = [snapshot(out), `${other.home}/to`];
    for (const flags of [[], ["--in-place"]]) {
      fs.rmSync(to, { recursive: true, force: true });
      const [folder, file] = [link("../out"), link("../out/one")];
      makeTree({ gone: folder, old: { gone: link("/out") }, file, link: file }, to);
      const from = makeTree({ file: "new", link: link("../out/two") });
      await quietly(other, ["--sync", "--delete", ...flags, from, "server:/to"]);
      assert.deepEqual([namesIn(to), text(`${to}/file`), text(`${to}/link`)], [["file", "link"], "new", "2"]);
      makeTree({ folder }, to);
      const { stderr } = await other.tssh(["--sync", makeTree({ folder: { file: "" } }), "server:/to"]);
      assert.match(stderr, /leads out of the target/);
      assert.deepEqual(snapshot(out), before);
    }
  });
}

test("ProFTPD: its rule against overwriting and its filter on names are kept to", PROFTPD, async (t) => {
  const other = await startProftpd("AllowOverwrite off\nPathAllowFilter \\.csv$|^/$");
  t.after(other.stop);
  const from = makeTree({ "a.csv": "new", "b.csv": "new" });
  makeTree({ "a.csv": "old" }, other.home);
  const { code, stderr } = await other.tssh(["--copy", `${from}/.`, "server:/"]);
  assert.deepEqual([code, stderr], [1, "server:/a.csv: Permission denied\r\n"]);
  assert.deepEqual(
    namesIn(other.home).map((name) => text(`${other.home}/${name}`)),
    ["old", "new"],
  );
});
