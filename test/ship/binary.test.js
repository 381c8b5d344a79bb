import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { needs } from "../support/peers.js";
import { ROOT, mustRun, run, scratch } from "../support/run.js";
import { startSshd } from "../support/sshd.js";

describe("the one-file executable, with an empty PATH", needs("sshd:openssh-server"), () => {
  const [release, TMPDIR] = [scratch(), scratch()];
  let server;
  before(async () => {
    server = await startSshd();
    await mustRun("node", [join(ROOT, "scripts/build-binary.js"), release], {
      env: { HOME: scratch() },
      timeout: 600_000,
    });
  });
  after(() => server.stop());
  const binary = (...words) => run(join(release, "tssh"), server.args(words), { cwd: "/", env: { PATH: "", TMPDIR } });

  test("it runs a command, with either post-quantum exchange", async () => {
    for (const exchange of ["mlkem768x25519-sha256", "sntrup761x25519-sha512@openssh.com"]) {
      const result = await binary("-o", `KexAlgorithms=${exchange}`, "server", "echo one file; exit 7");
      assert.deepEqual(result, { code: 7, signal: null, stdout: "one file\n", stderr: "" });
    }
  });

  test("Node takes none of the command's words for its own", async () => {
    const words = ["--env-file", "absent", "--inspect", "--version"];
    assert.equal((await binary("server", "echo", ...words)).stdout, `${words.join(" ")}\n`);
  });

  for (const [name, flags] of [
    ["-f", ["-f", "-N"]],
    ["ControlPersist", ["-o", "ControlPersist=60"]],
  ]) {
    test(`with ${name}, it serves itself and takes descriptors from ssh`, async (t) => {
      const shared = ["-S", join(scratch(), "control")];
      t.after(() => binary(...shared, "-O", "exit", "server"));
      assert.equal((await binary(...shared, "-M", ...flags, "server", ...(name === "-f" ? [] : ["true"]))).code, 0);
      const reuse = [...shared, "-o", "ProxyCommand=false", "server", "echo shared"];
      assert.equal((await binary(...reuse)).stdout, "shared\n");
      assert.equal((await server.ssh(reuse)).stdout, "shared\n");
      assert.deepEqual(readdirSync(TMPDIR), []);
    });
  }
});
