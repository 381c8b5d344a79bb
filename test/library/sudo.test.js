// Commands under a real sudo, whose PAM stack records each password that it checks.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { after, before, describe, test } from "node:test";
import { connect, connectControl, runEach } from "tssh";
import { mustRun, scratch } from "../support/run.js";
import { makeKey } from "../support/sshd.js";
import { NEEDS_SUDO, SUDO_PASSWORD, startSudoServer } from "../support/sudo.js";
import { startMaster } from "./support.js";

describe("sudo", NEEDS_SUDO, () => {
  let server;
  before(async () => (server = await startSudoServer({ config: "AcceptEnv STAGE" })));
  after(() => server.stop());

  async function open(t, user, more) {
    const client = await connect(`${user}@server`, { configFile: server.config, ...more });
    t.after(() => client.close());
    return client;
  }
  async function triesDuring(work) {
    const earlier = server.tries().length;
    await work();
    return server.tries().slice(earlier);
  }
  const sudo = { password: SUDO_PASSWORD };
  const asRoot = { sudo, encoding: "utf8" };

  async function changedKey() {
    const known = join(scratch(), "known_hosts");
    writeFileSync(known, `[127.0.0.1]:${server.port} ${await makeKey(`${known}.key`)}\n`);
    return { StrictHostKeyChecking: "no", UserKnownHostsFile: known };
  }
  async function masterWith(t, options, start = server.startSsh) {
    const flags = Object.entries(options).map(([keyword, value]) => `-o${keyword}=${value}`);
    const { path } = await startMaster(t, (words, more) => start(["-l", "asked", ...flags, ...words], more));
    return { ...options, ControlPath: path };
  }
  async function onEach(options) {
    for await (const result of runEach(["asked@server"], "id -u", { ...asRoot, configFile: server.config, options }))
      return result;
  }

  test("a host whose key has changed gets no password, through a master or not, alone or among many", async (t) => {
    const direct = await changedKey();
    // tssh's master tells even a client that is strict itself.
    const { ControlPath } = await masterWith(t, direct, server.startTssh);
    const control = await connectControl(ControlPath);
    t.after(() => control.close());
    await assert.rejects(control.run("id", asRoot), /may be an impostor/);
    for (const options of [direct, await masterWith(t, direct), { ControlPath }]) {
      const client = await open(t, "asked", { options });
      const tries = await triesDuring(async () => {
        await assert.rejects(client.run("id", asRoot), { code: "EAUTH", message: /it gets no password/ });
        assert.match(String((await onEach(options)).error), /may be an impostor/);
      });
      assert.deepEqual(tries, []);
    }
  });

  test("nor does such a host get a way to a local port", async (t) => {
    const client = await open(t, "asked", { options: await changedKey() });
    const to = { host: "127.0.0.1", port: server.port };
    await assert.rejects(client.listen({ port: 0 }, { to }), { code: "EHOSTKEY" });
  });

  test("a master carries the password only if it would have refused a changed key", async (t) => {
    const strict = await open(t, "asked", { options: await masterWith(t, { StrictHostKeyChecking: "accept-new" }) });
    assert.equal((await strict.run("id -u", asRoot)).stdout, "0\n");
    const options = await masterWith(t, { StrictHostKeyChecking: "no" });
    await assert.rejects((await open(t, "asked", { options })).run("id", asRoot), /connect with ControlPath=none/);
    const own = await open(t, "asked", { options: { ...options, ControlPath: "none" } });
    assert.equal((await own.run("id -u", asRoot)).stdout, "0\n");
    assert.equal((await onEach(options)).stdout, "0\n");
  });

  for (const [user, expected] of Object.entries({ asked: [SUDO_PASSWORD], free: [] })) {
    test(`the whole line runs as root, and its streams and status are its own (${user})`, async (t) => {
      const client = await open(t, user);
      const input = randomBytes(3_000_000);
      const tries = await triesDuring(async () => {
        const { stdout, stderr, code } = await client.run("true; id -u >&2; cat; exit 7", { sudo, input });
        assert.deepEqual([stdout.equals(input), String(stderr), code], [true, "0\n", 7]);
      });
      assert.deepEqual(tries, expected);
      assert.equal((await client.run("cat", asRoot)).stdout, "");
    });

    test(`a pty shows only the command's output (${user})`, async (t) => {
      const client = await open(t, user);
      assert.equal((await client.run("id -u", { ...asRoot, pty: true })).stdout, "0\r\n");
    });
  }

  test("the password reaches no argv and no log", async (t) => {
    const lines = [];
    const client = await open(t, "asked", { log: (line) => lines.push(line), options: { LogLevel: "DEBUG3" } });
    const channel = await client.exec("cat", { sudo });
    const processes = await mustRun("ps", ["-ww", "-eo", "args"]);
    assert.match(processes, /sudo -S/);
    assert.equal(await text(channel.end("typed")), "typed");
    assert.doesNotMatch([processes, ...lines, server.log(), server.sudoLog()].join(), /pa55/);
  });

  test("a wrong password is tried once, and the input is not tried in its place", async (t) => {
    const client = await open(t, "asked");
    const attempt = () => client.run("cat", { sudo: { password: "wrong" }, input: `${SUDO_PASSWORD}\n` });
    const tries = await triesDuring(() => assert.rejects(attempt, { code: "EAUTH", message: /refused the password/ }));
    assert.deepEqual(tries, ["wrong"]);
  });

  test("a refusal gives sudo's reason, without its lecture", async (t) => {
    const [asked, barred] = [await open(t, "asked"), await open(t, "barred")];
    await assert.rejects(asked.run("true", { sudo: true }), { code: "EAUTH", message: /a password is required$/ });
    const message = /^sudo did not run the command: barred is not in the sudoers file/;
    await assert.rejects(barred.run("true", { sudo }), { code: "EAUTH", message });
    await assert.rejects(asked.run("cat", { sudo: { password: "two\nlines" } }), { code: "EUSAGE" });
  });

  test("words, cwd, env and timeout hold under sudo", async (t) => {
    const client = await open(t, "asked");
    const words = ["sh", "-c", 'echo "$PWD $STAGE $1"', "sh", "it's a \\ $x!"];
    const { stdout } = await client.run(words, { ...asRoot, cwd: "/usr", env: { STAGE: "live" } });
    assert.equal(stdout, "/usr live it's a \\ $x!\n");
    await assert.rejects(async () => (await client.exec("cat", { sudo, timeout: 300 })).exit, { code: "ETIMEDOUT" });
  });

  test("among many hosts at once, a wrong password is tried twice in all, and a right one serves all", async () => {
    const codes = async (password) => {
      const found = [];
      const options = { configFile: server.config, sudo: { password }, parallel: 6 };
      for await (const { code, error } of runEach("asked@web[1-8]", "true", options)) found.push(error?.code ?? code);
      return found;
    };
    const tries = await triesDuring(async () => assert.deepEqual(await codes("wrong"), Array(8).fill("EAUTH")));
    assert.deepEqual(tries, ["wrong", "wrong"]);
    assert.deepEqual(await codes(SUDO_PASSWORD), Array(8).fill(0));
  });

  for (const shell of ["fish", "tcsh"]) {
    test(`a login shell of ${shell} reads the command`, async (t) => {
      const client = await open(t, shell);
      assert.equal((await client.run(`id -u; echo "it's" 'a\\q'`, asRoot)).stdout, "0\nit's a\\q\n");
    });
  }
});
