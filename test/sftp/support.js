// Trees to copy, a way to compare them, and a relay that can count and cut a link.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import { connect, createServer } from "node:net";
import { describe } from "node:test";
import { scratch } from "../support/run.js";

export const MIB = 1024 * 1024;
export const OLD_TIME = 1_500_000_000;

/** Each character of a name in these tests is one byte. */
export const bytes = (path) => Buffer.from(path, "latin1");

/** Makes files from strings and Buffers, folders from objects, and links from `link(target)`. Gives the root. */
export function makeTree(spec, root = scratch()) {
  // Deno takes no bytes here.
  fs.mkdirSync(process.versions.deno ? root : bytes(root), { recursive: true });
  for (const [name, value] of Object.entries(spec)) {
    const path = `${root}/${name}`;
    if (typeof value === "function") value(bytes(path));
    else if (typeof value === "string" || Buffer.isBuffer(value)) fs.writeFileSync(bytes(path), value);
    else makeTree(value, path);
    fs.lutimesSync(bytes(path), OLD_TIME, OLD_TIME + name.length);
  }
  return root;
}

export const link = (target) => (path) => fs.symlinkSync(bytes(target), path);

export const withMode = (mode, value) => (path) => {
  if (typeof value === "string") fs.writeFileSync(path, value);
  else makeTree(value, path.toString("latin1"));
  fs.chmodSync(path, mode);
};

/** A little of everything that the runtime can name. The sizes lie on and beside the edges of blocks. */
export function variedTree({ oddNames = !process.versions.deno } = {}) {
  const sizes = [0, 1, 32_767, 32_768, 32_769, 261_120, 261_121, 262_144, 1_000_003];
  return makeTree({
    sizes: Object.fromEntries(sizes.map((size) => [size, randomBytes(size)])),
    empty: {},
    deep: { er: { still: { file: "down here" } } },
    script: withMode(0o751, "#!/bin/sh\n"),
    private: withMode(0o400, "secret"),
    shared: withMode(0o640, "the group's"),
    locked: withMode(0o555, { inside: "kept" }),
    "a name: with * and\nmore": "odd",
    ["n".repeat(255)]: "long",
    relative: link("deep/er"),
    dangling: link("nowhere"),
    ...(oddNames ? { "caf\xe9": { "\xff\xfe": "not UTF-8" } } : {}),
  });
}

export const digest = (path) => createHash("sha256").update(fs.readFileSync(path)).digest("hex");

/** Every path below `root`, with its kind, mode, time and contents. */
export function snapshot(root, below = "") {
  return fs
    .readdirSync(bytes(root + below), "latin1")
    .sort()
    .flatMap((name) => {
      const [shown, path] = [`${below}/${name}`, bytes(`${root}${below}/${name}`)];
      const stats = fs.lstatSync(path);
      if (stats.isSymbolicLink()) return `${shown} -> ${fs.readlinkSync(path, "latin1")}`;
      const line = `${shown} ${stats.mode.toString(8)} ${Math.floor(stats.mtimeMs / 1000)}`;
      return stats.isDirectory() ? [line, ...snapshot(root, shown)] : `${line} ${digest(path)}`;
    });
}

export const namesIn = (folder) => fs.readdirSync(folder).sort();
export const partialsIn = (folder) => namesIn(folder).filter((name) => name.endsWith(".tssh-part"));
export const text = (path) => fs.readFileSync(path, "utf8");

/**
 * A relay to a server, with the `flags` that lead tssh through it. `carried` counts the bytes of the last connection.
 * Past `limit` bytes it cuts the link, or with `stalls` holds it until `resume()`.
 */
export async function startRelay(t, server, { limit = Infinity, stalls = false } = {}) {
  const sockets = new Set();
  const relay = { limit, carried: 0 };
  relay.resume = () => {
    relay.limit = Infinity;
    for (const socket of sockets) socket.resume();
  };
  const listener = createServer({ noDelay: true }, (client) => {
    const pair = [client, connect({ port: server.port, host: "127.0.0.1", noDelay: true })];
    relay.carried = 0;
    for (const [from, to] of [pair, pair.toReversed()]) {
      sockets.add(from);
      from.on("error", () => {}).on("close", () => to.end());
      from.on("data", (chunk) => {
        to.write(chunk);
        if ((relay.carried += chunk.length) <= relay.limit) return;
        if (stalls) from.pause();
        else from.destroy();
      });
    }
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  t.after(() => [listener.close(), sockets.forEach((socket) => socket.destroy())]);
  const { port } = listener.address();
  fs.appendFileSync(server.knownHosts, `[127.0.0.1]:${port} ${server.hostKeys[0]}\n`);
  return Object.assign(relay, { port, flags: ["-p", String(port)] });
}

export const modeOf = (path) => fs.statSync(path).mode & 0o7777;

/** Operands for each direction. */
export const WAYS = { up: (from, to) => [from, `server:${to}`], down: (from, to) => [`server:${from}`, to] };

/** Declares the tests of `body(operands, way)` for each direction. */
export function bothWays(body) {
  for (const [way, operands] of Object.entries(WAYS)) describe(way, () => body(operands, way));
}

/** Runs tssh, which must end well and say nothing on stderr. Gives its stdout. */
export async function quietly(server, words, options) {
  const { code, stdout, stderr } = await server.tssh(words, options);
  assert.deepEqual({ code, stderr }, { code: 0, stderr: "" });
  return stdout;
}
