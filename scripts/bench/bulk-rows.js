// The rows for bulk data, keystrokes, many hosts and memory.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { Pty } from "../../test/support/pty.js";
import { accepts, freePort, run, start, stop, waitFor } from "../../test/support/run.js";
import { FAR, SLOW, median, quote, timed } from "./measure.js";
import { interruptFlood } from "./flood.js";

const TWO = ["tssh", "ssh"];
const THREE = [...TWO, "ssh, AES-GCM"];

const command = (words, text) => quote([...words, text]);

async function download(words, rig, mib, reader = "cksum") {
  const { source, sum } = await rig.data(mib);
  return timed(`${command(words, source)} | ${reader}`, sum);
}

async function startUntil([program, ...args], ready) {
  const child = start(program, args, { timeout: 0 });
  await waitFor(ready);
  return () => stop(child);
}

/** A local forward to a server that sends 1 GiB to whoever writes to it. */
async function startForward(client, { block }) {
  const source = createServer({ allowHalfOpen: true }, (socket) =>
    socket
      .on("error", () => {})
      .once("end", () => socket.bytesRead === 0 && socket.end())
      .once("data", () => {
        for (let sent = 0; sent < 2 ** 30; sent += block.length) socket.write(block);
        socket.end();
      }),
  );
  await once(source.listen(0, "127.0.0.1"), "listening");
  const port = await freePort();
  const words = client.words("server", "-N", "-L", `127.0.0.1:${port}:127.0.0.1:${source.address().port}`);
  const stopClient = await startUntil(words, () => accepts(port));
  return { port, stop: () => stopClient().then(() => source.close()) };
}

async function keystrokeEcho(client) {
  const [program, ...args] = client.words("server", "-tt", "-o", "ObscureKeystrokeTiming=no");
  const pty = new Pty().start(program, [...args, "echo ready; exec cat"], { env: { PATH: process.env.PATH } });
  try {
    await pty.waitFor("ready");
    const times = [];
    for (let key = 0; key < 100; key++) {
      await sleep(10);
      const from = performance.now();
      pty.type("x");
      await pty.waitFor("x");
      times.push(performance.now() - from);
    }
    return median(times);
  } finally {
    pty.close();
  }
}

/** The processor time of sshd's children that have ended, in ms, once none is left. */
async function serverTime({ server: { pid } }) {
  await waitFor(async () => (await run("pgrep", ["-P", `${pid}`])).stdout === "", "sshd's children to end");
  const [user, system] = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ").slice(13, 15);
  return (Number(user) + Number(system)) * 10;
}

function farDownload(name, title, link, target) {
  const sample = async (client, rig) => {
    const before = await serverTime(rig);
    return [await download(client.words("far"), rig, 256), (await serverTime(rig)) - before];
  };
  const titles = [title, "sshd's processor time for that"];
  return { name, title: titles, link, target: [target, 1.5], runs: 5, warmUp: false, clients: TWO, sample };
}

function interruptRow(name, title, terminalRate) {
  const sample = (client) => interruptFlood([...client.words("far", "-t"), "PS1='ready> ' exec sh -i"], terminalRate);
  const row = { name, title: [title, "the rate of that flood"], link: SLOW, target: [1.5, "0.5 or more"] };
  return { ...row, unit: ["ms", "MB/s"], runs: 5, warmUp: false, clients: TWO, sample };
}

function memoryRow(name, title, host, mib, reader) {
  const sample = async (client, rig) =>
    (await usage(rig, (meter) => download([...meter, ...client.words(host)], rig, mib, reader))).megabytes;
  const link = host === "far" ? FAR : undefined;
  return { name, title, link, target: "under 150 MB", unit: "MB", runs: 1, warmUp: false, clients: TWO, sample };
}

/** One sshd stands for them all, and by default it would drop logins beyond ten at once. */
const AS_MANY_HOSTS = "MaxStartups 1000";

/** `meter` goes before the client, or before xargs. */
function manyHosts(client, count, meter = []) {
  const words = client.words("HOSTS").slice(0, -1);
  const run =
    client.name === "tssh"
      ? quote([...meter, ...words, "--each", `host[1-${count}]`, "echo up"])
      : `seq -f host%g ${count} | ${quote([...meter, "xargs", "-P", "32", "-I", "{}", ...words, "{}", "echo up"])}`;
  return timed(`${run} | grep -c 'up$'`, `${count}\n`);
}

/** What the program that `run` starts behind the meter has used. */
async function usage(rig, run) {
  const report = rig.server.path("usage");
  await run(["/usr/bin/time", "-o", report, "-f", "%M %U %S"]);
  const [kib, user, system] = readFileSync(report, "utf8").split(" ").map(Number);
  return { megabytes: (kib * 1024) / 1e6, processorMs: (user + system) * 1000 };
}

export const BULK_ROWS = [
  {
    name: "down",
    title: "512 MiB down into a pipe, loopback",
    target: 0.8,
    clients: [...THREE, "ssh2"],
    runs: 5,
    warmUp: false,
    sample: (client, rig) => download(client.words("server"), rig, 512),
  },
  {
    name: "up",
    title: "512 MiB up from a pipe, loopback",
    target: 0.9,
    clients: [...THREE, "ssh2"],
    runs: 5,
    warmUp: false,
    async sample(client, rig) {
      const { source, sum } = await rig.data(512);
      return timed(`${source} | ${command(client.words("server"), "cksum")}`, sum);
    },
  },
  {
    name: "forward",
    title: "1 GiB through `-L`",
    target: "1.0",
    runs: 5,
    warmUp: false,
    clients: THREE,
    prepare: startForward,
    sample: async (_client, rig, { port }) =>
      timed(`{ echo >&3; cksum <&3; } 3<>/dev/tcp/127.0.0.1/${port}`, (await rig.data(1024)).sum),
  },
  {
    name: "master",
    title: "1 GiB through the program's own master",
    target: "1.0",
    runs: 5,
    warmUp: false,
    clients: THREE,
    prepare: (client, rig) => rig.startMaster(client),
    sample: (client, rig, { socket }) => download(client.words("server", "-S", socket), rig, 1024),
  },
  farDownload("far-down", "256 MiB down, 50 ms round trip", FAR, 0.75),
  farDownload("far-down-tuned", "the same, the server's `tcp_wmem` at 32 MiB", { ...FAR, sendBuffer: 32 << 20 }, 0.55),
  interruptRow("interrupt", "Ctrl-C in a flood to the prompt, 200 ms and 2 MB/s", Infinity),
  interruptRow("interrupt-slow", "the same on a terminal that shows 500 KB/s", 500_000),
  {
    name: "keys",
    title: "keystroke echo",
    target: "ssh + 1 ms",
    runs: 3,
    warmUp: false,
    clients: TWO,
    sample: keystrokeEcho,
  },
  {
    name: "each",
    serverConfig: AS_MANY_HOSTS,
    title: "100 hosts: `--each`, `xargs -P 32 ssh`",
    target: 0.7,
    runs: 3,
    clients: TWO,
    sample: (client) => manyHosts(client, 100),
  },
  {
    name: "each-cpu",
    serverConfig: AS_MANY_HOSTS,
    title: "the same: the client's own processor time",
    target: "",
    runs: 3,
    warmUp: false,
    clients: TWO,
    sample: async (client, rig) => (await usage(rig, (meter) => manyHosts(client, 100, meter))).processorMs,
  },
  {
    name: "each-memory",
    serverConfig: AS_MANY_HOSTS,
    title: "peak memory, 1,000 hosts",
    target: "under 300 MB",
    unit: "MB",
    runs: 1,
    warmUp: false,
    clients: ["tssh"],
    sample: async (client, rig) => (await usage(rig, (meter) => manyHosts(client, 1000, meter))).megabytes,
  },
  memoryRow("memory", "peak memory, 1 GiB down", "server", 1024),
  memoryRow("memory-10", "peak memory, 10 GiB down", "server", 10_240),
  memoryRow(
    "memory-stalled",
    "peak memory, 1 GiB down at 50 ms, the reader stalling",
    "far",
    1024,
    "{ head -c 256M; sleep 5; cat; } | cksum",
  ),
];
