// The modes, groups and links that a copy leaves, and the names that it gives.
import assert from "node:assert/strict";
import * as fs from "node:fs";
import { test } from "node:test";
import { windowsObjection } from "../../src/copy/rules.ts";
import { needs } from "../support/peers.js";
import { mustRun, scratch, start, stop } from "../support/run.js";
import { AS_ORDINARY, SFTP_SERVER, serving, startChoosable } from "./choosable.js";
import { bothWays, link, makeTree, modeOf, namesIn, quietly, snapshot, text, withMode } from "./support.js";

process.umask(0o022);
const server = await startChoosable();

const filesWith = (modes, contents) => Object.fromEntries(modes.map((mode, at) => [at, withMode(mode, contents)]));
const modesIn = (folder) => namesIn(folder).map((name) => modeOf(`${folder}/${name}`));

bothWays((operands, way) => {
  test("what is new has the source's mode, less the umask in a download, and a folder inherits set-group", async () => {
    const from = makeTree({ dir: withMode(0o777, {}), file: withMode(0o666, "") });
    const [to, exact] = [scratch(), scratch()];
    fs.chmodSync(to, 0o2700);
    await quietly(server, ["--copy", ...operands(`${from}/.`, to)]);
    assert.deepEqual(modesIn(to), way === "up" ? [0o2777, 0o666] : [0o2755, 0o644]);
    await quietly(server, ["--copy", "--preserve", ...operands(`${from}/.`, exact)]);
    assert.deepEqual(modesIn(exact), [0o777, 0o666]);
  });

  test("what is replaced keeps its mode, but for what the source withholds or makes executable", async () => {
    const sources = [0o644, 0o600, 0o755, 0o644, 0o640];
    for (const flags of [[], ["--in-place"], ["--preserve"]]) {
      const from = makeTree({ ...filesWith(sources, "new"), dir: {} });
      const to = makeTree({ ...filesWith([0o600, 0o664, 0o640, 0o775, 0o666], "old"), dir: withMode(0o700, {}) });
      await quietly(server, ["--copy", ...flags, ...operands(`${from}/.`, to)]);
      const kept = [0o600, 0o600, 0o750, 0o775, 0o660, 0o700];
      assert.deepEqual(modesIn(to), flags[0] === "--preserve" ? [...sources, 0o755] : kept);
    }
  });

  test("it keeps its group, in place if need be, and a read-only file is refused", AS_ORDINARY, async () => {
    const from = makeTree(filesWith([0o664, 0o664, 0o644, 0o444, 0o444], "new"));
    const to = makeTree(filesWith([0o664, 0o664, 0o444, 0o444, 0o444], "old"));
    fs.chownSync(`${to}/0`, 12345, 12346);
    fs.chownSync(`${to}/1`, 0, 54321);
    fs.chownSync(`${to}/4`, 12345, 0);
    const { code, stderr } = await server.ordinarily(["--copy", ...operands(`${from}/.`, to)]);
    assert.deepEqual(
      [code, stderr.match(/\d: .*(?=\r)/g).sort()],
      [1, ["2: Permission denied", "4: Permission denied"]],
    );
    assert.deepEqual(
      namesIn(to).map((name) => [text(`${to}/${name}`), fs.statSync(`${to}/${name}`).gid]),
      [
        ["new", 12346],
        ["new", 54321],
        ["old", 0],
        ["new", 0],
        ["old", 0],
      ],
    );
    assert.deepEqual(modesIn(to), [0o664, 0o664, 0o444, 0o444, 0o444]);
  });

  test("a program that is running is replaced", async (t) => {
    const [from, to] = [makeTree({ sleep: withMode(0o755, "new") }), scratch()];
    fs.copyFileSync("/bin/sleep", `${to}/sleep`);
    const running = start(`${to}/sleep`, ["100"]);
    t.after(() => stop(running));
    await quietly(server, ["--copy", ...operands(`${from}/sleep`, to)]);
    assert.equal(text(`${to}/sleep`), "new");
  });

  test("--in-place keeps hard links, and does not empty a file that is its own source", async () => {
    const dir = makeTree({ new: "new", old: "the old one" });
    fs.linkSync(`${dir}/old`, `${dir}/twin`);
    await quietly(server, ["--copy", "--in-place", ...operands(`${dir}/new`, `${dir}/old`)]);
    await quietly(server, ["-q", "--copy", "--in-place", ...operands(`${dir}/new`, `${dir}/new`)]);
    assert.deepEqual([text(`${dir}/twin`), text(`${dir}/new`)], ["new", "new"]);
  });

  test("the target's own link to a folder is followed, in a download only inside it, and one to a file never", async () => {
    const from = makeTree({ current: { file: "new" }, file: "new", out: { file: "new" } });
    for (const flags of [[], ["--in-place"]]) {
      const outside = makeTree({ victim: "old" });
      const to = makeTree({
        releases: { 7: {} },
        current: link("releases/7"),
        out: link(outside),
        file: link(`${outside}/victim`),
      });
      const { code, stderr } = await server.tssh(["--copy", ...flags, ...operands(`${from}/.`, to)]);
      assert.deepEqual(
        ["releases/7/file", "file"].map((name) => text(`${to}/${name}`)),
        ["new", "new"],
      );
      assert.equal(text(`${outside}/victim`), "old");
      assert.deepEqual([code, namesIn(outside)], way === "up" ? [0, ["file", "victim"]] : [1, ["victim"]]);
      if (way === "down") assert.match(stderr, /out: .* symbolic link that leads out of the target/);
    }
  });

  test("a link that this copy made is not followed by a later source", async () => {
    const [outside, to] = [scratch(), makeTree({ inside: {} })];
    const [one, two] = [makeTree({ a: link(outside), b: link("inside") }), makeTree({ a: { x: "" }, b: { x: "" } })];
    const { code, stderr } = await server.tssh(["--copy", operands(`${one}/.`)[0], ...operands(`${two}/.`, to)]);
    assert.deepEqual([code, stderr.match(/link that this copy made/g).length], [1, 2]);
    assert.deepEqual([namesIn(outside), namesIn(`${to}/inside`)], [[], []]);
  });

  test("--follow-links copies what the source's links lead to, and names loops and dead ends", async () => {
    const from = makeTree({
      dead: link("nowhere"),
      dir: { file: "text", up: link("..") },
      same: link("dir/file"),
      other: link(makeTree({ x: "X" })),
    });
    const to = scratch();
    const { code, stderr } = await server.tssh(["--copy", "--follow-links", ...operands(`${from}/.`, to)]);
    assert.deepEqual([code, stderr.match(/\w+(?=: The link leads)/g).sort()], [1, ["dead", "up"]]);
    assert.deepEqual([text(`${to}/same`), text(`${to}/other/x`)], ["text", "X"]);
    assert.doesNotMatch(snapshot(to).join(), /->/);
  });
});

test("a local file keeps its ACL and extended attributes", needs("setfacl:acl", "setfattr:attr"), async () => {
  const [from, to] = [makeTree({ a: "new", b: "new" }), makeTree({ a: "the old one", b: "the old one" })];
  await mustRun("setfacl", ["-m", "u:12345:r", `${to}/a`]);
  await mustRun("setfattr", ["-n", "user.note", "-v", "kept", `${to}/b`]);
  const attributes = () => mustRun("getfattr", ["-d", "-m", "-", "a", "b"], { cwd: to });
  const before = await attributes();
  await quietly(server, ["--copy", `server:${from}/.`, to]);
  assert.deepEqual([snapshot(to), await attributes()], [snapshot(from), before]);
});

test("a path of Windows on a server may have backslashes", async () => {
  const [home, to] = [makeTree({ "C:": { dir: { f: "text" } } }), scratch()];
  await quietly(server, [...serving(`${SFTP_SERVER} -d ${home}`), "--copy", "server:C:\\dir\\f", to]);
  assert.deepEqual(namesIn(to), ["f"]);
});

test("names that Windows would take for something else are refused, and no others", () => {
  const refused = [
    "..\\x",
    "a:b",
    "a?",
    "a\tb",
    "dot.",
    "space ",
    "CON",
    "nul.txt",
    "Com1.tar.gz",
    "aux .c",
    "LPT²",
    "CONIN$",
  ];
  const taken = new Map();
  for (const name of [".git", "console", "com10", "a b", "Zoë 🙂", "Readme", "Readme"])
    assert.equal(windowsObjection(name, taken), undefined, name);
  for (const name of [...refused, "README", "ZOË 🙂"]) assert.ok(windowsObjection(name, taken), name);
});
