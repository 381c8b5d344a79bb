// What the benchmark runs against: sshd 10, a relay with a 50 ms round trip, test data, and the clients.
import { randomBytes } from "node:crypto";
import { appendFileSync, copyFileSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { SSH, which } from "../../test/support/peers.js";
import { ROOT, TSSH, freePort, mustRun, start, stop, waitFor } from "../../test/support/run.js";
import { USER, startSshd } from "../../test/support/sshd.js";

const BLOCK_MIB = 16;

export async function startRig() {
  const farPort = await freePort();
  const server = await startSshd({
    config: "LogLevel INFO",
    clientConfig: `Host far\n  Port ${farPort}\nHost behind\n  ProxyJump far`,
  });
  appendFileSync(server.knownHosts, `[127.0.0.1]:${farPort} ${server.hostKeys[0]}\n`);
  const relay = start(process.execPath, [join(ROOT, "scripts/delay-proxy.js"), farPort, server.port, 50], {
    timeout: 0,
  });
  await waitFor(() => relay.output.stdout.includes("ready"), "the relay");

  const block = randomBytes(BLOCK_MIB << 20);
  writeFileSync(server.path("block"), block);
  const sums = new Map();
  /** A command that prints this many MiB, and what cksum says of them. */
  async function data(mib) {
    const source = `cat${` ${server.path("block")}`.repeat(mib / BLOCK_MIB)}`;
    if (!sums.has(mib)) sums.set(mib, await mustRun("sh", ["-c", `${source} | cksum`]));
    return { source, sum: sums.get(mib) };
  }

  const portOf = (host) => String(host === "far" ? farPort : server.port);
  const likeSsh = (name, program, ...flags) => ({
    name,
    words: (host, ...options) => [program, ...server.args([...flags, ...options, host])],
  });
  const clients = [
    likeSsh("tssh", TSSH),
    likeSsh("ssh", SSH),
    likeSsh("ssh, AES-GCM", SSH, "-c", "aes128-gcm@openssh.com"),
    ...(which("dbclient") ? [await dropbear(server, portOf)] : []),
    {
      name: "ssh2",
      words: (host) => {
        const script = join(import.meta.dirname, "ssh2-client.cjs");
        return [process.execPath, script, USER, portOf(host), server.identity, server.hostKeys[0].split(" ")[1]];
      },
    },
  ];
  return { server, clients, data, block, stop: () => Promise.all([stop(relay), server.stop()]) };
}

async function dropbear(server, portOf) {
  const home = server.path("dropbear");
  mkdirSync(join(home, ".ssh"), { recursive: true });
  // It knows a host without its port, and takes a comment for part of the key.
  writeFileSync(join(home, ".ssh/known_hosts"), `127.0.0.1 ${server.hostKeys[0].split(" ", 2).join(" ")}\n`);
  copyFileSync(server.identity, join(home, "id"));
  await mustRun(which("dropbearconvert"), ["openssh", "dropbear", join(home, "id"), join(home, "key")]);
  return {
    name: "dbclient",
    words: (host) => [
      "env",
      `HOME=${home}`,
      "dbclient",
      "-i",
      join(home, "key"),
      "-p",
      portOf(host),
      `${USER}@127.0.0.1`,
    ],
  };
}
