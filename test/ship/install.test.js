// The package as users get it. These tests fetch its dependencies from the npm registry.
import assert from "node:assert/strict";
import { cpSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { needs } from "../support/peers.js";
import { ROOT, mustRun, run, scratch } from "../support/run.js";
import { startSshd } from "../support/sshd.js";

// npm needs the user's own settings to reach the registry, but not those that `npm test` set for this checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(?!config_)|prefix$|^NODE_TEST/i.test(name)),
);
const npm = (words, cwd) => mustRun("npm", [...words, "--prefer-offline"], { cwd, env, timeout: 900_000 });

describe("the installed package", needs("sshd:openssh-server", "git"), () => {
  let server, repository, tarball;
  before(async () => {
    server = await startSshd();
    // A copy, since packing builds anew, and other tests are running this checkout's build.
    repository = scratch();
    const ignored = /^\/(node_modules|dist|release|\.git)$/;
    cpSync(ROOT, repository, { recursive: true, filter: (path) => !ignored.test(path.slice(ROOT.length)) });
    const commit = "git init -q && git add -A && git -c user.name=t -c user.email=t@localhost commit -qm All";
    await mustRun("sh", ["-c", `${commit} && ln -s "$0/node_modules" .`, ROOT], { cwd: repository });
    tarball = join(repository, (await npm(["pack", "--silent"], repository)).trim());
  });
  after(() => server.stop());

  for (const [name, source, hasNativeCiphers] of [
    ["the tarball", () => [tarball], true],
    ["the tarball, with no install scripts", () => [tarball, "--ignore-scripts"], false],
    ["a git URL", () => [`git+file://${repository}`], true],
  ]) {
    test(`from ${name}, it runs commands and shares a connection`, async () => {
      const prefix = scratch();
      await npm(["install", "--global", "--prefix", prefix, ...source()], prefix);
      const tssh = (...words) => mustRun(join(prefix, "bin/tssh"), server.args(words), { cwd: "/" });
      for (const cipher of ["aes128-gcm@openssh.com", "chacha20-poly1305@openssh.com"]) {
        assert.equal(await tssh("-c", cipher, "server", "echo", "installed"), "installed\n");
      }
      const shared = ["-S", join(prefix, "control")];
      await tssh(...shared, "-M", "-f", "-N", "server");
      const { stdout } = await server.ssh([...shared, "-o", "ProxyCommand=false", "server", "echo shared"]);
      await tssh(...shared, "-O", "exit", "server");
      assert.equal(stdout, "shared\n");

      const installed = (path) => join(prefix, "lib/node_modules/tssh", path);
      assert.equal(
        existsSync(installed("node_modules/ssh2/lib/protocol/crypto/build/Release/sshcrypto.node")),
        hasNativeCiphers,
      );
      assert.ok(existsSync(join(prefix, "share/man/man1/tssh.1")));
      assert.match(readFileSync(installed("LICENSE"), "utf8"), /^MIT License/);
      assert.match(readFileSync(installed("dist/NOTICES.txt"), "utf8"), /==== commander /);
    });
  }

  test("a fresh project gets the library and its types, as either kind of module", async () => {
    const cwd = scratch();
    writeFileSync(join(cwd, "package.json"), "{}");
    await npm(["install", "--ignore-scripts", tarball], cwd);
    const program = `import { connect } from "tssh";
      async function main(): Promise<void> {
        const client = await connect("server", { configFile: ${JSON.stringify(server.config)} });
        const { stdout } = await client.run("echo typed");
        // @ts-expect-error The output is a Buffer, which shows that the types are not "any".
        stdout satisfies number;
        process.stdout.write(stdout);
        await client.close();
      }
      void main();`;
    for (const file of ["main.mts", "main.cts"]) writeFileSync(join(cwd, file), program);
    const tsc = join(ROOT, "node_modules/.bin/tsc");
    await mustRun(tsc, ["--strict", "--module", "node16", "--target", "es2022", "main.mts", "main.cts"], {
      cwd,
      timeout: 300_000,
    });
    for (const file of ["main.mjs", "main.cjs"]) assert.equal(await mustRun("node", [file], { cwd }), "typed\n");
  });
});

test("the manual page passes mandoc's checks, and names every long option", needs("mandoc"), async () => {
  const page = join(ROOT, "man/tssh.1");
  // Its stderr is about the state of this machine's index of manuals.
  const { code, stdout } = await run("mandoc", ["-Tlint", page]);
  assert.deepEqual({ code, stdout }, { code: 0, stdout: "" });
  const text = (await mustRun("mandoc", ["-Tascii", "-Owidth=500", page])).replace(/.\x08/g, "");
  const options = (await mustRun(join(ROOT, "dist/tssh.cjs"), ["--help"])).match(/--[a-z][a-z-]+/g);
  assert.deepEqual(
    options.filter((option) => !text.includes(option)),
    [],
  );
});

test("the demo runs a command, and leaves nothing behind", async () => {
  const TMPDIR = scratch();
  assert.match(
    await mustRun("node", [join(ROOT, "scripts/demo.js")], { env: { TMPDIR } }),
    /^Hello from \w+ .*user@host/ms,
  );
  assert.equal(await mustRun("ls", ["-A", TMPDIR]), "");
});
