// Seeded pairs of trees whose names change their kinds, with rules to exclude some, and what a sync of them must keep to.
import assert from "node:assert/strict";
import * as fs from "node:fs";
import { dirname, relative } from "node:path";
import { link, makeTree, withMode } from "./support.js";

const NAMES = ["a", "b", "c", "d"];
const DEPTH = 3;

/** Most links lead to one of `places`. Some lead to "out", beside the tree. */
function randomLink(random, depth, places) {
  const place = () => random.pick(places) + (random.chance(0.2) ? `/${random.pick(NAMES)}` : "");
  const [name, other] = [random.pick(NAMES), random.pick(NAMES)];
  const odd = random.pick([`../out/${name}`, `../to/${name}`, `../to/./${name}/`, `${name}/${other}`]);
  return link("../".repeat(depth) + (random.chance(0.15) ? odd : place()));
}

/** `places` gains the paths of the folders and links. */
function randomTree(random, density, places = ["."], below = "") {
  const depth = below.split("/").length - 1;
  const entryFor = (path) => {
    const kind = random.pick(["folder", "folder", "link", "link", "file"]);
    if (kind === "file") return withMode(random.pick([0o644, 0o755]), random.pick(["", "x", "xx"]));
    places.push(path);
    if (kind === "link") return (at) => randomLink(random, depth, places)(at);
    const inner = depth < DEPTH - 1 ? randomTree(random, density * 0.7, places, `${path}/`) : {};
    return withMode(random.pick([0o755, 0o750]), inner);
  };
  return Object.fromEntries(NAMES.filter(() => random.chance(density)).map((name) => [name, entryFor(below + name)]));
}

function randomRule(random) {
  const [one, two] = random.list(2, () => random.pick([...NAMES, "*"]));
  const pattern = random.pick([one, one, `/${one}`, `${one}/${two}`]);
  const isKept = random.chance(0.3);
  const rule = `${isKept ? "!" : ""}${pattern}${random.chance(0.4) ? "/" : ""}`;
  return !isKept && random.chance(0.2) ? [pattern, `!${pattern}/`] : [rule];
}

/** What the lines of a .gitignore say of one path, whatever they say of the folders above it. */
function matches(rules, path, isFolder) {
  const last = rules.findLast((rule) => {
    const [, pattern, slash] = /^!?(.*?)(\/?)$/.exec(rule);
    const start = pattern.includes("/") ? "^" : "(^|/)";
    return (isFolder || !slash) && RegExp(`${start}${pattern.replace(/^\//, "").replaceAll("*", "[^/]+")}$`).test(path);
  });
  return last !== undefined && !last.startsWith("!");
}

/** Makes `from`, `to` and `out` so deep in the folder that no link, wherever it is copied to, leads out of that. */
export function randomPair(random, folder) {
  const base = `${folder}${"/deep".repeat(DEPTH + 1)}`;
  makeTree({ from: randomTree(random, 0.7), to: randomTree(random, 0.95), out: { a: {}, b: "outside" } }, base);
  const [from, to] = [`${base}/from`, `${base}/to`];
  const exclude = random.list(random.int(0, 2), () => randomRule(random)).flat();
  const filtered = random.chance(0.3) ? random.list(random.int(1, 2), () => random.pick(NAMES)).join("/") : undefined;
  const isExcluded = (path, isFolder) =>
    path !== "." && (path === filtered || matches(exclude, path, isFolder) || isExcluded(dirname(path), true));
  const options = { sync: true, delete: random.chance(0.6), exclude, filter: (path) => path !== `${from}/${filtered}` };
  return { base, from, to, options, filtered, isExcluded };
}

/** What is below a folder, by path. `state` is what a sync makes the same, and `stamp` changes with any write. */
export function survey(root, below = "", found = new Map()) {
  for (const name of fs.readdirSync(`${root}/${below}`)) {
    const [path, whole] = [below + name, `${root}/${below}${name}`];
    const stats = fs.lstatSync(whole);
    const kind = stats.isDirectory() ? "folder" : stats.isFile() ? "file" : "link";
    const contents = { file: fs.readFileSync, link: fs.readlinkSync }[kind]?.(whole, "utf8") ?? "";
    const state = `${kind} ${stats.mode.toString(8)} ${contents}`;
    found.set(path, { kind, state, time: stats.mtimeMs, stamp: `${stats.ino} ${stats.ctimeMs}` });
    if (kind === "folder") survey(root, `${path}/`, found);
  }
  return found;
}

const differing = (one, other, fact) =>
  [...new Set([...one.keys(), ...other.keys()])].filter((path) => one.get(path)?.[fact] !== other.get(path)?.[fact]);

/** The result of a sync, with its failures in order. */
async function outcomeOf(syncing) {
  try {
    return { ...(await syncing), failures: [] };
  } catch (error) {
    if (error.code === "EUSAGE") return { changes: [], failures: [error.message] };
    if (!error.failures) throw error;
    return { ...error.result, failures: error.failures.map(({ message }) => message).sort() };
  }
}

/** Makes a dry run and two real ones with `sync(from, to, options)`, and checks them. Gives the first real one's outcome. */
export async function checkSync({ base, from, to, options, isExcluded }, sync) {
  const [source, before, all] = [survey(from), survey(to), survey(base)];
  const { changes, ...foreseen } = await outcomeOf(sync(from, to, { ...options, dryRun: true }));
  assert.deepEqual(differing(all, survey(base), "stamp"), [], "a dry run writes nothing");

  const outcome = await outcomeOf(sync(from, to, options));
  const after = survey(to);
  const isOutside = (path) => !/^to(\/|$)/.test(path);
  assert.deepEqual(differing(all, survey(base), "stamp").filter(isOutside), [], "nothing outside changes");
  const wasSpared = (path) => {
    const { kind } = before.get(path) ?? after.get(path);
    return isExcluded(path, kind === "folder");
  };
  assert.deepEqual(differing(before, after, "stamp").filter(wasSpared), [], "nothing excluded changes");

  assert.deepEqual({ changes: [], ...foreseen }, { changes: [], ...outcome }, "a dry run has the same result");
  /** Where a path is now, once links to folders are followed. A folder's path ends in a slash. */
  const placeOf = (path) => {
    const start = path.lastIndexOf("/") + 1;
    return relative(fs.realpathSync(to), `${fs.realpathSync(`${to}/${path.slice(0, start)}`)}/${path.slice(start)}`);
  };
  const named = changes.map(({ action, path }) => (action === "delete" ? path.replace(/\/$/, "") : placeOf(path)));
  assert.deepEqual(new Set(named), new Set(differing(before, after, "state")), "a dry run names what changes");

  const again = await outcomeOf(sync(from, to, options));
  assert.deepEqual(differing(after, survey(to), "stamp"), [], "a second run changes nothing");
  assert.deepEqual(again.failures, outcome.failures, "a second run ends as the first did");
  if (outcome.failures.length > 0) return outcome;

  const wanted = [...source].filter(([path, { kind }]) => !isExcluded(path, kind === "folder"));
  for (const [path, { kind, state, time }] of wanted) {
    const copy = after.get(placeOf(kind === "folder" ? `${path}/` : path));
    assert.deepEqual([path, copy?.state, copy?.time], [path, state, time], "the target matches the source");
  }
  const hasFollowed = wanted.some(([path, { kind }]) => after.get(path)?.kind !== kind);
  if (!options.delete || hasFollowed) return outcome;
  const excluded = [...source, ...after].filter(([path, { kind }]) => isExcluded(path, kind === "folder"));
  const isSurplus = (path) =>
    !source.has(path) &&
    !excluded.some(([other]) => `${other}/`.startsWith(`${path}/`) || path.startsWith(`${other}/`));
  assert.deepEqual([...after.keys()].filter(isSurplus), [], "no surplus stays");
  return outcome;
}
