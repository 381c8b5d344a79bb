// One suite, for each way of coming by a client.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { PassThrough, Readable } from "node:stream";
import { after, before, describe, test } from "node:test";
import { connect, connectControl, SshError } from "tssh";
import { ask, dial, echo, readAll } from "../forward/support.js";
import { accepts, freePort, isRunning, scratch, waitFor } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { assertNoLeak, startMaster } from "./support.js";

const server = await startSshd({ config: "AcceptEnv TEST_*\nSubsystem upper /usr/bin/tr a-z A-Z" });
after(() => server.stop());

const throughMaster = (start) => async (hooks) => {
  const { path } = await startMaster(hooks, start);
  return () => connectControl(path);
};
const WAYS = {
  "a connection of its own": async () => () => connect("server", { configFile: server.config }),
  "a stock master": throughMaster(server.startSsh),
  "a tssh master": throughMaster(server.startTssh),
};

/** A process gets each warning once. */
let inputWarnings = 0;

for (const [way, prepare] of Object.entries(WAYS)) {
  describe(`a client over ${way}`, () => {
    const cleanups = [];
    let open, client;
    before(async () => {
      open = await prepare({ after: (cleanup) => cleanups.push(cleanup) });
      client = await open();
    });
    after(async () => {
      await client.close();
      for (const cleanup of cleanups) await cleanup();
    });

    test("run gives the bytes of stdout and stderr, and the status or the signal", async () => {
      const [stdout, stderr] = [Buffer.of(0xff, 0), Buffer.from("bad\n")];
      const result = await client.run("printf '\\377\\0'; echo bad >&2; exit 3");
      assert.deepEqual(result, { stdout, stderr, code: 3, signal: null });
      const { code, signal } = await client.run("kill -TERM $$");
      assert.deepEqual({ code, signal }, { code: null, signal: "SIGTERM" });
    });

    test("run takes text, bytes or a stream as input, and none is an empty one", async () => {
      const data = randomBytes(6 << 20);
      assert.ok(data.equals((await client.run("cat", { input: data })).stdout));
      const outputs = [];
      for (const input of ["é", Uint8Array.of(65), Readable.from(["a", "b"]), undefined]) {
        outputs.push(String((await client.run("cat", { input })).stdout));
      }
      assert.deepEqual(outputs, ["é", "A", "ab", ""]);
      assert.equal((await client.run("exit 4", { input: data })).code, 4);
    });

    test("run fails when its input does", async () => {
      async function* input() {
        yield "half";
        throw new Error("the source broke");
      }
      await assert.rejects(client.run("cat", { input: input() }), /the source broke/);
    });

    test("an input that is closed early is warned of, and never looks complete", async (t) => {
      const warn = t.mock.method(process, "emitWarning", () => {});
      const cut = new PassThrough();
      cut.write("a\n");
      const script = 'read x; echo "$x"; timeout 0.3 cat';
      const { stdout, code } = await client.run(script, { input: cut, onStdout: () => cut.destroy() });
      assert.deepEqual([String(stdout), code], ["a\n", 124]);
      assert.equal((await client.run("exit 3", { input: new PassThrough().destroy() })).code, 3);
      inputWarnings += warn.mock.calls.filter(({ arguments: [, { code }] }) => code === "TSSH_INPUT_CLOSED").length;
      assert.equal(inputWarnings, 1);
    });

    test("commands that read no input can all be given the same stream", async () => {
      const input = new PassThrough();
      for (const code of [1, 2]) assert.equal((await client.run(`exit ${code}`, { input })).code, code);
    });

    test("run stops at maxBuffer, which stdout and stderr share", async () => {
      assert.equal((await client.run("printf 12345", { maxBuffer: 5 })).code, 0);
      await assert.rejects(client.run("printf 123; printf 456 >&2", { maxBuffer: 5 }), { code: "ELIMIT" });
      await assert.rejects(client.run("yes"), { code: "ELIMIT", message: /67108864 bytes/ });
    });

    test("an abort rejects, ends the remote command, and leaves the client usable", async () => {
      const [controller, file] = [new AbortController(), join(scratch(), "pid")];
      const running = client.run(`echo $$ >${file}; exec sleep 100`, { signal: controller.signal });
      const pid = await waitFor(() => existsSync(file) && Number(readFileSync(file)));
      controller.abort();
      await assert.rejects(running, { name: "AbortError", code: "ABORT_ERR" });
      await waitFor(async () => !(await isRunning(pid)));
      await assert.rejects(client.run("true", { signal: controller.signal }), { name: "AbortError" });
      assert.equal((await client.run("true")).code, 0);
    });

    test("exec is a Duplex that half-closes, with stderr and an exit", async () => {
      const channel = await client.exec("rev; echo $TEST_NAME >&2; exit 5", { env: { TEST_NAME: "value" } });
      const outputs = await Promise.all([readAll(channel.end("abc\n")), readAll(channel.stderr)]);
      assert.deepEqual(outputs.map(String), ["cba\n", "value\n"]);
      assert.deepEqual(await channel.exit, { code: 5, signal: null });
    });

    test("kill signals the command", async () => {
      const channel = await client.exec("echo up; exec sleep 100");
      await once(channel, "data");
      channel.kill("SIGINT");
      assert.deepEqual(await channel.exit, { code: null, signal: "SIGINT" });
    });

    test("a shell has the pty that was asked for, and its resizes", async () => {
      const shell = await client.shell({ pty: { term: "vt100", columns: 91, rows: 33 } });
      let screen = "";
      shell.on("data", (chunk) => (screen += chunk)).write("echo $TERM $(stty size)\n");
      await waitFor(() => screen.includes("vt100 33 91"));
      shell.resize(50, 20);
      shell.write("stty size; exit 2\n");
      assert.equal((await shell.exit).code, 2);
      assert.match(screen, /20 50/);
    });

    test("a subsystem runs, and one that the server lacks is an error", async () => {
      assert.equal(String(await readAll((await client.subsystem("upper")).end("abc"))), "ABC");
      await assert.rejects(
        client.subsystem("missing"),
        (error) => error instanceof SshError && error.code === "ECHANNEL",
      );
    });

    test("openStream reaches a port or a socket, or says why not", async (t) => {
      for (const address of [
        { host: "127.0.0.1", port: await echo(t) },
        { path: await echo(t, join(scratch(), "s")) },
      ]) {
        const stream = await client.openStream(address);
        const closed = once(stream, "close");
        assert.equal(String(await readAll(stream.end("hello"))), "hello");
        await closed;
      }
      await assert.rejects(client.openStream({ port: await freePort() }), { code: "ECHANNEL", message: /refused/ });
    });

    test("listen takes connections at a port or a socket until it is closed", async () => {
      for (const address of [{ port: 0 }, { path: join(scratch(), "s") }]) {
        const listener = await client.listen(address);
        const serving = (async () => {
          for await (const stream of listener) stream.pipe(stream);
        })();
        const at = listener.port ?? address.path;
        assert.deepEqual([await ask(at, "one"), await ask(at, "two")], ["one", "two"]);
        await assert.rejects(client.listen(address.path ? address : { port: at }), { code: "EFORWARD" });
        await listener.close();
        await serving;
        await assert.rejects(listener.accept(), { code: "ECLOSED" });
        await waitFor(async () => !(await accepts(at)));
      }
    });

    test("an idle channel fails with ETIMEDOUT, and others live on", async () => {
      const [idle, other] = [await client.exec("cat"), await client.exec("cat")];
      other.setIdleTimeout(50).setIdleTimeout(0);
      const [error] = await once(idle.setIdleTimeout(200), "error");
      assert.equal(error.code, "ETIMEDOUT");
      await assert.rejects(idle.exit, { code: "ETIMEDOUT" });
      assert.equal(String(await readAll(other.end("alive"))), "alive");
    });

    test("close fails what is open and what comes later, and frees the server's listeners", async () => {
      const closing = await open();
      const [channel, listener] = [await closing.exec("cat"), await closing.listen({ port: 0 })];
      const [visitor, accepted] = await Promise.all([dial(listener.port), listener.accept()]);
      const pending = [listener.accept(), channel.exit].map((one) => assert.rejects(one, { code: "ECLOSED" }));
      await closing[Symbol.asyncDispose]();
      await Promise.all(pending);
      assert.equal(await closing.closed, undefined);
      assert.equal(accepted.errored.code, "ECLOSED");
      await assert.rejects(closing.run("true"), { code: "ECLOSED" });
      await assert.rejects(closing.listen({ port: 0 }), { code: "ECLOSED" });
      await waitFor(async () => !(await accepts(listener.port)));
      visitor.destroy();
    });

    test("1,000 streams opened and closed leak no descriptor or timer", async (t) => {
      const address = { path: await echo(t, join(scratch(), "s")) };
      const { signal } = new AbortController();
      await assertNoLeak(1000, async () => {
        const stream = await client.openStream(address, { signal });
        await once(stream.setIdleTimeout(100_000).end("x").resume(), "close");
      });
    });
  });
}
