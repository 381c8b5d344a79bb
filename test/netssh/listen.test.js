// The listener and the proxy, with the test as the dialler. The other end is played in Python where it should
// share no code with ours.
import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { netssh } from "tssh";
import { dial, readAll } from "../forward/support.js";
import { RUN, assertNoLeak, project } from "../library/support.js";
import { needs } from "../support/peers.js";
import { scratch, start, startTssh, stop, tssh, waitFor } from "../support/run.js";
import { BEGIN, HELO, message, PROXY_ERROR, startListener } from "./support.js";

function startProxy(t, path, options) {
  const child = startTssh(["--netssh-proxy", path], { binary: true, ...options });
  t.after(() => stop(child));
  return child;
}

const greeted = (proxy) => waitFor(() => proxy.output.stdout.length >= HELO.length, "the banner");

test("the proxy exits 0 after a clean close, and not after a failure", async (t) => {
  const { path, listener } = await startListener(t);
  for (const [finish, status] of [
    [(stream) => stream.close(), 0],
    [(stream) => stream.destroy(new Error("bad")), 1],
  ]) {
    const proxy = startProxy(t, path);
    proxy.stdin.write(Buffer.concat([BEGIN, Buffer.from("early")]));
    const stream = await listener.accept();
    assert.equal(String((await once(stream, "data"))[0]), "early");
    finish(stream);
    assert.deepEqual(await proxy.result, { code: status, signal: null, stdout: HELO, stderr: "" });
  }
});

test("a proxy with no listener prints the error message and fails", async () => {
  for (const path of [join(scratch(), "nobody"), join(scratch(), "x".repeat(200))]) {
    const { code, stdout, stderr } = await tssh(["--netssh-proxy", path], { binary: true });
    assert.deepEqual([code, stdout], [255, PROXY_ERROR]);
    assert.match(stderr, /^Cannot reach the netssh listener at .*: (No such file|File name too long).*\s*$/);
  }
});

test("netssh.proxy does the same in a program of one's own", async (t) => {
  const { path, listener } = await startListener(t);
  const cwd = project();
  writeFileSync(join(cwd, "proxy.mjs"), 'import { netssh } from "tssh"; await netssh.proxy(process.argv[2]);');
  const runProxy = (socket) => start(process.execPath, [...RUN, "proxy.mjs", socket], { cwd, binary: true });
  const proxy = runProxy(path);
  proxy.stdin.end(BEGIN);
  (await listener.accept()).end("bye");
  const { code, stdout } = await proxy.result;
  assert.deepEqual([code, String(stdout)], [0, `${HELO}bye`]);
  const failed = await runProxy(`${path}.missing`).result;
  assert.deepEqual([failed.code, failed.stdout], [1, PROXY_ERROR]);
});

test("clients that never answer, or answer wrongly, hold up no other", async (t) => {
  const { path, listener } = await startListener(t);
  const [mute, noDescriptors] = [await dial(path), (await dial(path)).end("x")];
  const [silent, wrong] = [startProxy(t, path), startProxy(t, path)];
  const onFiles = startProxy(t, path, { stdio: "ignore" });
  wrong.stdin.write(message("SSHCON_OTHER"));
  await Promise.all([greeted(silent), waitFor(() => noDescriptors.closed)]);
  assert.deepEqual([(await wrong.result).code, (await onFiles.result).code], [1, 1]);

  startProxy(t, path).stdin.end(Buffer.concat([BEGIN, Buffer.from("good")]));
  let accepted;
  for await (accepted of listener) await listener.close();
  assert.equal(String(await readAll(accepted)), "good");
  await accepted.close();
  assert.equal((await silent.result).code, 1);
  await waitFor(() => mute.readableEnded);
  mute.destroy();
});

test("accept ends with the listener, or with its signal", async (t) => {
  const { path, listener } = await startListener(t);
  await assert.rejects(listener.accept({ signal: AbortSignal.timeout(1) }), { name: "AbortError" });
  const pending = assert.rejects(listener.accept(), { name: "IOError", code: "ECLOSED" });
  await listener.close();
  await pending;
  assert.equal(existsSync(path), false);
});

test("the socket is private, and takes the place of a stale one but of nothing else", needs("python3"), async (t) => {
  const { path } = await startListener(t);
  assert.equal(statSync(path).mode & 0o777, 0o600);
  const [file, stale] = [join(scratch(), "file"), join(scratch(), "stale")];
  writeFileSync(file, "precious");
  for (const taken of [path, file]) await assert.rejects(netssh.listen(taken), { name: "IOError", message: /in use/ });
  assert.equal(readFileSync(file, "utf8"), "precious");
  await assert.rejects(netssh.listen(join(file, "below")), { name: "IOError", message: /^Cannot listen on/ });
  await python("socket.socket(socket.AF_UNIX).bind(path)", stale).result;
  await (await netssh.listen(stale)).close();
});

function python(script, path) {
  return start("python3", ["-uc", `import os, socket, sys\npath = sys.argv[1]\n${script}`, path]);
}

test(
  "the proxy sends two non-blocking descriptors in one message, and obeys the last byte",
  needs("python3"),
  async (t) => {
    const path = join(scratch(), "daemon");
    const script = `
server = socket.socket(socket.AF_UNIX); server.bind(path); server.listen(); print("ready")
for verdict in (b"\\0", b"\\2", b""):
    control, _ = server.accept()
    data, fds, _, _ = socket.recv_fds(control, 100, 10)
    os.write(fds[1], f"{len(data)} {[os.get_blocking(fd) for fd in fds]}".encode())
    for fd in fds: os.close(fd)
    control.send(verdict); control.close()`;
    await once(python(script, path).stdout, "data");
    for (const status of [0, 1, 1]) {
      const { code, stdout } = await startProxy(t, path).result;
      assert.deepEqual([code, String(stdout)], [status, "1 [False, False]"]);
    }
  },
);

test("1,000 streams from another program's proxy leak no descriptor or timer", needs("python3"), async (t) => {
  const { path, listener } = await startListener(t);
  const script = `
for _ in range(1001):
    (its_in, our_out), (our_in, its_out) = os.pipe(), os.pipe()
    control = socket.socket(socket.AF_UNIX); control.connect(path)
    socket.send_fds(control, [b"\\0"], [its_in, its_out])
    assert os.read(our_in, 100) == b"SSHCON_HELO".ljust(31, b"\\0")
    os.write(our_out, b"SSHCON_BEGIN".ljust(31, b"\\0") + b"hi"); os.close(our_out)
    assert os.read(our_in, 100) == b"hi" and control.recv(2) == b"\\0"
    for fd in (its_in, its_out, our_in): os.close(fd)
    control.close()`;
  const proxies = python(script, path);
  await assertNoLeak(1000, async () => {
    const stream = (await listener.accept()).setIdleTimeout(1e6).setDeadline(Date.now() + 1e6);
    await once(stream.pipe(stream), "close");
  });
  assert.deepEqual(await proxies.result, { code: 0, signal: null, stdout: "", stderr: "" });
});
