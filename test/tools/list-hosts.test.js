import assert from "node:assert/strict";
import { existsSync, writeFileSync } from "node:fs";
import { test } from "node:test";
import { silentLogger } from "../../src/base/logger.ts";
import { listHosts } from "../../src/config/hosts.ts";
import { resolve } from "../../src/config/resolve.ts";
import { property } from "../support/property.js";
import { USER } from "../support/sshd.js";
import { manyHosts, randomConfig, setUp } from "./support.js";

test("each concrete alias is listed once, in file order, through Include, and no Match exec runs", async () => {
  const site = setUp({
    config: `Host z y *.corp !x w?\nInclude DIR/d/*\nMatch exec "touch DIR/ran"\n  Port 1\nHost a z\nHost q !q\n`,
    "d/1": "Host first y\n",
    "d/2": 'Host="second"\n',
  });
  assert.deepEqual(await site.tssh("--list-hosts"), { code: 0, stdout: "z\ny\nfirst\nsecond\na\n", stderr: "" });
  assert.equal(JSON.parse((await site.tssh("--list-hosts", "--json")).stdout).length, 5);
  assert.equal(existsSync(site.path("ran")), false);
});

test("--json gives resolved values, and where the alias is", async () => {
  const site = setUp({
    config: "Include DIR/more\nHost db\n  Tag prod\nMatch tagged prod\n  User ops\nHost *\n  Port 2200\n",
    more: "\nHost web\n  HostName %h.Example.com\n",
  });
  assert.deepEqual(JSON.parse((await site.tssh("--list-hosts", "--json")).stdout), [
    { alias: "web", hostname: "web.example.com", user: USER, port: 2200, tag: null, file: "DIR/more", line: 2 },
    { alias: "db", hostname: "db", user: "ops", port: 2200, tag: "prod", file: "DIR/config", line: 2 },
  ]);
});

test("an Include whose path depends on the host still gives that host its values", async () => {
  const site = setUp({ config: "Host web\n  Include DIR/%h.conf\n", "web.conf": "Port 81\n" });
  assert.equal(JSON.parse((await site.tssh("--list-hosts", "--json")).stdout)[0].port, 81);
});

test("an empty config lists nothing, and a large one everything", async () => {
  assert.deepEqual(await setUp("").tssh("--list-hosts", "--json"), { code: 0, stdout: "[]\n", stderr: "" });
  const hosts = JSON.parse((await setUp(manyHosts(5000)).tssh("--list-hosts", "--json")).stdout);
  assert.deepEqual([hosts.length, hosts.at(-1).hostname], [5000, "n4999.example"]);
});

test("a broken config is an error with its file and line", async () => {
  const { code, stdout, stderr } = await setUp("Host a\n  Prot 22\n").tssh("--list-hosts");
  assert.deepEqual([code, stdout], [255, ""]);
  assert.match(stderr, /DIR\/config line 2: Bad configuration option: prot/);
});

test("control characters in a name do not reach the terminal", async () => {
  const site = setUp("Host a\x1b]0;x\x07 b\u009b2J\n");
  for (const words of [[], ["--json"]]) {
    assert.doesNotMatch((await site.tssh("--list-hosts", ...words)).stdout, /[\x07\x1b\x9b]/);
  }
});

const site = setUp("");
property("the list agrees with the resolver", async (random) => {
  writeFileSync(site.path("inner"), randomConfig(random), { mode: 0o600 });
  writeFileSync(site.config, `${randomConfig(random)}Include ${site.path("inner")}\n${randomConfig(random)}`);
  const context = { env: {}, log: silentLogger() };
  for (const { alias, hostname, user, port, tag } of await listHosts(site.config, context)) {
    const { values } = await resolve({ destination: alias, configFile: site.config, offline: true }, context);
    assert.deepEqual([hostname, user, port, tag], [values.hostName, values.user, values.port, values.tag ?? null]);
  }
});
