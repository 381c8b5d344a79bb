import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { needs } from "../support/peers.js";
import { spawnPty } from "../support/pty.js";
import { cleanEnv, run, TSSH } from "../support/run.js";
import { USER } from "../support/sshd.js";
import { askpass, assertDenied, assertIn, ECHO, NEEDS_PAM, options, PASSWORD, startPasswordServer } from "./support.js";

const METHODS = ["password", "keyboard-interactive"];
const by = (method, ...more) => [...options(`PreferredAuthentications=${method}`, ...more), ...ECHO];

describe("passwords", NEEDS_PAM, () => {
  let server;
  before(async () => (server = await startPasswordServer()));
  after(() => server.stop());

  for (const method of METHODS) {
    test(`${method} asks what ssh asks, and again after a wrong answer`, async () => {
      const [ours, theirs] = [askpass("wrong", PASSWORD), askpass("wrong", PASSWORD)];
      const [result, expected] = await Promise.all([server.tssh(by(method), ours), server.ssh(by(method), theirs)]);
      assertIn(result);
      assert.deepEqual(ours.prompts(), theirs.prompts());
      assert.equal(result.stderr, expected.stderr);
    });

    test(`${method} stops at NumberOfPasswordPrompts`, async () => {
      assertDenied(await server.tssh(by(method, "NumberOfPasswordPrompts=1"), askpass("wrong", PASSWORD)));
    });

    test(`sshpass answers ${method}, and notices a wrong password`, needs("sshpass"), async () => {
      const withPassword = (password) => run("sshpass", ["-p", password, TSSH, ...server.args(by(method))]);
      assertIn(await withPassword(PASSWORD));
      assert.equal((await withPassword("wrong")).code, 5);
    });
  }

  test("a password is typed unseen on the terminal, and stdin is left for the command", async (t) => {
    const words = server.args([...options("PreferredAuthentications=password"), "server", "cat"]);
    const pty = spawnPty(t, TSSH, words, { env: cleanEnv(), stdio: ["pipe", "pty", "pty"] });
    pty.child.stdin.end("for the command\n");
    await pty.waitFor(`${USER}@127.0.0.1's password: `);
    pty.type(`${PASSWORD}\r`);
    const { code, output } = await pty.exited;
    assert.equal(code, 0);
    assert.match(output, /password: \s+for the command/);
  });

  test("with nobody to ask, the login is denied and stdin is not taken for a password", async () => {
    assertDenied(await server.tssh(ECHO, { input: `${PASSWORD}\n` }));
  });

  test("nothing is asked under BatchMode, or with both methods turned off", async () => {
    for (const settings of [["BatchMode=yes"], ["PasswordAuthentication=no", "KbdInteractiveAuthentication=no"]]) {
      const asker = askpass(PASSWORD);
      assertDenied(await server.tssh([...options(...settings), ...ECHO], asker));
      assert.deepEqual(asker.prompts(), []);
    }
  });

  test("PreferredAuthentications sets the order", async () => {
    const asker = askpass(PASSWORD);
    assertIn(await server.tssh(["-i", await server.key(), ...by("password,publickey")], asker));
    assert.equal(asker.prompts().length, 1);
  });

  test("a key and a password together pass AuthenticationMethods, in either order", async (t) => {
    for (const methods of ["publickey,password", "keyboard-interactive,publickey"]) {
      const strict = await startPasswordServer(`AuthenticationMethods ${methods}\nMaxAuthTries 1`);
      t.after(strict.stop);
      assertIn(await strict.tssh(["-i", await strict.key(), ...ECHO], askpass(PASSWORD)));
    }
  });

  test("a key costs no try on a server that takes only passwords", async (t) => {
    const strict = await startPasswordServer("PubkeyAuthentication no\nMaxAuthTries 1");
    t.after(strict.stop);
    assertIn(await strict.tssh(["-i", await strict.key(), ...ECHO], askpass(PASSWORD)));
  });
});
