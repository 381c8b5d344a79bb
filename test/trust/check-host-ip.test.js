import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { ADDRESS, NAMESPACES, startIsolatedSshd } from "./network.js";
import { accepted, lines, newKeyLine, refused, withoutComment } from "./support.js";

describe("CheckHostIP", NAMESPACES, () => {
  let server, key, second;
  const other = newKeyLine();
  before(async () => {
    server = await startIsolatedSshd({ hostKeyTypes: ["ed25519", "ecdsa"] });
    [key, second] = server.hostKeys.map(withoutComment);
  });
  after(() => server.stop());
  const checking = (known, mode, ...options) => ({
    known,
    options: [...options, "CheckHostIP=yes", `StrictHostKeyChecking=${mode}`],
    wrapper: server.wrapper,
  });

  test("a new host is recorded with its address", async () => {
    assert.equal((await accepted(server, checking("", "accept-new"))).known, lines(`host.test,${ADDRESS} ${key}`));
    assert.match((await accepted(server, checking("", "no", "HashKnownHosts=yes"))).known, /^(\|1\|.*\n){2}$/);
  });

  test("a known host's new address is recorded, even under strict checking", async () => {
    const { known, stderr } = await accepted(server, checking(lines(`host.test ${key}`), "yes"));
    assert.equal(known, lines(`host.test ${key}`, `${ADDRESS} ${key}`));
    assert.match(stderr, /Permanently added the ED25519 host key for IP address '192.0.2.1'/);
  });

  test("an address with another key is refused, asked about or warned of, as strictness says", async () => {
    const known = lines(`host.test ${key}`, `${ADDRESS} ${other}`);
    const warning = /differs from the key for the IP address '192.0.2.1'\s+Offending key for IP in .*:2/;
    for (const mode of ["yes", "accept-new"]) await refused(server, checking(known, mode), warning);
    await refused(server, { ...checking(known, "ask"), answers: ["no"] });
    assert.match((await accepted(server, { ...checking(known, "ask"), answers: ["yes"] })).prompts[0], warning);
    assert.match((await accepted(server, checking(known, "no"))).stderr, warning);
    assert.equal((await accepted(server, checking(known, "yes", "CheckHostIP=no"))).stderr, "");
  });

  test("an entry with no port is held against the address with no port", async () => {
    const onPort = (addressKey) => checking(lines(`host.test ${key}`, `${ADDRESS} ${addressKey}`), "yes", "Port=2222");
    await accepted(server, onPort(key));
    await refused(server, onPort(other), /differs from the key for the IP address/);
  });

  test("a key that its address contradicts is not recorded for a new name", async () => {
    await refused(server, { ...checking(lines(`${ADDRESS} ${other}`), "accept-new"), unlikeSsh: true });
  });

  test("a changed key at an address that is known by it suggests DNS spoofing", async () => {
    await refused(server, checking(lines(`host.test ${other}`, `${ADDRESS} ${key}`), "ask"), /DNS SPOOFING/);
    const { stderr } = await refused(server, checking(lines(`host.test,${ADDRESS} ${other}`), "ask"));
    assert.doesNotMatch(stderr, /DNS SPOOFING/);
  });

  test("UpdateHostKeys learns keys for both the name and the address", async () => {
    const entry = (each) => `host.test,${ADDRESS} ${each}`;
    const { known } = await accepted(server, checking(lines(entry(other), entry(key)), "yes", "UpdateHostKeys=yes"));
    assert.equal(known, lines(entry(key), entry(second)));
  });

  test("NoHostAuthenticationForLocalhost does nothing for another address", async () => {
    await refused(server, checking("", "yes", "NoHostAuthenticationForLocalhost=yes"));
  });
});
