// What the benchmark runs against: the newest sshd, on loopback or across a link; an agent, test data, and the clients.
import { randomBytes } from "node:crypto";
import { copyFileSync, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { FAR_ADDRESS, startFarSshd } from "../../test/support/far-link.js";
import { SSH, openssh, which } from "../../test/support/peers.js";
import { TSSH, mustRun, scratch, start, stop, waitFor } from "../../test/support/run.js";
import { USER, startSshd } from "../../test/support/sshd.js";

const BLOCK_MIB = 16;
const PASSPHRASE = "benchmark";

/**
 * With `link` ({ rtt, rate, sendBuffer }), sshd is at the far end of one, and each client's words start at its near end.
 * `sendBuffer` is the most that the server's `tcp_wmem` allows. Any host name leads to sshd, and "behind" jumps through it.
 */
export async function startRig({ link, serverConfig = "" }) {
  const agentSocket = join(scratch(), "agent");
  const server = await (link ? startFarSshd : startSshd)({
    ...link,
    // Passwords, three host keys and UpdateHostKeys are defaults that the tests' set-up leaves out.
    config: `LogLevel INFO\nPasswordAuthentication yes\nAcceptEnv TMPDIR\n${serverConfig}`,
    hostKeyTypes: ["ed25519", "ecdsa", "rsa"],
    clientConfig: `UpdateHostKeys yes\nIdentityAgent ${agentSocket}\nHost behind\n  ProxyJump far`,
  });
  const [address, near] = link ? [FAR_ADDRESS, server.link.near] : ["127.0.0.1", []];
  if (link?.sendBuffer) {
    const [enter, ...far] = server.link.far;
    await mustRun(enter, [...far, "sysctl", `net.ipv4.tcp_wmem=4096 16384 ${link.sendBuffer}`]);
  }

  // As people have it: the key file is locked, and the agent holds the key. The other clients get a bare copy.
  const agent = start(openssh("ssh-agent"), ["-D", "-a", agentSocket], { timeout: 0 });
  await waitFor(() => existsSync(agentSocket), "the agent");
  await mustRun(openssh("ssh-add"), [server.identity], { env: { SSH_AUTH_SOCK: agentSocket } });
  const bareKey = server.path("bare");
  copyFileSync(server.identity, bareKey);
  await mustRun(openssh("ssh-keygen"), ["-p", "-N", PASSPHRASE, "-f", server.identity]);
  const askpass = server.path("askpass");
  writeFileSync(askpass, `#!/bin/sh\necho ${PASSPHRASE}\n`, { mode: 0o755 });

  const block = randomBytes(BLOCK_MIB << 20);
  writeFileSync(server.path("block"), block);
  const sums = new Map();
  /** A command that prints this many MiB, and what cksum says of them. */
  async function data(mib) {
    const source = `cat${` ${server.path("block")}`.repeat(mib / BLOCK_MIB)}`;
    if (!sums.has(mib)) sums.set(mib, await mustRun("sh", ["-c", `${source} | cksum`]));
    return { source, sum: sums.get(mib) };
  }

  const likeSsh = (name, program, ...flags) => ({
    name,
    words: (host, ...options) => [program, ...server.args([...flags, ...options, host])],
  });
  const clients = [
    likeSsh("tssh", TSSH),
    likeSsh("ssh", SSH),
    likeSsh("ssh, AES-GCM", SSH, "-c", "aes128-gcm@openssh.com"),
    ...(which("dbclient") ? [await dropbear(server, address, bareKey)] : []),
    {
      name: "ssh2",
      words: () => {
        const script = join(import.meta.dirname, "ssh2-client.cjs");
        return [process.execPath, script, USER, address, `${server.port}`, bareKey, server.hostKeys[0].split(" ")[1]];
      },
    },
  ].map(({ name, words }) => ({ name, words: (...given) => [...near, ...words(...given)] }));
  async function startMaster(client) {
    const socket = join(scratch(), "control");
    const [program, ...args] = client.words("server", "-M", "-N", "-S", socket);
    const master = start(program, args, { timeout: 0 });
    await waitFor(() => existsSync(socket), "the master");
    return { socket, stop: () => stop(master) };
  }
  const stopAll = () => Promise.all([stop(agent), server.stop()]);
  return { server, link: server.link, near, clients, data, block, askpass, startMaster, stop: stopAll };
}

async function dropbear(server, address, bareKey) {
  const home = server.path("dropbear");
  mkdirSync(join(home, ".ssh"), { recursive: true });
  // It knows a host without its port, and takes a comment for part of the key.
  writeFileSync(join(home, ".ssh/known_hosts"), `${address} ${server.hostKeys[0].split(" ", 2).join(" ")}\n`);
  await mustRun(which("dropbearconvert"), ["openssh", "dropbear", bareKey, join(home, "key")]);
  return {
    name: "dbclient",
    words: () => [
      "env",
      `HOME=${home}`,
      "dbclient",
      "-i",
      join(home, "key"),
      "-p",
      `${server.port}`,
      `${USER}@${address}`,
    ],
  };
}
