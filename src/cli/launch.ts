// Runs the bundle with V8's code cache, which spares parsing and compiling it at every start.
//
// A cache file holds a count of runs, a copy of the bundle, and V8's data. The copy is what shows a stale cache, for
// V8 compares only the source's length. V8 caches just the functions that have run, so the first few runs each add
// theirs. The build makes those runs; after a change of Node, the user's own do.
import { closeSync, fchmodSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { Script } from "node:vm";

/** As many as scripts/build-cache.js makes. */
const LEARNING_RUNS = 8;

const bundlePath = `${__dirname}/tssh.cjs`;
const cachePath = `${__dirname}/v8-${process.versions.v8}-${process.arch}.cache`;

function readCache(source: Buffer): { runs: number; data: Buffer } | undefined {
  try {
    const file = readFileSync(cachePath);
    const dataStart = 1 + source.length;
    if (source.equals(file.subarray(1, dataStart))) return { runs: file.readUInt8(0), data: file.subarray(dataStart) };
  } catch {
    // Without a cache the start is slower, and no more.
  }
  return undefined;
}

function writeCache(runs: number, source: Buffer, script: Script): void {
  const temporary = `${cachePath}.${process.pid}`;
  let fd: number;
  try {
    fd = openSync(temporary, "wx", 0o644);
  } catch {
    return; // The installation is read-only.
  }
  try {
    fchmodSync(fd, 0o644);
    writeFileSync(fd, Buffer.concat([Buffer.of(runs), source, script.createCachedData()]), { flush: true });
    renameSync(temporary, cachePath);
  } catch {
    rmSync(temporary, { force: true });
  } finally {
    closeSync(fd);
  }
}

const source = readFileSync(bundlePath);
const cache = readCache(source);
const script = new Script(`(function (require, __filename) {${source.toString()}\n})`, {
  filename: bundlePath,
  cachedData: cache?.data,
});
const runs = cache === undefined || script.cachedDataRejected ? 0 : cache.runs;
// A cache is good for one set of V8 flags only, and it is kept for the usual one.
if (runs < LEARNING_RUNS && !process.env.NODE_OPTIONS && process.execArgv.length === 0) {
  process.on("exit", (status) => status === 0 && writeCache(runs + 1, source, script));
}
(script.runInThisContext() as (load: NodeJS.Require, filename: string) => void)(require, bundlePath);
