// A stock master crashes if a write to a proxy client fails, so a client that dies must still leave politely.
import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { RUNTIMES, RUNTIME_ENV } from "../runtimes/support.js";
import { needs, openssh, unpackedRuntime } from "../support/peers.js";
import { ROOT, TSSH, mustRun, run, scratch, stop } from "../support/run.js";
import { startSshd } from "../support/sshd.js";
import { during, gone, shows, startMaster } from "./support.js";

const server = await startSshd();
after(() => server.stop());

const CHATTER = "while echo $$; do sleep 0.001; done";
const LIBRARY_CLIENT = `require(${JSON.stringify(join(ROOT, "dist/index.cjs"))}).connectControl(process.argv[1])
  .then((client) => client.exec(process.argv[2])).then((session) => session.pipe(process.stdout))`;
const childrenOf = async ({ pid }) => (await run("ps", ["-o", "pid=,args=", "--ppid", String(pid)])).stdout;

async function assertOutlives({ args, child: master }, client, signal) {
  const [first] = await once(client.stdout, "data");
  // The master then wakes to find both output for the client and its death, which it meets only by chance otherwise.
  master.kill("SIGSTOP");
  await stop(client, signal);
  await sleep(30);
  master.kill("SIGCONT");
  await gone(parseInt(first));
  assert.match((await run(openssh("ssh"), args(["-Ocheck", "server"]))).stderr, /Master running/, signal);
}

for (const [version, need] of [[9], [10, "openssh10"], ["newest", "openssh-newest"]]) {
  test(`a master of OpenSSH ${version} outlives clients that die at once`, need ? needs(need) : {}, async (t) => {
    const master = await startMaster(t, server, openssh("ssh", version));
    for (const [signal, program, words] of [
      ["SIGKILL", TSSH, master.args(["server", CHATTER])],
      ["SIGINT", TSSH, master.args(["server", CHATTER])],
      ["SIGKILL", process.execPath, ["-e", LIBRARY_CLIENT, master.path, CHATTER]],
    ]) {
      await assertOutlives(master, during(t, program, words), signal);
    }
  });
}

for (const [name, { run: words }] of Object.entries(RUNTIMES)) {
  test(`a master outlives a client under ${name}, on a machine with no Node`, needs(name), async (t) => {
    const master = await startMaster(t, server, openssh("ssh"));
    const script = join(scratch(), "client.cjs");
    writeFileSync(script, `process.argv.shift(); ${LIBRARY_CLIENT}`);
    const env = { ...RUNTIME_ENV, PATH: scratch(), HOME: scratch() };
    await assertOutlives(
      master,
      during(t, unpackedRuntime(name), [...words, script, master.path, CHATTER], { env }),
      "SIGKILL",
    );
  });
}

test("the guardian is a shell, which goes with its client; tssh's own master needs none", async (t) => {
  for (const program of [openssh("ssh"), TSSH]) {
    const { args } = await startMaster(t, server, program);
    const client = during(t, TSSH, args(["server", "echo ready; cat"]));
    await shows(client, "ready");
    const children = await childrenOf(client);
    client.stdin.end();
    assert.equal((await client.result).code, 0);
    assert.match(children, program === TSSH ? /^$/ : /^ *\d+ \/bin\/sh -c .*tssh-guardian.*\n$/);
    if (children) await gone(parseInt(children));
    assert.equal(await mustRun(TSSH, args(["server", "echo alive"])), "alive\n");
  }
});
