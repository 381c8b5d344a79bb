// How the values in `options` become lines of ssh_config.
import assert from "node:assert/strict";
import { test } from "node:test";
import { resolveConfig } from "tssh";
import { resolveRequest } from "../../src/library/config.ts";

test("values that ssh_config's quoting already suits keep their meaning", async () => {
  const settingsFor = async (options) => (await resolveConfig("a", { configFile: "none", options })).options;
  for (const IdentityFile of ['"/my keys/id"', "/my\\ keys/id", "'/my keys/id'", "/my keys/id"]) {
    assert.deepEqual((await settingsFor({ IdentityFile })).identityfile, ["/my keys/id"]);
  }
  const linesFor = (options) => resolveRequest("a", { options }).options;
  for (const files of ["/a /b", "~/a ./b", "one two", '"/a b" /c', "/dev/null other", "none"]) {
    assert.deepEqual(linesFor({ UserKnownHostsFile: files }), [`UserKnownHostsFile=${files}`]);
  }
  const { setenv, ciphers } = await settingsFor({
    SetEnv: ["A=1 B=2", "C=x y"],
    Ciphers: ["aes128-ctr", "aes256-ctr"],
  });
  assert.deepEqual([setenv, ciphers], [["A=1", "B=2", "C=x y"], ["aes128-ctr,aes256-ctr"]]);
});
