import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { after, before, describe, test } from "node:test";
import { needs, which } from "../support/peers.js";
import { mustRun, scratch, start, stop } from "../support/run.js";
import { startSshd } from "../support/sshd.js";

describe("X11 forwarding", needs("Xvfb:xvfb", "xauth", "xdpyinfo:x11-utils"), () => {
  const cookie = randomBytes(16).toString("hex");
  let server, xvfb, env;
  const tssh = (words, extra) =>
    server.tssh([`-oXAuthLocation=${which("xauth")}`, ...words], { env: { ...env, ...extra } });

  before(async () => {
    // sshd's displays start far from those that anyone uses.
    server = await startSshd({ config: "X11Forwarding yes\nX11DisplayOffset 700" });
    const authority = server.path("Xauthority");
    const addCookie = (display) => mustRun("xauth", ["-f", authority, "add", display, ".", cookie]);
    // The X server takes every cookie in the file, whatever display it is listed under.
    await addCookie(":9999");
    xvfb = start("Xvfb", [
      "-displayfd",
      "1",
      "-auth",
      authority,
      "-nolisten",
      "tcp",
      "-noreset",
      "-screen",
      "0",
      "321x123x8",
    ]);
    const [number] = await once(xvfb.stdout, "data");
    env = { DISPLAY: `:${Number(number)}`, XAUTHORITY: authority };
    await addCookie(env.DISPLAY);
    await mustRun("touch", [`${server.home}/.Xauthority`]);
  });
  after(() => Promise.all([server.stop(), stop(xvfb)]));

  test("-Y gives an X client the display with full rights, and the server never sees the real cookie", async () => {
    const { stdout, stderr } = await tssh(["-Y", "server", 'xdpyinfo; xauth list "$DISPLAY"']);
    assert.match(stdout, /321x123 pixels/, stderr);
    assert.match(stdout, /XTEST/);
    assert.match(stdout, /MIT-MAGIC-COOKIE-1 +[0-9a-f]{32}/);
    assert.ok(!stdout.includes(cookie));
  });

  test("-X gives it the display as an untrusted client, and leaves no cookie file behind", async () => {
    const TMPDIR = scratch();
    const { stdout, stderr } = await tssh(["-X", "server", "xdpyinfo"], { TMPDIR });
    assert.match(stdout, /321x123 pixels/, stderr);
    assert.doesNotMatch(stdout, /XTEST/);
    assert.deepEqual(readdirSync(TMPDIR), []);
  });

  test("a client with any other cookie is turned away, even with the real one", async () => {
    const script = `xauth add "unix:\${DISPLAY#*:}" . ${cookie}; xdpyinfo`;
    const { code, stderr } = await tssh(["-Y", "server", script]);
    assert.equal(code, 1);
    assert.match(stderr, /X11 connection rejected because of wrong authentication\./);
  });

  test("ForwardX11Timeout ends new untrusted connections, but not trusted ones", async () => {
    const words = ["-oForwardX11Timeout=1", "-oLogLevel=VERBOSE", "server", "sleep 1; xdpyinfo"];
    const untrusted = await tssh(["-X", ...words]);
    assert.equal(untrusted.code, 1);
    assert.match(untrusted.stderr, /Rejected X11 connection after ForwardX11Timeout expired/);
    assert.equal((await tssh(["-Y", ...words])).code, 0);
  });

  test("with no xauth, -X forwards nothing and -Y warns", async () => {
    const words = ["-oXAuthLocation=/nonexistent", "server", 'echo "[$DISPLAY]"'];
    const untrusted = await server.tssh(["-X", ...words], { env });
    assert.equal(untrusted.stdout, "[]\n");
    assert.match(untrusted.stderr, /untrusted X11 forwarding setup failed: xauth key data not generated/);
    const trusted = await server.tssh(["-Y", ...words], { env });
    assert.match(trusted.stdout, /^\[localhost:\d+\.0\]/);
    assert.match(trusted.stderr, /No xauth data; using fake authentication data/);
  });

  test("nothing is forwarded without the flag, or without a usable DISPLAY", async () => {
    const words = ["server", 'echo "[$DISPLAY]"'];
    assert.equal((await tssh(words)).stdout, "[]\n");
    assert.equal((await tssh(["-Y", ...words], { DISPLAY: undefined })).stdout, "[]\n");
    const { stdout, stderr } = await tssh(["-Y", ...words], { DISPLAY: ":0;id" });
    assert.equal(stdout, "[]\n");
    assert.match(stderr, /DISPLAY ":0;id" invalid; disabling X11 forwarding/);
  });

  test("a server that forbids it still runs the command", async (t) => {
    const strict = await startSshd({ config: "X11Forwarding no" });
    t.after(() => strict.stop());
    const { stdout, stderr } = await strict.tssh(["-Y", "server", "echo ran"], { env });
    assert.equal(stdout, "ran\n");
    assert.match(stderr, /X11 forwarding request failed on channel 0/);
  });
});
