// Finds the real programs that tests run against.
import { existsSync, writeSync } from "node:fs";
import { homedir } from "node:os";
import { join, relative } from "node:path";

const cache = process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache");

/** With these, tests in another process find the same peers. */
export const PEERS_ENV = Object.fromEntries([
  ["XDG_CACHE_HOME", cache],
  ...Object.entries(process.env).filter(([name]) => /^(CI|OPENSSH10_DIR|OPENSSH_NEWEST_DIR)$/.test(name)),
]);

/** Where scripts/openssh10 unpacks OpenSSH 10. */
export const OPENSSH10 = process.env.OPENSSH10_DIR ?? join(cache, "tssh/openssh10");
export const HAS_OPENSSH10 = existsSync(join(OPENSSH10, "sshd_paths"));

/** Where scripts/openssh-newest unpacks the release that tssh follows. */
export const NEWEST = process.env.OPENSSH_NEWEST_DIR ?? join(cache, "tssh/openssh-newest");
export const HAS_NEWEST = existsSync(join(NEWEST, "sshd_paths"));

/** The folder that stands for / in each version of OpenSSH. */
export const OPENSSH_ROOTS = { newest: NEWEST, 10: OPENSSH10, 9: "/" };
export const BEST_VERSION = HAS_NEWEST ? "newest" : HAS_OPENSSH10 ? 10 : 9;

/** The folder where scripts/unpack-node puts the `node` of a version, such as "24". */
export const unpackedNode = (version) => join(cache, `tssh/node${version}/bin`);

/** The folder where scripts/install-peers puts the `npm` of a major version. */
export const unpackedNpm = (version) => join(cache, `tssh/npm${version}/bin`);

export const PWSH = join(cache, "tssh/powershell/bin/pwsh");

/** Where scripts/wine-node unpacks Wine and Node for Windows. */
export const WINE_NODE_DIR = process.env.WINE_NODE_DIR ?? join(cache, "tssh/wine-node");

/** Where scripts/unpack-runtime puts "bun" or "deno". */
export const unpackedRuntime = (name) => join(cache, "tssh", name, name);

/** Where scripts/unpack-arm64-node puts Node for arm64, with its libraries and koffi. */
export const ARM64_ROOT = join(cache, "tssh/arm64");

export const LIBRARY_FOLDER = `/usr/lib/${process.arch === "x64" ? "x86_64" : "aarch64"}-linux-gnu`;

/** The need of a test that gives a program an account of its own. */
export const NSS_WRAPPER = `${LIBRARY_FOLDER}/libnss_wrapper.so:libnss-wrapper`;

export function which(program) {
  const folders = [...process.env.PATH.split(":"), "/usr/sbin", "/sbin"];
  return folders.map((folder) => join(folder, program)).find((path) => existsSync(path));
}

/** One of OpenSSH's client programs (ssh, scp, ssh-keygen...): the newest at hand, unless a version is named. */
export function openssh(program, version = BEST_VERSION) {
  return version === 9 ? which(program) : join(OPENSSH_ROOTS[version], "usr/bin", program);
}

export const SSH = openssh("ssh");

/**
 * Options for a test or suite that needs more than Node. Each need is "root", "openssh10", "openssh-newest", "nodeVERSION",
 * "npmVERSION", "bun", "deno", "arm64" or "PROGRAM-OR-PATH:DEBIAN-PACKAGE". A missing one skips the test and says what to install; in CI it fails.
 */
export function needs(...wanted) {
  const missing = wanted.flatMap((need) => {
    if (need === "root") return process.getuid() === 0 ? [] : ["run as root"];
    if (need === "openssh10") return HAS_OPENSSH10 ? [] : ["unpack OpenSSH 10 with scripts/openssh10 (Debian 12)"];
    if (need === "openssh-newest") return HAS_NEWEST ? [] : ["unpack OpenSSH with scripts/openssh-newest (Debian)"];
    if (/^node\d/.test(need)) return existsSync(unpackedNode(need.slice(4))) ? [] : ["run scripts/install-peers"];
    if (/^(bun|deno)$/.test(need))
      return existsSync(unpackedRuntime(need)) ? [] : [`run scripts/unpack-runtime ${need}`];
    if (/^npm\d/.test(need)) return existsSync(unpackedNpm(need.slice(3))) ? [] : ["run scripts/install-peers"];
    if (need === "arm64") return existsSync(join(ARM64_ROOT, "node_modules")) ? [] : ["run scripts/unpack-arm64-node"];
    const [file, debianPackage = file] = need.split(":");
    return (file.startsWith("/") ? existsSync(file) : which(file)) ? [] : [`install ${debianPackage}`];
  });
  if (missing.length === 0) return {};
  const advice = `to run this test, ${missing.join(" and ")}`;
  if (process.env.CI) throw new Error(`Nothing is skipped in CI: ${advice}`);
  return { skip: advice };
}

/** For a need that comes to light as a file runs, as when it starts its server. Without it, the file ends there. */
export function skipRestWithout(...wanted) {
  const { skip } = needs(...wanted);
  if (!skip) return;
  writeSync(1, `﹣ the rest of ${relative(".", process.argv[1])} # ${skip}\n`);
  process.exit();
}
