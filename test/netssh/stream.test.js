import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { connect as connectHttp2, createServer as createHttp2Server } from "node:http2";
import { after, describe, test } from "node:test";
import { netssh } from "tssh";
import { dial as dialPort, readAll, serve } from "../forward/support.js";
import { SSH } from "../support/peers.js";
import { scratch, waitFor } from "../support/run.js";
import { DIALLERS, startHost } from "./support.js";

const host = await startHost();
after(() => host.server.stop());

async function assertFails(stream, code, message = /./) {
  const error = await waitFor(() => stream.errored, "the stream to fail");
  assert.ok(error instanceof netssh.IOError, error.stack);
  assert.deepEqual([error.name, error.code], ["IOError", code]);
  assert.match(error.message, message);
}

const closed = (...streams) => waitFor(() => streams.every((stream) => stream.closed), "the streams to close");
/** More than all the buffers between the two ends hold. */
const FLOOD = Buffer.alloc(64 << 20);

for (const [dialler, how] of Object.entries(DIALLERS)) {
  for (const side of ["dialler", "listener"]) {
    describe(`with ${dialler}, the ${side}'s end`, () => {
      const pair = async (t) => (await host.pair(t, how))[side === "dialler" ? "slice" : "reverse"]();

      test("half-closes and still receives, and then both ends close by themselves", async (t) => {
        const [near, far] = await pair(t);
        const [question, answer] = [randomBytes(3 << 20), randomBytes(5 << 20)];
        assert.ok(question.equals((await Promise.all([readAll(far), near.end(question)]))[0]));
        far.end(answer);
        assert.ok(answer.equals(await readAll(near)));
        await closed(near, far);
        assert.deepEqual([near.errored, far.errored], [null, null]);
      });

      test("delivers what was written before close", async (t) => {
        const [near, far] = await pair(t);
        const data = randomBytes(1 << 20);
        near.write(data);
        const [received] = await Promise.all([readAll(far).finally(() => far.end()), near.close()]);
        assert.ok(data.equals(received));
      });

      test("closes though the other end stays open, whose writes then fail", async (t) => {
        const [near, far] = await pair(t);
        await near.close();
        await waitFor(() => !far.write("x") && far.errored);
        await assertFails(far, "ECLOSED");
      });

      test("has a read deadline, which can be taken back", async (t) => {
        const [near, far] = await pair(t);
        near.setDeadline(Date.now() + 1).setDeadline(null);
        far.pipe(far);
        near.write("ping");
        await once(near, "data");
        near.setReadDeadline(new Date(Date.now() + 50));
        await assertFails(near, "ETIMEDOUT", /read deadline/);
      });

      test("has a write deadline, for a peer that does not read", async (t) => {
        const [near] = await pair(t);
        const outcome = new Promise((resolve) => near.setWriteDeadline(Date.now() + 300).write(FLOOD, resolve));
        await assertFails(near, "ETIMEDOUT", /write deadline/);
        assert.equal(await outcome, near.errored);
      });

      test("times out when idle, though writes are waiting", async (t) => {
        const [near] = await pair(t);
        near.setIdleTimeout(300).write(FLOOD);
        await assertFails(near, "ETIMEDOUT", /idle/);
        await closed(near);
      });
    });
  }

  test(`with ${dialler}, a slow transfer outlasts the idle timeouts of both ends`, async (t) => {
    const [sender, receiver] = await host.pair(t, how);
    for (const end of [sender, receiver]) end.setIdleTimeout(2000);
    sender.write(FLOOD);
    for (const until = Date.now() + 4000; Date.now() < until;) {
      for (let taken = 0; taken < 256 << 10;)
        taken += (await waitFor(() => receiver.errored ?? receiver.read())).length;
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
    assert.deepEqual([sender.errored, receiver.errored], [null, null]);
    assert.ok(sender.writableLength > 0, "the one write is still under way");
  });

  test(`with ${dialler}, a link that is cut is an error`, async (t) => {
    const sockets = [];
    const port = await serve(t, async (socket) => {
      sockets.push(socket, await dialPort(host.server.port));
      socket.pipe(sockets[1]).pipe(socket);
    });
    const options = [...host.endpoint.options, `HostKeyAlias=[127.0.0.1]:${host.server.port}`];
    const [near, far] = await host.pair(t, { ...how, port, options });
    for (const socket of sockets) socket.destroy();
    await assertFails(near, "ECLOSED");
    await waitFor(() => !far.write("x") && far.errored);
  });

  test(`with ${dialler}, HTTP/2 carries concurrent streaming calls with trailers, as gRPC does`, async (t) => {
    const [near, far] = await host.pair(t, how);
    createHttp2Server()
      .on("stream", (call) => {
        call.respond({ "content-type": "application/grpc" }, { waitForTrailers: true });
        call.on("wantTrailers", () => call.sendTrailers({ "grpc-status": "0" })).pipe(call);
      })
      .emit("connection", far);
    const session = connectHttp2("http://daemon", { createConnection: () => near });
    const calls = Array.from({ length: 20 }, async () => {
      const call = session.request({ ":method": "POST", ":path": "/echo.Echo/Chat", te: "trailers" });
      const data = randomBytes(200_000);
      const [echoed, [trailers]] = await Promise.all([readAll(call.end(data)), once(call, "trailers")]);
      assert.ok(data.equals(echoed));
      assert.equal(trailers["grpc-status"], "0");
    });
    await Promise.all(calls);
    session.close();
    await closed(near, far);
  });
}

test("a write after the ssh program has exited is ECLOSED, though its output is still open", async (t) => {
  const sshCommand = `${scratch()}/ssh`;
  const script = `#!/bin/sh\nsleep 60 2>/dev/null &\necho $$ $! >"$0.pids"\nexec ${SSH} "$@"\n`;
  writeFileSync(sshCommand, script, { mode: 0o755 });
  const [dialler, listener] = await host.pair(t, { sshCommand });
  const [ssh, holder] = readFileSync(`${sshCommand}.pids`, "utf8").split(" ").map(Number);
  t.after(() => process.kill(holder));
  await listener.close();
  await waitFor(() => !existsSync(`/proc/${ssh}`), "ssh to exit");
  dialler.write("x");
  await assertFails(dialler, "ECLOSED");
});

test("a write after the deadline fails at once, and a deadline that is no time is refused", async (t) => {
  const [near] = await host.pair(t);
  for (const bad of ["soon", NaN, new Date(NaN)]) assert.throws(() => near.setDeadline(bad), { code: "EUSAGE" });
  near.setWriteDeadline(new Date(1)).write("late");
  assert.equal(near.errored.code, "ETIMEDOUT");
});
