// tssh --sync, and the options that --copy shares with it.
import assert from "node:assert/strict";
import * as fs from "node:fs";
import { test } from "node:test";
import { connect } from "../../dist/index.js";
import { spawnPty } from "../support/pty.js";
import { ROOT, TSSH, cleanEnv, scratch, shell, stop, waitFor } from "../support/run.js";
import { AS_ORDINARY, SFTP_SERVER, serving, startChoosable } from "./choosable.js";
import { bothWays, link, makeTree, modeOf, namesIn, quietly, snapshot, text, variedTree, withMode } from "./support.js";

const server = await startChoosable();
const linesOf = (stdout) => stdout.split("\n").filter(Boolean).sort();
const pathsIn = (root) => snapshot(root).map((line) => line.split(" ")[0].slice(1));
const changeTimes = (root) =>
  ["", ...fs.readdirSync(root)].map((name) => fs.lstatSync(`${root}/${name}`, { throwIfNoEntry: false })?.ctimeMs);

bothWays((operands) => {
  const sync = (from, to, ...flags) => quietly(server, ["--sync", ...operands(from, to), ...flags]);

  test("the target becomes the source, and a second run touches nothing, with or without slashes", async () => {
    const [from, to] = [makeTree({ open: withMode(0o666, "") }, variedTree()), `${scratch()}/new`];
    await sync(from, to);
    assert.deepEqual([snapshot(to), modeOf(to)], [snapshot(from), modeOf(from)]);
    const before = changeTimes(to);
    await sync(`${from}/`, `${to}/`, "--delete");
    assert.deepEqual([snapshot(to), changeTimes(to)], [snapshot(from), before]);
  });

  test("--dry-run names what a run then changes, and only --checksum sees past size and time", async () => {
    const from = makeTree({
      grown: "longer",
      hidden: "new",
      mode: withMode(0o600, ""),
      new: { file: "" },
      same: "",
      to: link("same"),
    });
    const to = makeTree({
      grown: "short",
      hidden: "old",
      mode: "",
      same: "",
      to: link("mode"),
      "sur\x1bplus": { file: "" },
    });
    const before = [snapshot(to), changeTimes(to)];
    assert.deepEqual(linesOf(await sync(from, to, "--dry-run", "--delete")), [
      ...["deleting sur\\033plus/", "deleting sur\\033plus/file", "grown", "mode", "new/", "new/file", "to"],
    ]);
    assert.deepEqual([snapshot(to), changeTimes(to)], before);
    await sync(from, to);
    assert.deepEqual([text(`${to}/hidden`), namesIn(to).length], ["old", 7]);
    await sync(from, to, "--checksum", "--delete");
    assert.deepEqual(snapshot(to), snapshot(from));
  });

  test("what is excluded is neither copied nor deleted", async () => {
    const from = makeTree({
      "a.log": "",
      "keep.log": "",
      "B.LOG": "",
      build: {},
      src: { build: "", node_modules: { x: "" }, top: "" },
      top: "",
    });
    const to = makeTree({ gone: { file: "" }, "old.log": "", old: { "deep.log": "", file: "" }, top: {} });
    const rules = `${makeTree({ rules: "# notes\r\n*.log\r\n!keep.log\r\nbuild/\r\n" })}/rules`;
    await sync(from, to, "--exclude", "node_modules", "--exclude=/top", "--exclude-from", rules, "--delete");
    assert.deepEqual(pathsIn(to), [
      "B.LOG",
      "keep.log",
      "old",
      "old/deep.log",
      "old.log",
      "src",
      "src/build",
      "src/top",
      "top",
    ]);
  });

  test("a name may change its kind, though a folder gives way only to --delete", async () => {
    const from = makeTree({ a: { file: "" }, B: {}, b: "file", c: link("b"), d: { file: "" }, e: "file" });
    const to = makeTree({ a: "file", b: { x: "" }, c: { x: "" }, d: link("nowhere"), e: link("a") });
    const { code, stderr } = await server.tssh(["--sync", ...operands(from, to)]);
    assert.deepEqual([code, stderr.match(/\w(?=: Is a directory)/g).sort()], [1, ["b", "c"]]);
    await sync(from, to, "--delete");
    assert.deepEqual(snapshot(to), snapshot(from));
  });

  test("nothing is deleted through a link, or written outside the target", async () => {
    const outside = makeTree({ victim: "" });
    const from = makeTree({ current: { file: "" } });
    const releases = { 6: { file: "" }, 7: { old: "" } };
    const to = makeTree({ current: link("releases/7"), out: link(outside), dir: { out: link(outside) }, releases });
    await sync(from, to, "--delete");
    assert.deepEqual(pathsIn(to), ["current", "releases", "releases/7", "releases/7/file", "releases/7/old"]);
    assert.equal(await sync(from, to, "--delete", "--dry-run"), "");
    makeTree({ out: link(outside) }, to);
    const { code, stderr } = await server.tssh([
      "--sync",
      "--delete",
      ...operands(makeTree({ out: { file: "" } }), to),
    ]);
    assert.deepEqual([code, namesIn(outside)], [1, ["victim"]]);
    assert.match(stderr, /leads out of the target/);
  });

  test("no two folders of the source go into one through a link", async () => {
    const from = makeTree({ current: { file: "its own" }, releases: { 7: { file: "seven" } }, self: { x: "" } });
    const to = makeTree({ current: link("releases/7"), releases: { 7: {} }, self: link(".") });
    await sync(from, to);
    assert.deepEqual(snapshot(to), snapshot(from));
    const twins = makeTree({ a: link("x"), b: link("x"), x: {} });
    await sync(makeTree({ a: { one: "" }, b: { two: "" } }), twins);
    assert.deepEqual(pathsIn(twins), ["a", "b", "b/two", "x", "x/one"]);
  });

  test("a link by way of another keeps that one, or gives way if the source replaces it", async () => {
    const [from, to] = [makeTree({ www: withMode(0o750, { file: "" }) }), scratch()];
    makeTree({ www: link("current"), current: link(`${to}/up/../7`), up: { old: "" }, 7: withMode(0o755, {}) }, to);
    await sync(from, to, "--delete");
    assert.deepEqual([pathsIn(to), modeOf(`${to}/www`)], [["7", "7/file", "current", "up", "www"], 0o750]);
    await sync(makeTree({ current: link("elsewhere") }, from), to, "--delete");
    assert.deepEqual(snapshot(to), snapshot(from));
  });

  test("a folder neither replaces what is excluded nor goes into it through a link", async () => {
    const from = makeTree({ built: { "a.c": "" }, via: { "a.c": "" } });
    const to = makeTree({ built: "a program", via: link("kept/inner"), kept: { inner: {} } });
    const before = snapshot(to);
    const rules = ["*", "!*/", "!*.c", "/kept"].map((rule) => `--exclude=${rule}`);
    const { code, stderr } = await server.tssh(["--sync", "--delete", ...rules, ...operands(from, to)]);
    assert.deepEqual([code, snapshot(to)], [1, before]);
    assert.match(stderr, /built: Not replaced by a folder, as it is excluded/);
    assert.match(stderr, /via: .* leads into kept, which is excluded/);
  });

  test("--delete says when the rules leave no source, or keep a folder in a file's way", async () => {
    const [from, to] = [makeTree({ name: "" }), makeTree({ name: { "a.log": "" } })];
    for (const [rule, status, message] of [
      ["*", 255, /The source is empty, or all of it is excluded/],
      ["*.log", 1, /name: Is a directory, and not all of it may be deleted/],
    ]) {
      const { code, stderr } = await server.tssh(["--sync", "--delete", "--exclude", rule, ...operands(from, to)]);
      assert.deepEqual([code, pathsIn(to)], [status, ["name", "name/a.log"]]);
      assert.match(stderr, message);
    }
  });

  test("nothing is deleted if the source is missing, empty, or not all listed", AS_ORDINARY, async () => {
    const [shut, unsearchable] = [withMode(0, { file: "" }), withMode(0o644, { file: "" })];
    const from = makeTree({ empty: {}, some: { file: "", shut }, other: { file: "", unsearchable } });
    const to = makeTree({ kept: "" });
    for (const [name, status] of [
      ["missing", 255],
      ["empty", 255],
      ["some", 1],
      ["other", 1],
    ]) {
      const { code, stderr } = await server.ordinarily(["--sync", "--delete", ...operands(`${from}/${name}`, to)]);
      assert.match(stderr, /Nothing was deleted/);
      assert.deepEqual([code, namesIn(to).includes("kept")], [status, true]);
    }
  });

  test("a folder that is to be private is so before anything arrives in it", async (t) => {
    const from = makeTree({ shut: withMode(0o700, { secret: Buffer.alloc(1_000_000) }) });
    const to = makeTree({ shut: withMode(0o755, {}) });
    const child = server.startTssh(["--sync", ...operands(from, to), "--bwlimit", "10K"]);
    t.after(() => stop(child));
    await waitFor(() => namesIn(`${to}/shut`).length > 0, "the partial file");
    assert.equal(modeOf(`${to}/shut`), 0o700);
  });

  test("--bwlimit holds all files together to the rate", async () => {
    const [from, to] = [makeTree({ a: Buffer.alloc(300_000), b: Buffer.alloc(300_000) }), scratch()];
    const started = performance.now();
    await quietly(server, ["--copy", ...operands(`${from}/.`, to), "--bwlimit", "500K"]);
    assert.ok(performance.now() - started > 1000);
    assert.deepEqual(snapshot(to), snapshot(from));
  });
});

test("a link that a server planted leads neither beside the named folder nor to what is excluded", async () => {
  const from = makeTree({ logs: { beside: { x: "" }, git: { x: "" }, self: { env: "" } } });
  const planted = { beside: link("../private"), git: link(".git"), self: link("."), ".git": {} };
  for (const host of ["", "other:"]) {
    const to = makeTree({ private: {}, logs: planted });
    const before = pathsIn(to);
    const rules = ["--exclude", ".git", "--exclude", "/env"];
    const { code, stderr } = await server.tssh(["--copy", ...rules, `server:${from}/logs`, host + to]);
    assert.deepEqual([code, stderr.match(/leads out of the target|which is excluded/g).length], [1, 3]);
    assert.deepEqual(pathsIn(to), before);
  }
});

test("rules from Windows protect with a byte order mark or as UTF-16, and others with a NUL are refused", async () => {
  const rules = makeTree({ a: "\ufeffa\r\n", b: Buffer.from("\ufeffb\r\n", "utf16le"), wide: "a\0\0\0\n\0\0\0" });
  const to = makeTree({ a: "", b: "" });
  const words = ["--sync", "--delete", makeTree({ file: "" }), `server:${to}`];
  await quietly(server, [...words, "--exclude-from", `${rules}/a`, "--exclude-from", `${rules}/b`]);
  const { code, stderr } = await server.tssh([...words, "--exclude-from", `${rules}/wide`]);
  assert.deepEqual([code, /Save it as UTF-8/.test(stderr), namesIn(to)], [255, true, ["a", "b", "file"]]);
});

test("with --each, each host's changes are named, and a download keeps TARGET/HOST in step", async () => {
  const [from, to] = [makeTree({ file: "text" }), `${scratch()}/new`];
  const each = (...words) => quietly(server, ["--each", "web[1-2]", "--sync", ...words]);
  assert.deepEqual(linesOf(await each("--dry-run", `:${from}`, to)), [
    "web1: ./",
    "web1: file",
    "web2: ./",
    "web2: file",
  ]);
  assert.ok(!fs.existsSync(to));
  await each(`:${from}`, to);
  for (const host of ["web1", "web2"]) assert.deepEqual(snapshot(`${to}/${host}`), snapshot(from));
});

test("on a terminal a sync ends with one line, and -n is refused", async (t) => {
  const [from, to] = [makeTree({ new: "12345", same: "" }), makeTree({ same: "", old: "", older: "" })];
  const onTerminal = (...words) =>
    spawnPty(t, TSSH, server.args([...words, from, `server:${to}`]), { env: cleanEnv() }).exited;
  const refused = await onTerminal("-n", "--copy");
  assert.deepEqual([refused.code, /write --dry-run/.test(refused.output)], [255, true]);
  assert.match(
    (await onTerminal("--sync", "--delete")).output,
    /^[^\n]*1 copied, 1 unchanged, 2 deleted, 5 B in \d+\.\d s\r\n$/,
  );
});

test("the habits of scp and rsync work, or are told what to type", async () => {
  const [cwd, to] = [makeTree({ f: "F", g: "G", "--checksum": "" }), scratch()];
  for (const [words, message] of [
    [["--copy", "-o", `Port=${server.port}`, "-p", "f", "g"], /write --preserve/],
    [["-rp", "--copy", "f"], /write --preserve/],
    [["--copy", "-o", "User=me", "-l", "800", "f"], /write --bwlimit 100K/],
    [["--sync", "-n", "f"], /write --dry-run/],
    [["--copy", "--delete", "f"], /--delete needs --sync/],
    [["--sync", "f", "g"], /one source/],
    [["--sync", "--bwlimit", "fast", "f"], /such as 500K or 2M/],
    [["--sync", "--exclude-from", "missing", "f"], /missing: No such file/],
    [["-r"], /unknown option -- r/],
  ]) {
    const { code, stderr } = await server.tssh([...words, `server:${to}`], { cwd });
    assert.deepEqual([code, namesIn(to)], [255, []], stderr);
    assert.match(stderr, message);
  }
  const { code, stderr } = await server.tssh(["-r", "--copy", "-n", "f", "--", "--checksum", `server:${to}`], { cwd });
  assert.deepEqual([code, namesIn(to)], [0, ["--checksum", "f"]]);
  assert.match(stderr, /^Warning: -n does not make a dry run/);
});

test("the library has the same options, and a filter", async (t) => {
  const client = await connect("server", { configFile: server.config });
  t.after(() => client.close());
  const [from, to] = [makeTree({ a: "A", b: "B", same: "" }), makeTree({ same: "", surplus: "", spared: "" })];
  const options = { sync: true, delete: true, filter: async (path) => ![`${from}/b`, `${from}/spared`].includes(path) };
  const { changes } = await client.upload(from, to, { ...options, dryRun: true });
  assert.deepEqual(changes, [
    { action: "copy", path: "a" },
    { action: "delete", path: "surplus" },
  ]);
  const { files, unchanged, deleted } = await client.download(from, to, options);
  assert.deepEqual([files, unchanged, deleted, namesIn(to)], [1, 1, 1, ["a", "same", "spared"]]);
  for (const bad of [{ delete: true }, { bwlimit: 0 }, { exclude: [/x/] }, { dryRun: "yes" }]) {
    await assert.rejects(client.upload(from, to, bad), { code: "EUSAGE" });
  }
});

test("a link that a server planted leads past no filter", async (t) => {
  const client = await connect("server", { configFile: server.config });
  t.after(() => client.close());
  const [from, to] = [makeTree({ self: { env: "theirs" } }), makeTree({ self: link("."), env: "ours" })];
  const copying = client.download(`${from}/.`, to, { filter: (path) => path !== `${from}/./env` });
  await assert.rejects(copying, /leads it to env, which is excluded/);
  assert.equal(text(`${to}/env`), "ours");
});

test("the recipes that open docs/copying.md do what they say", async () => {
  const home = makeTree({ logs: { "a.gz": "" }, www: { stale: "", "access.log": "" }, app: {}, incoming: {} });
  const site = { "index.html": "", node_modules: {} };
  const cwd = makeTree({ "report.pdf": "", photos: {}, site, conf: { "app.conf": "" }, "batch.csv": "" });
  const [opening] = text(`${ROOT}/docs/copying.md`).split("\n## ");
  const flags = [...server.args([]), ...serving(`${SFTP_SERVER} -d ${home}`)].map((word) => `'${word}'`).join(" ");
  fs.appendFileSync(server.config, "Host web1 web2\n");
  let printed = "";
  for (const [, recipe] of opening.matchAll(/^ {4}tssh (.*)/gm)) {
    const { code, stdout, stderr } = await shell(`${TSSH} ${flags} ${recipe}`, { cwd });
    assert.deepEqual([code, stderr], [0, ""], recipe);
    printed += stdout;
  }
  assert.match(printed, /^web2: app.conf$/m);
  assert.deepEqual(pathsIn(home), [
    ...["app", "incoming", "incoming/batch.csv", "logs", "logs/a.gz", "photos", "report.pdf"],
    ...["www", "www/access.log", "www/index.html"],
  ]);
  assert.deepEqual([namesIn(`${cwd}/saved/web1/logs`), fs.existsSync(`${cwd}/a.gz`)], [["a.gz"], true]);
});
