// Makes release/tssh: this machine's Node, the bundle and the native addons in one file.
import { spawnSync } from "node:child_process";
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { ROOT, bundle } from "./build/bundle.js";
import { bundledPackages, notices } from "./build/notices.js";

const require = createRequire(import.meta.url);
const output = join(process.argv[2] ?? join(ROOT, "release"), "tssh");

/** The file that loading a package brings in, which for koffi depends on the system and its C library. */
function addonOf(name) {
  const before = new Set(Object.keys(require.cache));
  require(name);
  return Object.keys(require.cache).find((path) => path.endsWith(".node") && !before.has(path));
}

const assets = { koffi: addonOf("koffi") };
try {
  assets.ciphers = addonOf("ssh2/lib/protocol/crypto/build/Release/sshcrypto.node");
} catch {
  console.warn("ssh2's native ciphers are not built here, so the executable will use Node's.");
}

const work = mkdtempSync(join(tmpdir(), "tssh-binary-"));
try {
  const entry = join(work, "tssh.cjs");
  const result = await bundle({ entryPoints: ["src/cli/main.ts"], outfile: entry, external: ["*.node", "cpu-features"] });
  // pkg runs `node` and `npx postject`, and reports success even when they fail.
  process.env.PATH = [join(ROOT, "node_modules/.bin"), dirname(process.execPath), process.env.PATH].join(delimiter);
  const built = join(work, "tssh");
  const platform = process.platform === "darwin" ? "macos" : process.platform;
  await require("@yao-pkg/pkg/lib-es5/sea.js").default(entry, {
    targets: [{ nodeRange: `node${process.versions.node}`, platform, arch: process.arch, output: built }],
    useLocalNode: true,
    signature: true,
    seaConfig: { assets, useCodeCache: true },
  });
  if (!spawnSync(built, ["-V"], { encoding: "utf8" }).stderr?.includes("tssh")) {
    throw new Error("pkg left a plain Node: postject did not run");
  }
  mkdirSync(dirname(output), { recursive: true });
  rmSync(output, { force: true });
  copyFileSync(built, output);

  const nodeLicence = join(dirname(process.execPath), "../LICENSE");
  const ofNode = existsSync(nodeLicence) ? readFileSync(nodeLicence, "utf8") : "See https://github.com/nodejs/node";
  const packages = new Set([...bundledPackages(result), "node_modules/koffi", "node_modules/ssh2"]);
  const text = `${notices([...packages])}\n==== Node.js ${process.version} ====\n\n${ofNode}`;
  writeFileSync(join(dirname(output), "NOTICES.txt"), text);
  console.log(output);
} finally {
  rmSync(work, { recursive: true, force: true });
}
