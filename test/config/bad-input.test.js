import assert from "node:assert/strict";
import { truncateSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { TSSH, shell, tssh } from "../support/run.js";
import { configWith, folderWith, settingsIn } from "./support.js";

const print = (config, host = "a") => tssh(["-G", "-F", config, host]);

async function refusal(config) {
  const { code, stdout, stderr } = await print(config);
  assert.deepEqual([code, stdout], [255, ""]);
  assert.doesNotMatch(stderr, /^\s+at /m);
  return stderr.replaceAll(config, "FILE").replaceAll("\r\n", "\n");
}

test("each bad line is reported with its file, line and cause, and a typo with the nearest keyword", async () => {
  const config = configWith("Host a\n  HostNmae x\n  Port 99999\n  User 'bob\n  Prot 2\n  Zzzzzz 1\n  Tag\n");
  assert.equal(
    await refusal(config),
    `FILE: line 2: Bad configuration option: hostnmae (did you mean HostName?)
FILE line 3: Bad port '99999'.
FILE line 4: invalid quotes
FILE: line 5: Bad configuration option: prot (did you mean Port?)
FILE: line 6: Bad configuration option: zzzzzz
FILE line 7: no argument after keyword "tag"
FILE: terminating, 6 bad configuration options
`,
  );
});

test("an error in an included file names that file", async () => {
  const folder = folderWith({ config: "Include @DIR@/inner", inner: "\nCompression maybe" });
  assert.match(await refusal(join(folder, "config")), /\/inner line 2: unsupported option "maybe". It takes yes, no/);
});

test("a bad token or variable is traced to its line", async () => {
  assert.match(await refusal(configWith("\nControlPath /%z")), /^FILE line 2: ControlPath: unknown key %z/);
  assert.match(await refusal(configWith("\nUser ${NOPE}")), /^FILE line 2: User: env var \${NOPE} has no value/);
  assert.match(await refusal(configWith("\nMatch exec %z")), /^FILE line 2: unknown key %z/);
});

test("a missing -F file is an error", async () => {
  assert.equal(await refusal("/nonexistent/x"), "Can't open user config file FILE: No such file or directory\n");
});

test("control characters in a bad line do not reach the terminal", async () => {
  assert.match(await refusal(configWith("\x1b[2Jx 1")), /option: \\033\[2jx/);
});

const CLEAN = 'Host a\n  # café\n  User "bob é"\n  ProxyCommand nc %h %p\n  Port 2\n';
const UNTIDY = {
  "CRLF line ends": CLEAN.replaceAll("\n", "\r\n"),
  "a byte-order mark": `\ufeff${CLEAN}`,
  "UTF-16 and CRLF": Buffer.from(`\ufeff${CLEAN.replaceAll("\n", "\r\n")}`, "utf16le"),
  "big-endian UTF-16": Buffer.from(`\ufeff${CLEAN}`, "utf16le").swap16(),
  "UTF-16 with no mark": Buffer.from(CLEAN, "utf16le"),
  "a Latin-1 comment": Buffer.concat([Buffer.from("# café\n", "latin1"), Buffer.from(CLEAN)]),
  "no last line end": CLEAN.trimEnd(),
};
for (const [name, content] of Object.entries(UNTIDY)) {
  test(`a config saved with ${name} reads like the clean one`, async () => {
    const { user, proxycommand, port } = settingsIn((await print(configWith(content))).stdout);
    assert.deepEqual([user, proxycommand, port], ["bob é", "nc %h %p", "2"]);
  });
}

test("a config from a pipe serves the final pass too", async () => {
  const { stdout } = await shell(`${TSSH} -G -F <(printf 'Match final\\nPort 2\\n') a`);
  assert.equal(settingsIn(stdout).port, "2");
});

test("the last of 20,000 Host blocks is found", async () => {
  const blocks = Array.from({ length: 20_000 }, (_, at) => `Host h${at}\n  HostName n${at}\n  Port ${at + 1}\n`);
  const { hostname, port } = settingsIn((await print(configWith(blocks.join("")), "h19999")).stdout);
  assert.deepEqual([hostname, port], ["n19999", "20000"]);
});

test("20,000 lines that all apply, and add to one list, are all kept", async () => {
  const lines = Array.from({ length: 10_000 }, (_, at) => `SendEnv V${at}\nLocalForward ${at + 1} h:1\n`);
  const { sendenv, localforward } = settingsIn((await print(configWith(lines.join("")))).stdout);
  assert.deepEqual([sendenv.split("\n").length, localforward.split("\n").length], [10_000, 10_000]);
});

test("patterns and lines built to backtrack still end", async () => {
  const pattern = `${"*a".repeat(60)}b`;
  const name = "a".repeat(200);
  const lines = [`Host ${pattern}`, "Port 1", `Match host ${pattern}`, "Port 2", `Include @DIR@/${pattern}`];
  const folder = folderWith({ config: [...lines, `Tag${" ".repeat(1e6)}x${" ".repeat(1e6)}`].join("\n"), [name]: "" });
  assert.equal(settingsIn((await print(join(folder, "config"), name)).stdout).port, "22");
});

test("a file over the size limit is refused, and so is one with no end", async () => {
  const config = configWith("");
  truncateSync(config, 64 * 2 ** 20 + 1);
  for (const file of [config, "/dev/zero"]) assert.equal(await refusal(file), "FILE: the file is larger than 64 MiB\n");
});
