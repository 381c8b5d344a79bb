import assert from "node:assert/strict";
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { scratch } from "../support/run.js";
import { USER } from "../support/sshd.js";
import { admit, failure, nextRequest, question, serveMethods } from "./scripted.js";
import {
  askpass,
  assertDenied,
  assertIn,
  ECHO,
  NEEDS_PAM,
  options,
  PASSPHRASE,
  PASSWORD,
  startPasswordServer,
} from "./support.js";

/** A command that prints `output`. `calls()` gives the arguments of each of its runs. */
function manager(output, status = 0) {
  const dir = scratch();
  writeFileSync(join(dir, "secret"), output);
  writeFileSync(join(dir, "get"), `#!/bin/sh\necho "$*" >>${dir}/calls; cat ${dir}/secret; exit ${status}\n`, {
    mode: 0o755,
  });
  const calls = () => (existsSync(`${dir}/calls`) ? readFileSync(`${dir}/calls`, "utf8").split("\n").slice(0, -1) : []);
  return { command: join(dir, "get"), calls };
}

describe("secrets from commands", NEEDS_PAM, () => {
  let server;
  before(async () => (server = await startPasswordServer()));
  after(() => server.stop());

  for (const method of ["password", "keyboard-interactive"]) {
    test(`PasswordCommand answers ${method} with its first line, under BatchMode too, and no log shows it`, async () => {
      const { command, calls } = manager(`${PASSWORD}\r\nurl: elsewhere\n`);
      const settings = options(
        `PasswordCommand=${command} %r@%n`,
        `PreferredAuthentications=${method}`,
        "BatchMode=yes",
      );
      const result = await server.tssh(["-vvv", ...settings, ...ECHO]);
      assertIn(result);
      assert.deepEqual(calls(), [`${USER}@server`]);
      assert.ok(!result.stderr.includes(PASSWORD));
    });
  }

  test("it is read from a #!! line, and leaves stdin to the remote command", async () => {
    const config = server.path("with_command");
    writeFileSync(
      config,
      `#!! PasswordCommand cat; ${manager(PASSWORD).command}\n${readFileSync(server.config, "utf8")}`,
    );
    assertIn(await server.tssh(["-F", config, "server", "cat"], { input: "in\n" }));
  });

  test("it does not run when a key logs in, or for a host that is not trusted", async () => {
    const { command, calls } = manager(PASSWORD);
    const words = [...options(`PasswordCommand=${command}`), ...ECHO];
    assertIn(await server.tssh(["-i", await server.key(), ...words]));
    const impostor = server.path("impostor");
    writeFileSync(impostor, `[127.0.0.1]:${server.port} ${readFileSync(`${await server.strangerKey()}.pub`, "utf8")}`);
    for (const checking of ["yes", "no"]) {
      const settings = options(`UserKnownHostsFile=${impostor}`, `StrictHostKeyChecking=${checking}`);
      assert.equal((await server.tssh([...settings, ...words])).code, 255);
    }
    assert.deepEqual(calls(), []);
  });

  test("a wrong password is sent once, by one method, and then the user is asked", async () => {
    const { command, calls } = manager("wrong\n");
    const words = [...options(`PasswordCommand=${command}`), ...ECHO];
    const failures = () => server.log().match(/^Failed (password|keyboard)/gm)?.length ?? 0;
    const earlier = failures();
    assertDenied(await server.tssh(words));
    assert.deepEqual([calls().length, failures() - earlier], [1, 1]);
    assertIn(await server.tssh(words, askpass(PASSWORD)));
  });

  test("what a failing command printed is neither sent nor shown", async () => {
    const result = await server.tssh([...options(`PasswordCommand=${manager(PASSWORD, 3).command}`), ...ECHO]);
    assertDenied(result);
    assert.match(result.stderr, /^PasswordCommand failed: it exited with status 3\r?\n[^\n]*\n$/);
  });

  test("a command that prints without end is stopped", async () => {
    const result = await server.tssh([...options("PasswordCommand=yes 2>/dev/null"), ...ECHO]);
    assertDenied(result);
    assert.match(result.stderr, /more than 64 KiB/);
  });

  test("PassphraseCommand runs only for a key that the server wants, and gets its path as data", async () => {
    const { command, calls } = manager(PASSPHRASE);
    const key = server.path("it's $(touch marker) `key`");
    renameSync(await server.lockedKey(), key);
    const stranger = await server.strangerKey("ed25519", ["-N", PASSPHRASE, "-a", "1"]);
    for (const token of ["%f", '"%f"']) {
      const words = ["-i", stranger, "-i", key, ...options(`PassphraseCommand=${command} ${token}`), ...ECHO];
      assertIn(await server.tssh(words, { cwd: server.dir }));
    }
    assert.deepEqual(calls(), [key, key]);
    assert.ok(!existsSync(server.path("marker")));
  });

  test("a wrong passphrase is reported, and its command is not run again", async () => {
    const { command, calls } = manager("wrong");
    const words = ["-i", await server.lockedKey(), ...options(`PassphraseCommand=${command}`), ...ECHO];
    const result = await server.tssh(words, askpass("typo", PASSPHRASE));
    assertIn(result);
    assert.match(result.stderr, /PassphraseCommand gave the wrong passphrase/);
    assert.equal(calls().length, 1);
  });
});

const BOTH = options("PasswordCommand=echo word", "OtpCommand=echo 123456");

test("each question goes to the command that it is for, and any other to the user", async (t) => {
  const expected = {
    "Password: ": "word",
    "Password for code@example.org: ": "word",
    "First Factor: ": "word",
    "Verification code: ": "123456",
    "One-time password (OATH) for `tester': ": "123456",
    "Passcode or option (1-3): ": "123456",
    "OTP: ": "123456",
    "New password: ": "typed",
    "Favourite colour: ": "typed",
  };
  const answers = {};
  const server = await serveMethods(t, "keyboard-interactive", async (peer) => {
    for (const prompt of Object.keys(expected)) {
      await nextRequest(peer);
      [answers[prompt]] = await question(peer, [prompt]);
      peer.send(failure("keyboard-interactive", true));
    }
    await nextRequest(peer);
    await admit(peer);
  });
  assertIn(await server.tssh([...BOTH, ...options("NumberOfPasswordPrompts=20"), ...ECHO], askpass("typed", "typed")));
  assert.deepEqual(answers, expected);
});

test("a password and a code in two steps need nobody at the keyboard", async (t) => {
  const answers = [];
  const server = await serveMethods(t, "keyboard-interactive", async (peer) => {
    await nextRequest(peer);
    answers.push(...(await question(peer, ["Password: "])));
    peer.send(failure("keyboard-interactive", true));
    await nextRequest(peer);
    answers.push(...(await question(peer, ["Token: "], { echo: true })));
    await admit(peer);
  });
  assertIn(await server.tssh([...BOTH, ...options("BatchMode=yes"), ...ECHO]));
  assert.deepEqual(answers, ["word", "123456"]);
});

test("a code that the server asks for again is not sent again", async (t) => {
  const answers = [];
  const server = await serveMethods(t, "keyboard-interactive", async (peer) => {
    await nextRequest(peer);
    for (let round = 0; round < 2; round++) answers.push(...(await question(peer, ["Verification code: "])));
    peer.send(failure("keyboard-interactive"));
  });
  assertDenied(await server.tssh([...BOTH, ...ECHO]));
  assert.deepEqual(answers, ["123456", ""]);
});
