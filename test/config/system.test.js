// The default files, the resolver and syslog, each a stand-in mounted in a namespace with no network.
import assert from "node:assert/strict";
import { once } from "node:events";
import { chmodSync, chownSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { describe, test } from "node:test";
import { SSH, needs } from "../support/peers.js";
import { TSSH, run, waitFor } from "../support/run.js";
import { folderWith, settingsIn } from "./support.js";

const SYSTEM = {
  passwd: "root:x:0:0::@DIR@/home:/bin/sh\namy:x:7:7::/home/amy:/bin/sh\n",
  group: "root:x:0:\nshared:x:7:root\n",
  hosts: "192.0.2.1 web.b.test web.b.test.\n192.0.2.2 real.c.test alias.b.test alias.b.test.\n",
  "ssh/ssh_config": "",
  "dev/null": "",
};

function machine(files) {
  const folder = folderWith({ ...SYSTEM, ...files });
  const mounts = ["passwd", "group", "hosts", "ssh"].map((name) => `mount --bind ${folder}/${name} /etc/${name}`);
  const script = [
    ...mounts,
    `mount --bind /dev/null ${folder}/dev/null`,
    `mount --rbind ${folder}/dev /dev`,
    'exec "$@"',
  ];
  const inside = (program, words) =>
    run("unshare", ["-n", "-m", "sh", "-c", script.join(" && "), "sh", program, ...words], {
      env: { HOME: join(folder, "home") },
    });
  return {
    folder,
    tssh: (words) => inside(TSSH, words),
    /** Both programs must print `expected`, or fail with it if it is a pattern. */
    async expect(words, expected) {
      for (const program of [TSSH, SSH]) {
        const { code, stdout, stderr } = await inside(program, ["-G", ...words]);
        assert.equal(code, expected instanceof RegExp ? 255 : 0, `${program}: ${stderr}`);
        if (expected instanceof RegExp) assert.match(stderr, expected);
        else for (const name in expected) assert.equal(settingsIn(stdout)[name], expected[name], `${program}: ${name}`);
      }
    },
  };
}

describe("on a machine of its own", needs("root", "unshare:util-linux", "openssh10"), () => {
  test("the user's file beats the system's, each includes from its own folder, and -F replaces both", async () => {
    const { expect } = machine({
      "home/.ssh/config": "Include extra\nControlPath ~amy/s",
      "home/.ssh/extra": "Port 1",
      "ssh/ssh_config": "Port 2\nInclude extra",
      "ssh/extra": "User system",
    });
    await expect(["a"], { port: "1", user: "system", controlpath: "/home/amy/s" });
    await expect(["-F", "none", "a"], { port: "22", user: "root" });
  });

  test("the system's file may not include from a home", async () => {
    await machine({ "ssh/ssh_config": "Include ~/x" }).expect(["a"], /bad include path/);
  });

  test("the user's file is refused if anyone else could write it", async () => {
    const { folder, expect } = machine({ "home/.ssh/config": "Port 1" });
    const config = join(folder, "home/.ssh/config");
    const refused = /Bad owner or permissions on .*\/\.ssh\/config/;
    const cases = [
      [0, 0, 0o646, refused],
      [7, 0, 0o600, refused],
      [0, 7, 0o664, refused],
      [0, 0, 0o664, { port: "1" }],
    ];
    for (const [uid, gid, mode, expected] of cases) {
      chownSync(config, uid, gid);
      chmodSync(config, mode);
      await expect(["a"], expected);
    }
  });

  test("a short name is completed, and the config is read again for the full one", async () => {
    const config =
      "CanonicalizeHostname yes\nCanonicalDomains a.test b.test\nHost *.b.test\nPort 1\nMatch canonical\nTag c";
    const { expect } = machine({ "home/.ssh/config": config });
    await expect(["web"], { hostname: "web.b.test", port: "1", tag: "c" });
    await expect(["web.b.test."], { hostname: "web.b.test" });
    await expect(["other"], { hostname: "other", port: "22" });
    await expect(["-oCanonicalizeFallbackLocal=no", "other"], /Could not resolve host "other"/);
    await expect(["-oCanonicalizeFallbackLocal=no", "-oCanonicalizeMaxDots=0", "x.y"], { hostname: "x.y" });
    await expect(["-J", "j", "web"], { hostname: "web" });
    await expect(["-J", "j", "-oCanonicalizeHostname=always", "web"], { hostname: "web.b.test" });
  });

  test("an alias is followed only where a rule permits it", async () => {
    const { expect } = machine({ "home/.ssh/config": "CanonicalizeHostname yes\nCanonicalDomains b.test" });
    const rule = (text) => `-oCanonicalizePermittedCNAMEs=${text}`;
    await expect(["alias"], { hostname: "alias.b.test" });
    await expect([rule("*.b.test:*.c.test"), "alias"], { hostname: "real.c.test" });
    await expect([rule("*.b.test:*.d.test"), "alias"], { hostname: "alias.b.test" });
    await expect([rule("*"), "alias.b.test"], { hostname: "real.c.test" });
    await expect([rule("*"), "x.y.test"], /Could not resolve hostname x.y.test/);
  });

  test("-y sends messages to syslog, under SyslogFacility, and none to stderr", async (t) => {
    const { folder, tssh } = machine({ "home/.ssh/config": "SyslogFacility LOCAL3" });
    let received = "";
    const server = createServer((socket) => socket.on("data", (data) => (received += data)));
    t.after(() => server.close());
    await once(server.listen(join(folder, "dev/log")), "listening");
    const { code, stderr } = await tssh(["-y", "127.0.0.1", "true"]);
    assert.deepEqual([code, stderr], [255, ""]);
    await waitFor(() => received.includes("port 22"));
    assert.match(received, /^<154>.* tssh\[\d+\]: fatal: ssh: connect to host 127.0.0.1 port 22/);
  });
});
