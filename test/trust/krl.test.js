import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { SshError } from "../../src/base/errors.js";
import { krlRevokes } from "../../src/keys/krl.js";
import { parsePublicKeyLine } from "../../src/keys/public-key.js";
import { Writer } from "../../src/wire/writer.js";
import { property } from "../support/property.js";
import { scratch } from "../support/run.js";
import { makeKey } from "../support/sshd.js";
import { certify, fileWith, keygen, lines } from "./support.js";

const dir = scratch();
const [ca, otherCa, host] = ["ca", "other-ca", "host"].map((name) => join(dir, name));
const [caLine, , hostLine] = await Promise.all([ca, otherCa, host].map((path) => makeKey(path)));
const plain = parsePublicKeyLine(hostLine).key;
const certified = parsePublicKeyLine(await certify(ca, host, "-h", "-z", "7")).key;
const withSerial = (serial) => ({ ...certified, certificate: { ...certified.certificate, serial: BigInt(serial) } });

async function makeKrl(authority, ...specification) {
  const path = join(scratch(), "krl");
  await keygen("-k", "-f", path, "-s", (authority && `${authority}.pub`) || "none", fileWith(lines(...specification)));
  return readFileSync(path);
}

for (const form of ["key", "sha1", "sha256"]) {
  test(`a key listed by ${form} is revoked, with its certificates and those that it signed`, async () => {
    const [ofHost, ofCa] = await Promise.all([hostLine, caLine].map((line) => makeKrl(ca, `${form}: ${line}`)));
    const verdicts = [ofHost, ofCa].flatMap((krl) => [krlRevokes(krl, plain), krlRevokes(krl, certified)]);
    assert.deepEqual(verdicts, [true, true, false, true]);
  });
}

for (const entry of ["serial: 7", "id: identity"]) {
  test(`"${entry}" revokes a certificate of that authority, or of any`, async () => {
    const krls = await Promise.all([ca, otherCa, undefined].map((authority) => makeKrl(authority, entry)));
    assert.deepEqual(
      krls.map((krl) => krlRevokes(krl, certified)),
      [true, false, true],
    );
    assert.equal(krlRevokes(krls[2], plain), false);
  });
}

test("an unknown extension is passed over unless it is critical", async () => {
  const krl = await makeKrl(ca, "serial: 7");
  const extended = (critical) => {
    const extension = new Writer().string("new@example.com").boolean(critical).string("").finish();
    return new Writer().raw(krl).byte(255).string(extension).finish();
  };
  assert.equal(krlRevokes(extended(false), certified), true);
  assert.throws(() => krlRevokes(extended(true), plain), /critical extension "new@example.com"/);
});

property(
  "serial numbers are revoked exactly as listed, whether ssh-keygen packs them as lists, ranges or bitmaps",
  async (random) => {
    const spread = random.pick([60, 600, 6000]);
    const ranges = random.list(random.int(1, 30), () => {
      const first = random.int(1, spread);
      return [first, first + random.pick([0, 0, 0, 2, 300])];
    });
    const krl = await makeKrl(
      ca,
      ...ranges.map(([first, last]) => `serial: ${first}${last > first ? `-${last}` : ""}`),
    );
    for (const serial of [0, ...ranges.flat().flatMap((edge) => [edge - 1, edge, edge + 1])]) {
      const listed = ranges.some(([first, last]) => first <= serial && serial <= last);
      assert.equal(krlRevokes(krl, withSerial(serial)), listed, `serial ${serial}`);
    }
  },
  { runs: 25 },
);

const mixed = await makeKrl(ca, "serial: 1-900", "serial: 5000", "id: x", `key: ${caLine}`, `sha256: ${hostLine}`);
property("a damaged list gives a verdict or a clear error", (random) => {
  try {
    assert.equal(typeof krlRevokes(random.mutate(mixed), certified), "boolean");
  } catch (error) {
    assert.ok(error instanceof SshError, error);
  }
});
