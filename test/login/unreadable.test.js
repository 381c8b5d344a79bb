// A file that the system fails to read is an error. Only one that is missing or forbidden is passed over.
import assert from "node:assert/strict";
import { renameSync, symlinkSync } from "node:fs";
import { after, test } from "node:test";
import { needs } from "../support/peers.js";
import { tssh } from "../support/run.js";
import { makeKey, startSshd } from "../support/sshd.js";
import { setUp } from "../tools/support.js";

const server = await startSshd({ failedLogins: "many" });
after(() => server.stop());

const FILES = {
  "a key": ["other", "-i", "DIR/other"],
  "a public half": ["key.pub", "-i", "DIR/key"],
  "a certificate beside its key": ["key-cert", "-i", "DIR/key"],
  "a CertificateFile": ["cert", "-oCertificateFile=DIR/cert"],
  "a known_hosts file": ["known", "-oGlobalKnownHostsFile=DIR/known"],
  "a revocation list": ["revoked", "-oRevokedHostKeys=DIR/revoked"],
};

for (const [what, [name, ...flags]] of Object.entries(FILES)) {
  test(`${what} that gives an I/O error stops the login`, needs("/proc/self/mem:linux"), async () => {
    const site = setUp({});
    await makeKey(site.path("key"));
    const words = server.args([...flags.map((flag) => flag.replace("DIR", site.dir)), "server", "echo in"]);
    // Reading a process's memory from its start fails with EIO.
    symlinkSync("/proc/self/mem", site.path("new"));
    renameSync(site.path("new"), site.path(name));
    const { code, stdout, stderr } = await tssh(words);
    assert.deepEqual([code, stdout], [255, ""], stderr);
    assert.match(stderr, new RegExp(`${site.path(name)}: Input/output error`));
  });
}
