// The client and the server share a mount namespace, in which /etc/ssh, /etc/hosts and /etc/passwd are the test's own.
import assert from "node:assert/strict";
import { rmSync, writeFileSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { after, before, beforeEach, describe, test } from "node:test";
import { project } from "../library/support.js";
import { RUNTIMES, RUNTIME_ENV } from "../runtimes/support.js";
import { needs, OPENSSH_ROOTS, unpackedRuntime } from "../support/peers.js";
import { mustRun, scratch } from "../support/run.js";
import { makeKey, startSshd } from "../support/sshd.js";
import { certify, fileWith, lines, read } from "../trust/support.js";
import { denied, loggedIn } from "./support.js";

const KEYSIGN = "/usr/lib/openssh/ssh-keysign";

const TYPES = ["ed25519", "ecdsa", "rsa", "mldsa44-ed25519"];

describe(
  "host-based login",
  needs("root", "openssh-newest", "unshare:util-linux", "nc:netcat-openbsd", `${KEYSIGN}:openssh-client`),
  () => {
    const [etc, home] = [scratch(), scratch()];
    const keyPath = (type) => join(etc, `ssh_host_${type.replace("-", "_")}_key`);
    const keys = {};
    let server;
    before(async () => {
      for (const type of TYPES) keys[type] = await makeKey(keyPath(type), type);
      const mounts = {
        "/etc/ssh": etc,
        [KEYSIGN]: join(OPENSSH_ROOTS.newest, KEYSIGN),
        "/etc/hosts": fileWith("127.0.0.1 client.test\n"),
        "/etc/passwd": fileWith(read("/etc/passwd").replace(/^(root(?::[^:]*){4}):[^:]*/m, `$1:${home}`)),
      };
      const steps = Object.entries(mounts).map(([target, source]) => `mount --bind ${source} ${target}`);
      server = await startSshd({
        failedLogins: "many",
        wrapper: ["unshare", "-m", "sh", "-c", `${steps.join(" && ")} && exec "$@"`, "sh"],
        config:
          "HostbasedAuthentication yes\nHostbasedUsesNameFromPacketOnly yes\nIgnoreRhosts no\nPubkeyAuthentication no",
      });
    });
    after(() => server.stop());
    beforeEach(() => {
      writeFileSync(join(etc, "ssh_config"), "EnableSSHKeysign yes\n");
      writeFileSync(join(home, ".shosts"), "client.test root\n");
      serverKnows(`client.test ${keys.ed25519}`);
    });
    const serverKnows = (line) => writeFileSync(join(etc, "ssh_known_hosts"), lines(line));
    const inside = (...options) => ({
      options: [...options, "HostbasedAuthentication=yes"],
      wrapper: ["nsenter", "-t", String(server.pid), "-m"],
    });

    for (const [name, { run: words }] of Object.entries(RUNTIMES)) {
      test(`the library logs in so under ${name}`, needs(name), async () => {
        const cwd = project();
        const source = `import { connect } from "tssh";
          const client = await connect("server", { configFile: "${server.config}", options: { HostbasedAuthentication: true } });
          console.log((await client.run("exit 3").finally(() => client.close())).code);`;
        writeFileSync(join(cwd, "main.mjs"), source);
        const [program, ...args] = [...inside().wrapper, unpackedRuntime(name), ...words, join(cwd, "main.mjs")];
        assert.equal(await mustRun(program, args, { env: { ...RUNTIME_ENV, HOME: cwd } }), "3\n");
      });
    }

    for (const type of TYPES) {
      test(`the machine's ${type} key logs in`, async () => {
        serverKnows(`client.test ${keys[type]}`);
        assert.equal((await loggedIn(server, inside())).stderr, "");
        assert.match(server.log(), new RegExp(`Accepted ${type.toUpperCase()} public key .* from root@client.test`));
      });
    }

    test("the machine's certificate logs in", async (t) => {
      const ca = join(scratch(), "ca");
      serverKnows(`@cert-authority *.test ${await makeKey(ca)}`);
      await certify(ca, keyPath("rsa"), "-h", "-n", "client.test");
      t.after(() => rmSync(`${keyPath("rsa")}-cert.pub`));
      await loggedIn(server, inside());
    });

    test("it is tried only when asked for, and only with HostbasedAcceptedAlgorithms", async () => {
      await denied(server, inside("HostbasedAuthentication=no"), /\(hostbased\)/);
      await denied(server, inside("HostbasedAcceptedAlgorithms=-ssh-ed25519"), /\(hostbased\)/);
    });

    test("a machine or user that the server does not trust is denied", async () => {
      writeFileSync(join(home, ".shosts"), "client.test somebody\n");
      await denied(server, inside(), /\(hostbased\)/);
    });

    test("behind a proxy command the machine goes by its own name", async () => {
      writeFileSync(join(home, ".shosts"), `${hostname()} root\n`);
      serverKnows(`${hostname()} ${keys.ed25519}`);
      await loggedIn(server, inside("ProxyCommand=nc %h %p"));
    });

    test("without EnableSSHKeysign in the system's file, the cause is given once", async () => {
      writeFileSync(join(etc, "ssh_config"), "");
      const { stderr } = await denied(server, inside("EnableSSHKeysign=yes"), /not enabled in \/etc\/ssh\/ssh_config/);
      assert.equal(stderr.match(/not enabled/g).length, 1);
    });

    test("a machine with no host keys, or no ssh-keysign, says so", async () => {
      const hiding = (folder) => {
        const setup = inside();
        const hide = ["unshare", "-m", "sh", "-c", `mount --bind ${scratch()} ${folder} && exec "$@"`, "sh"];
        return { ...setup, wrapper: [...setup.wrapper, ...hide] };
      };
      await denied(server, hiding("/etc/ssh"), /no public host key/);
      await denied(server, hiding("/usr/lib/openssh"), /ssh-keysign was not found/);
    });
  },
);
