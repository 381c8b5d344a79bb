// --sudo and --script, on one host and on many, against a real sudo.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { after, before, describe, test } from "node:test";
import { Script, SCRIPT_LOADER } from "../../src/session/script.ts";
import { askpass } from "../login/support.js";
import { needs } from "../support/peers.js";
import { spawnPty } from "../support/pty.js";
import { TSSH, cleanEnv, run, scratch, waitFor } from "../support/run.js";
import { makeKey, startSshd } from "../support/sshd.js";
import { NEEDS_SUDO, SUDO_PASSWORD, startSudoServer } from "../support/sudo.js";

const WORDS = ["two words", "", "it's", "$HOME `id` !x \\", "line\nbreak", "-v", "--json", "100%", "é"];
const SHOW_ALL = `#!/bin/sh\nprintf '<%s>' "$@"; id -u; cat; echo err >&2; exit 7\n`;
const shown = (uid) => `${WORDS.map((word) => `<${word}>`).join("")}${uid}\n`;
const outcome = ({ code, stdout, stderr }) => ({ code, stdout, stderr });

function script(text, name = "my script") {
  const path = `${scratch()}/${name}`;
  writeFileSync(path, text);
  return path;
}

describe("--sudo", NEEDS_SUDO, () => {
  let server;
  before(async () => (server = await startSudoServer({ config: "AcceptEnv STAGE" })));
  after(() => server.stop());
  const newTries = async (action) => {
    const earlier = server.tries().length;
    return { ...(await action()), tries: server.tries().slice(earlier) };
  };

  for (const user of ["asked", "free", "fish"]) {
    test(`the whole line runs as root, and the streams and status are the command's, for "${user}"`, async () => {
      const asker = askpass(SUDO_PASSWORD);
      const words = ["--sudo", "-oSetEnv=STAGE=live", `${user}@server`, "id -u && id -u; echo $STAGE >&2; cat; exit 3"];
      const result = await server.tssh(words, { ...asker, input: "input\n" });
      assert.deepEqual(outcome(result), { code: 3, stdout: "0\n0\ninput\n", stderr: "live\n" });
      assert.equal(asker.prompts().length, user === "free" ? 0 : 1);
    });
  }

  test("a command may have several lines, also for tcsh", async () => {
    for (const user of ["asked", "tcsh"]) {
      const { stdout } = await server.tssh(
        ["--sudo", `${user}@server`, "id -u\n\necho 'a  b'\n"],
        askpass(SUDO_PASSWORD),
      );
      assert.equal(stdout, "0\na  b\n");
    }
  });

  test("once SudoPasswordCommand has failed, no later sudo is made to ask", async () => {
    const words = ["-oSudoPasswordCommand=false", "--each", "asked@web[1-3]", "--parallel=1", "--sudo", "true"];
    assert.equal((await server.tssh(words)).stderr.match(/a password is required/g).length, 2);
  });

  test("many hosts cost one question, and the password is in no log", async () => {
    const asker = askpass(SUDO_PASSWORD);
    const words = ["-vvv", "--each", "asked@web[1-4],free@db", "--sudo", "id -u; cat"];
    const { code, stdout, stderr } = await server.tssh(words, asker);
    assert.deepEqual([code, stdout.match(/: 0\n/g).length, asker.prompts().length], [0, 5, 1]);
    assert.equal((stdout + stderr + server.log() + server.sudoLog()).includes("pa55"), false);
  });

  for (const [source, words] of [
    ["the user", []],
    ["a command for each host", ["-o", "SudoPasswordCommand=: %n; echo wrong"]],
  ]) {
    test(`a wrong password from ${source} is tried twice, however many hosts run`, async () => {
      const all = [...words, "--each", "asked@web[1-6]", "--sudo", "echo ran"];
      const { code, stdout, tries } = await newTries(() => server.tssh(all, askpass("wrong")));
      assert.deepEqual([code, stdout, tries.filter(Boolean)], [255, "", ["wrong", "wrong"]]);
    });
  }

  test("hosts that take the password but bar the user do not use up its tries", async () => {
    const words = ["--each", "barred@web[1-2],asked@db", "--parallel", "1", "--sudo", "id -u"];
    assert.equal((await server.tssh(words, askpass(SUDO_PASSWORD))).stdout, "asked@db: 0\n");
  });

  test("a host whose key has changed gets no password, with or without a master", async (t) => {
    const known = script(`[127.0.0.1]:${server.port} ${await makeKey(`${scratch()}/key`)}\n`, "known_hosts");
    const lax = ["-oStrictHostKeyChecking=no", `-oUserKnownHostsFile=${known}`];
    const sharing = [...lax, "-oControlMaster=auto", "-oControlPersist=60", "-S", server.path("master")];
    t.after(() => server.tssh([...sharing, "-O", "exit", "asked@server"]));
    assert.equal((await server.tssh([...sharing, "asked@server", "true"])).code, 0);
    const strict = ["-oStrictHostKeyChecking=yes", ...sharing];
    for (const words of [lax, sharing, [...sharing, "--each"], strict, [...strict, "--each"]]) {
      const all = ["--sudo", ...words, "asked@server", "id -u"];
      const { code, stderr, tries } = await newTries(() => server.tssh(all, askpass(SUDO_PASSWORD)));
      assert.deepEqual([code, tries], [255, []]);
      assert.match(stderr, /it gets no password/);
    }
    assert.equal((await server.tssh([...lax, "--sudo", "free@server", "id -u"])).stdout, "0\n");
  });

  test("SudoPasswordCommand serves under BatchMode, where nobody is asked", async () => {
    const words = ["-oBatchMode=yes", "--sudo", "asked@server", "id -u"];
    const fetch = ["-o", `SudoPasswordCommand=cat '${script(SUDO_PASSWORD)}'`];
    assert.equal((await server.tssh([...fetch, ...words])).stdout, "0\n");
    const { code, stderr, tries } = await newTries(() => server.tssh(words, askpass(SUDO_PASSWORD)));
    assert.deepEqual([code, tries], [255, []]);
    assert.match(stderr, /a password is required/);
  });

  test("on a terminal the password is typed unseen, and a script then reads the keys", async (t) => {
    const file = script(`echo "uid $(id -u)?"; read answer; echo "got $answer"`);
    const pty = spawnPty(t, TSSH, server.args(["-t", "--sudo", "asked@server", "--script", file]), { env: cleanEnv() });
    await pty.waitFor("[sudo] password for asked@server: ");
    pty.type(`${SUDO_PASSWORD}\r`);
    await pty.waitFor("uid 0?");
    pty.type("yes\r");
    const { code, output } = await pty.exited;
    assert.equal(code, 0);
    assert.match(output, /^\r\[sudo\] password for asked@server: \r\nuid 0\?\s+yes\s+got yes\s+Connection to/);
  });

  for (const user of ["fish", "tcsh"]) {
    test(`a script runs as root with its arguments intact, where the login shell is ${user}`, async () => {
      const words = [`${user}@server`, "--sudo", "--script", script(SHOW_ALL), ...WORDS];
      const result = await server.tssh(words, { ...askpass(SUDO_PASSWORD), input: "input" });
      assert.deepEqual(outcome(result), { code: 7, stdout: `${shown(0)}input`, stderr: "err\n" });
    });
  }

  test("what has no command is refused", async () => {
    for (const words of [
      ["-N", "server"],
      ["-s", "server", "sftp"],
      ["--copy", "a", "server:"],
      ["--resume", "server"],
    ]) {
      const { code, stderr } = await server.tssh(["--sudo", ...words]);
      assert.equal(code, 255);
      assert.match(stderr, /cannot be used with/);
    }
  });
});

describe("--script", needs("root", "sshd:openssh-server", "unshare:util-linux"), () => {
  let server, temporary;
  const leftBehind = () => readdirSync(temporary);
  before(async () => {
    mkdirSync((temporary = `${scratch()}/tmp`));
    const noexec = `mount --bind ${temporary} ${temporary} && mount -o remount,bind,noexec ${temporary} && exec "$@"`;
    const wrapper = ["unshare", "--mount", "--propagation", "private", "sh", "-c", noexec, "sh"];
    server = await startSshd({ wrapper, config: "AcceptEnv TMPDIR", clientConfig: `SetEnv TMPDIR=${temporary}` });
  });
  after(() => server.stop());

  test("its arguments arrive intact, stdin stays free, and nothing is left in a noexec folder", async () => {
    const result = await server.tssh(["server", "--script", script(SHOW_ALL), ...WORDS], { input: "input" });
    assert.deepEqual(outcome(result), { code: 7, stdout: `${shown(0)}input`, stderr: "err\n" });
    assert.deepEqual(leftBehind(), []);
  });

  test("its own interpreter runs it, also from a file saved on Windows", async () => {
    const file = script(
      `\ufeff#!${process.execPath} --no-warnings\r\nconsole.log(process.execArgv, process.argv[2]);\r\n`,
    );
    const { stdout } = await server.tssh(["--each", "web1", "--expand", "--script", file, "for %n"]);
    assert.equal(stdout, "web1: [ '--no-warnings' ] for web1\n");
  });

  test("it is removed when it is interrupted, and when the link is cut", async (t) => {
    const file = script("while echo running; do sleep 0.1; done");
    const pty = spawnPty(t, TSSH, server.args(["-t", "server", "--script", file]), { env: cleanEnv() });
    await pty.waitFor("running");
    assert.equal(leftBehind().length, 1);
    pty.type("\x03");
    assert.equal((await pty.exited).code, 130);
    assert.deepEqual(leftBehind(), []);

    const child = server.startTssh(["server", "--script", file]);
    await waitFor(() => child.output.stdout);
    child.kill("SIGKILL");
    await waitFor(() => leftBehind().length === 0);
  });

  test("it may come from a pipe, also with a second process, but not from an empty one", async (t) => {
    const sharing = ["-oControlMaster=auto", "-oControlPersist=60", "-S", server.path("piped")];
    t.after(() => server.tssh([...sharing, "-O", "exit", "server"]));
    const from = (source, ...flags) =>
      run("bash", ["-c", `"$@" --script <(${source}) | cat`, "bash", TSSH, ...server.args([...flags, "server"])]);
    for (const flags of [[], ["-f"], sharing]) assert.equal((await from("echo echo ran", ...flags)).stdout, "ran\n");
    assert.match((await from("false")).stderr, /is empty/);
  });

  test("it runs through a master", async (t) => {
    const sharing = ["-oControlMaster=auto", "-oControlPersist=60", "-S", server.path("master")];
    t.after(() => server.tssh([...sharing, "-O", "exit", "server"]));
    for (const word of ["first", "second"]) {
      assert.equal(
        (await server.tssh([...sharing, "server", "--script", script("echo $1"), word])).stdout,
        `${word}\n`,
      );
    }
  });

  test("a file that cannot be read is named, and an option after it gets a warning", async () => {
    const missing = await server.tssh(["--each", "web1", "--script", "/no/such"]);
    assert.deepEqual(
      [missing.code, missing.stderr],
      [255, "--script: cannot read /no/such: No such file or directory\n"],
    );
    const { stdout, stderr } = await server.tssh(["server", "--script", script("echo $1"), "--sudo"]);
    assert.equal(stdout, "--sudo\n");
    assert.match(stderr, /--sudo goes to the script/);
  });
});

for (const shell of ["sh", "bash", "busybox sh", "zsh --emulate sh"]) {
  test(
    `the loader, under ${shell}, carries every byte and runs no script that was cut short`,
    needs(shell.split(" ")[0]),
    async () => {
      const contents = Buffer.concat([Buffer.from("#!/bin/cat\n.\n-n\n"), randomBytes(20_000)]);
      const input = Buffer.concat(new Script(script(contents)).request({}, []).leadingInput);
      const env = { TMPDIR: scratch() };
      const load = (bytes) =>
        run("sh", ["-c", SCRIPT_LOADER.replace(/^sh/, shell)], { input: bytes, env, binary: true });
      assert.ok((await load(input)).stdout.equals(contents));
      for (const length of [50, input.length - 3]) {
        const { code, stdout } = await load(input.subarray(0, length));
        assert.deepEqual([code, stdout.length], [255, 0]);
      }
      assert.deepEqual(readdirSync(env.TMPDIR), []);
    },
  );
}
