// A plain program under each runtime, with no test runner to keep it alive or to end it.
import assert from "node:assert/strict";
import { appendFileSync, copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { makeCertificate, project, startMaster } from "../library/support.js";
import { needs, unpackedRuntime } from "../support/peers.js";
import { freePort, run } from "../support/run.js";
import { makeKey, startSshd } from "../support/sshd.js";
import { RUNTIMES, RUNTIME_ENV } from "./support.js";

const server = await startSshd({ clientConfig: "Host inner\n  ProxyJump server" });
after(() => server.stop());

const PROGRAMS = {
  node: [process.execPath],
  ...Object.fromEntries(Object.entries(RUNTIMES).map(([name, { run }]) => [name, [unpackedRuntime(name), ...run]])),
};

for (const [name, [program, ...words]] of Object.entries(PROGRAMS)) {
  const wanted = needs(
    "openssl:openssl",
    "nc:netcat-openbsd",
    "taskset:util-linux",
    "ss:iproute2",
    ...(name === "node" ? [] : [name]),
  );
  test(`every kind of job works under ${name}, on one core`, wanted, async (t) => {
    const dir = project();
    copyFileSync(join(import.meta.dirname, "tour.js"), join(dir, "tour.mjs"));
    writeFileSync(join(dir, "proxy.mjs"), 'import { netssh } from "tssh"; await netssh.proxy(process.argv[2]);');
    await Promise.all([makeCertificate(dir), startMaster(t, server.startSsh, join(dir, "control"))]);
    const env = { ...RUNTIME_ENV, CONFIG: server.config, PORT: server.port, SPARE_PORT: await freePort(), HOME: dir };
    const variables = Object.entries(env).map((pair) => pair.join("="));
    const proxy = `cd ${dir} && exec env ${[...variables, program, ...words].join(" ")} proxy.mjs daemon.sock`;
    appendFileSync(server.authorizedKeys, `restrict,command="${proxy}" ${await makeKey(join(dir, "daemon_key"))}\n`);
    // A runtime has its fewest worker threads there, and tssh keeps one of them waiting.
    const core = /^Cpus_allowed_list:\s*(\d+)/m.exec(readFileSync("/proc/self/status", "utf8"))[1];
    const { code, stdout, stderr } = await run("taskset", ["-c", core, program, ...words, "tour.mjs"], {
      cwd: dir,
      env,
    });
    assert.deepEqual({ code, stdout, stderr }, { code: 0, stdout: "all done\n", stderr: "" });
  });

  test(`process.exit ends a program under ${name} that waits on a descriptor`, wanted, async () => {
    const source = `import { connect } from "tssh";
      await connect("server", { configFile: process.env.CONFIG, options: { ProxyCommand: "nc -N %h %p" } });
      setTimeout(() => process.exit(7), 50).unref();`;
    const cwd = project();
    writeFileSync(join(cwd, "main.mjs"), source);
    const { code, stderr } = await run(program, [...words, "main.mjs"], {
      cwd,
      env: { ...RUNTIME_ENV, CONFIG: server.config, HOME: cwd },
    });
    assert.deepEqual([code, stderr], [7, ""]);
  });
}
