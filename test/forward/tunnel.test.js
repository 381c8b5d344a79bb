import assert from "node:assert/strict";
import { once } from "node:events";
import { describe, test } from "node:test";
import { needs } from "../support/peers.js";
import { mustRun, run, start, stop, TSSH, waitFor } from "../support/run.js";
import { startSshd } from "../support/sshd.js";

/** A network namespace that lasts as long as the test. `enter` is the words that run a program in it. */
async function namespace(t) {
  const holder = start("unshare", ["-n", "sh", "-c", "ip link set lo up; echo up; exec cat"]);
  t.after(() => stop(holder));
  await once(holder.stdout, "data");
  const enter = ["nsenter", "-n", "-t", String(holder.pid)];
  return { enter, sh: (script) => mustRun(enter[0], [...enter.slice(1), "sh", "-ec", script]) };
}

/** sshd in one namespace, and the nsenter arguments that run tssh in another. No network joins the two. */
async function twoHosts(t, config = "PermitTunnel yes") {
  const [here, there] = [await namespace(t), await namespace(t)];
  const server = await startSshd({ config, wrapper: there.enter });
  t.after(() => server.stop());
  const proxy = `-oProxyCommand=${there.enter.join(" ")} nc 127.0.0.1 ${server.port}`;
  return { here, there, args: (words) => [...here.enter.slice(1), TSSH, ...server.args([proxy, ...words])] };
}

const NEEDS = needs("root", "/dev/net/tun:a kernel with tun", "ip:iproute2", "ping:iputils-ping", "nc:netcat-openbsd");
const SHOW_NAME = ["-oPermitLocalCommand=yes", "-oLocalCommand=echo local %T"];

describe("-w", NEEDS, () => {
  for (const [type, flags, local, remote] of [
    ["point-to-point", ["-w", "3:7"], "tun3", "tun7"],
    ["ethernet", ["-oTunnel=ethernet", "-oTunnelDevice=any:2"], "tap0", "tap2"],
  ]) {
    test(`in ${type} mode it carries IPv4 and IPv6 pings, and a stream`, async (t) => {
      const { here, there, args } = await twoHosts(t);
      const client = start("nsenter", args([...flags, ...SHOW_NAME, "server", 'echo remote "$SSH_TUNNEL"; cat']));
      t.after(() => stop(client));
      await waitFor(() => client.output.stdout.includes("remote") || client.exitCode !== null);
      assert.equal(client.output.stdout, `local ${local}\nremote ${remote}\n`, client.output.stderr);

      const bringUp = (device, n) =>
        `ip addr add 192.0.2.${n}/24 dev ${device}; ip addr add 2001:db8::${n}/64 dev ${device} nodad; ip link set ${device} up`;
      await here.sh(bringUp(local, 1));
      await there.sh(bringUp(remote, 2));
      assert.match(await here.sh("ping -n -c 1 -w 30 -s 4000 192.0.2.2"), /4008 bytes from 192\.0\.2\.2/);
      assert.match(await there.sh("ping -n -c 1 -w 30 2001:db8::1"), /bytes from 2001:db8::1/);

      // Several windows' worth each way.
      const size = 8 << 20;
      const send = `head -c ${size} /dev/zero`;
      const listening = there.sh(`nc -n -l 4000 | wc -c; ${send} | nc -n -N -l 4001`);
      const untilListening = (port) => waitFor(async () => (await there.sh("ss -Hltn")).includes(`:${port} `));
      await untilListening(4000);
      await here.sh(`${send} | nc -n -N 192.0.2.2 4000`);
      await untilListening(4001);
      assert.equal(Number(await here.sh("nc -n -d 192.0.2.2 4001 | wc -c")), size);
      assert.equal(Number(await listening), size);

      await stop(client);
      assert.ok(!(await here.sh("ip link")).includes(local));
    });
  }

  test("a server that forbids tunnels is a warning, or under ExitOnForwardFailure the end", async (t) => {
    const { args } = await twoHosts(t, "PermitTunnel no");
    const words = ["-w", "any", "server", "echo ran"];
    const warned = await run("nsenter", args(words));
    assert.deepEqual([warned.code, warned.stdout], [0, "ran\n"]);
    assert.match(warned.stderr, /channel 0: open failed: .*\r?\nTunnel forwarding failed/);
    const failed = await run("nsenter", args(["-oExitOnForwardFailure=yes", ...words]));
    assert.deepEqual([failed.code, failed.stdout], [255, ""]);
    assert.match(failed.stderr, /Tunnel forwarding failed/);
  });

  test("a local interface that cannot be made is named, and %T is NONE", async (t) => {
    const { here, args } = await twoHosts(t);
    await here.sh("ip tuntap add tun5 mode tap");
    const words = ["-w", "5", ...SHOW_NAME, "server", "true"];
    const warned = await run("nsenter", args(words));
    assert.deepEqual([warned.code, warned.stdout], [0, "local NONE\n"]);
    assert.match(
      warned.stderr,
      /Cannot set up tun5: Invalid argument\s+Tunnel device open failed\.\s+Could not request/,
    );
    assert.equal((await run("nsenter", args(["-oExitOnForwardFailure=yes", ...words]))).code, 255);
  });

  test("ChannelTimeout knows it as tun-connection", async (t) => {
    const { args } = await twoHosts(t);
    const { code, stderr } = await run(
      "nsenter",
      args(["-v", "-w", "any", "-oChannelTimeout=tun-*=1", "server", "true"]),
    );
    assert.equal(code, 0);
    assert.match(stderr, /channel 0: closing after 1 seconds of inactivity/);
  });
});
