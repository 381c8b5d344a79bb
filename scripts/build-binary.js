// Makes release/tssh: this machine's Node, the bundle and the native addons in one file.
import { spawnSync } from "node:child_process";
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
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

/**
 * Node looks for --env-file in all its arguments, even in a one-file executable, where they are the remote command's.
 * It would stop at a missing file, and obey the NODE_OPTIONS of one that exists. So our copy has the option renamed.
 */
function copyNodeWithoutEnvFile(path) {
  const node = readFileSync(process.execPath);
  for (const option of ["--env-file\0", "--env-file=\0", "--env-file-if-exists\0", "--env-file-if-exists=\0"]) {
    for (let at = node.indexOf(option); at >= 0; at = node.indexOf(option, at + 1)) node[at + 2] = 1;
  }
  writeFileSync(path, node, { mode: 0o755 });
  return path;
}

const assets = { koffi: addonOf("koffi") };
try {
  assets.ciphers = addonOf("ssh2/lib/protocol/crypto/build/Release/sshcrypto.node");
} catch {
  console.warn("ssh2's native ciphers are not built here, so the executable will use Node's.");
}

// pkg runs `npx postject` in a temporary folder. Only from inside the project does that find our own, locked copy.
const work = mkdtempSync(join(ROOT, "node_modules/.binary-"));
Object.assign(process.env, { TMPDIR: work, npm_config_offline: "true", npm_config_yes: "false" });
try {
  const entry = join(work, "tssh.cjs");
  const modules = await bundle("src/cli/main.ts", [/\.node$/, "cpu-features"], { file: entry, codeSplitting: false });
  process.env.PATH = [dirname(process.execPath), process.env.PATH].join(delimiter);
  const built = join(work, "tssh");
  const platform = process.platform === "darwin" ? "macos" : process.platform;
  await require("@yao-pkg/pkg/lib-es5/sea.js").default(entry, {
    targets: [{ nodeRange: `node${process.versions.node}`, platform, arch: process.arch, output: built }],
    nodePath: copyNodeWithoutEnvFile(join(work, "node")),
    signature: true,
    seaConfig: { assets, useCodeCache: true },
  });
  // pkg reports success even when postject fails.
  if (spawnSync(built, ["-V"]).status !== 0) {
    throw new Error("pkg left a plain Node: postject did not run");
  }
  if (spawnSync(built, ["-F", "none", "-G", "host", "echo", "--env-file", "absent"]).status !== 0) {
    throw new Error(`Node ${process.version} takes --env-file out of the remote command: build with Node 20`);
  }
  mkdirSync(dirname(output), { recursive: true });
  rmSync(output, { force: true });
  copyFileSync(built, output);

  const nodeLicence = join(dirname(process.execPath), "../LICENSE");
  const ofNode = existsSync(nodeLicence) ? readFileSync(nodeLicence, "utf8") : "See https://github.com/nodejs/node";
  const packages = bundledPackages([...modules, require.resolve("koffi"), require.resolve("ssh2")]);
  const text = `${notices(packages)}\n==== Node.js ${process.version} ====\n\n${ofNode}`;
  writeFileSync(join(dirname(output), "NOTICES.txt"), text);
  console.log(output);
} finally {
  rmSync(work, { recursive: true, force: true });
}
