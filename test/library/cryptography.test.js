// Every algorithm and kind of key, through the library. Each runtime has a node:crypto of its own, with its own gaps.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, describe, test } from "node:test";
import { connect } from "tssh";
import { CIPHERS, KEY_EXCHANGES, MACS } from "../../src/config/algorithms.ts";
import { nistShare, x25519Share } from "../../src/transport/kex/elliptic.ts";
import { needs, openssh, skipRestWithout } from "../support/peers.js";
import { accepts, mustRun, scratch, start, stop, waitFor } from "../support/run.js";
import { USER, makeKey, startSshd } from "../support/sshd.js";

skipRestWithout("openssh-newest");

const KEY_TYPES = ["ed25519", "ecdsa", "rsa", "mldsa44-ed25519"];
const authority = join(scratch(), "ca");
await makeKey(authority);
const server = await startSshd({
  hostKeyTypes: KEY_TYPES,
  config: `Ciphers ${CIPHERS.supported}\nMACs ${MACS.supported}\nKexAlgorithms ${KEY_EXCHANGES.supported}
    HostKeyAlgorithms +ssh-rsa\nTrustedUserCAKeys ${authority}.pub`,
  failedLogins: "many",
});
after(() => server.stop());

const input = randomBytes(100_000);

/** Logs in with each, and fails with the names of all that did not work. */
async function assertAllWork(cases) {
  const failures = [];
  for (const [name, given] of cases) {
    try {
      const client = await connect("server", { configFile: server.config, ...given });
      const { stdout } = await client.run("cat", { input }).finally(() => client.close());
      assert.ok(stdout.equals(input));
    } catch (error) {
      const isKnownGap = process.versions.deno && name.includes("aes192-cbc") && /Deno lacks/.test(error.message);
      if (!isKnownGap) failures.push(`${name}: ${error.message}`);
    }
  }
  assert.deepEqual(failures, []);
}
const withEach = (keyword, names, more) => names.map((name) => [name, { options: { [keyword]: name, ...more } }]);

test("every cipher and MAC", () =>
  assertAllWork([
    ...withEach("Ciphers", CIPHERS.supported),
    ...withEach("MACs", MACS.supported, { Ciphers: "aes128-ctr" }),
  ]));

test("every key exchange", () => assertAllWork(withEach("KexAlgorithms", KEY_EXCHANGES.supported)));

test("a server's point that is off its curve, or of low order, is refused", () => {
  for (const curve of ["prime256v1", "secp384r1", "secp521r1"]) {
    const point = Buffer.from(nistShare(curve).point);
    assert.equal(nistShare(curve).multiply(point).length, (point.length - 1) / 2);
    point[point.length - 1] ^= 1;
    assert.throws(() => nistShare(curve).multiply(point), Error, curve);
  }
  for (const first of [0, 1]) assert.throws(() => x25519Share().multiply(Buffer.concat([Buffer.of(first)], 32)));
});

test("every kind of host key, also in a hashed known_hosts", async () => {
  const UserKnownHostsFile = join(scratch(), "known_hosts");
  writeFileSync(UserKnownHostsFile, readFileSync(server.knownHosts));
  await mustRun(openssh("ssh-keygen"), ["-H", "-f", UserKnownHostsFile]);
  const names = [
    "ssh-ed25519",
    "ecdsa-sha2-nistp256",
    "rsa-sha2-256",
    "rsa-sha2-512",
    "ssh-rsa",
    "ssh-mldsa44-ed25519",
  ];
  await assertAllWork(withEach("HostKeyAlgorithms", names, { UserKnownHostsFile }));
});

describe("keys", () => {
  const passphrase = "open sesame";
  const LOCKED = ["-N", passphrase, "-a", "1"];
  async function authorized(type, flags = []) {
    const path = join(scratch(), "key");
    appendFileSync(server.authorizedKeys, `${await makeKey(path, type, flags)}\n`);
    return path;
  }
  /** The config's own key would log in if this one did not. */
  const alone = (more) => ({
    configFile: "none",
    hostKey: server.hostKeys[0],
    ...more,
    options: {
      HostName: "127.0.0.1",
      Port: server.port,
      User: USER,
      IdentityAgent: "none",
      IdentityFile: "none",
      ...more.options,
    },
  });
  const fromFile = (path) => alone({ privateKey: readFileSync(path), passphrase });

  test("every type, format and cipher of key file", async () => {
    const kinds = [
      ...KEY_TYPES.map((type) => [type]),
      ...["384", "521"].map((bits) => ["ecdsa", ["-b", bits]]),
      ...CIPHERS.supported.map((cipher) => ["ed25519", [...LOCKED, "-Z", cipher]]),
      ...["PEM", "PKCS8"].flatMap((format) =>
        [[], LOCKED].flatMap((lock) => [
          ["rsa", ["-b", "2048", "-m", format, ...lock]],
          ["ecdsa", ["-m", format, ...lock]],
        ]),
      ),
    ];
    await assertAllWork(
      await Promise.all(kinds.map(async (kind) => [kind.flat().join(" "), fromFile(await authorized(...kind))])),
    );
  });

  test("PuTTY's files", needs("puttygen:putty-tools"), async () => {
    const key = await authorized("ed25519");
    writeFileSync(`${key}.phrase`, passphrase);
    const convert = async (form, at) => {
      await mustRun("puttygen", [
        key,
        "-O",
        "private",
        "--ppk-param",
        form,
        "--new-passphrase",
        `${key}.phrase`,
        "-o",
        key + at,
      ]);
      return [form, fromFile(key + at)];
    };
    await assertAllWork(await Promise.all(["version=2", "version=3,passes=1"].map(convert)));
  });

  test("a certificate, and a key in an agent, which can be forwarded", async (t) => {
    const [certified, held, socket] = [join(scratch(), "key"), await authorized("ed25519"), join(scratch(), "agent")];
    await makeKey(certified);
    await mustRun(openssh("ssh-keygen"), ["-q", "-s", authority, "-I", "test", "-n", USER, `${certified}.pub`]);
    const agent = start(openssh("ssh-agent"), ["-D", "-a", socket]);
    t.after(() => stop(agent));
    await waitFor(() => accepts(socket), "the agent");
    await mustRun(openssh("ssh-add"), [held], { env: { SSH_AUTH_SOCK: socket } });
    const byAgent = alone({ options: { IdentityAgent: socket, ForwardAgent: socket } });
    await assertAllWork([
      ["certificate", alone({ options: { IdentityFile: certified } })],
      ["agent", byAgent],
    ]);
    const client = await connect("server", byAgent);
    t.after(() => client.close());
    assert.equal(String((await client.run([openssh("ssh-add"), "-L"])).stdout), readFileSync(`${held}.pub`, "utf8"));
  });
});
