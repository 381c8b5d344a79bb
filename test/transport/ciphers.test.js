// The contract with ssh2: its native module and its Poly1305 are where we expect them, and agree with its own framing.
import assert from "node:assert/strict";
import { PassThrough } from "node:stream";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import ssh2 from "ssh2/lib/protocol/crypto.js";
import { silentLogger } from "../../src/base/logger.ts";
import { nativeGcm, portableGcm } from "../../src/transport/ciphers/aes-gcm.ts";
import { nativeChacha, portableChacha } from "../../src/transport/ciphers/chacha20-poly1305.ts";
import { cipherWithMac } from "../../src/transport/ciphers/cipher-with-mac.ts";
import { loadNativeCiphers, loadPoly1305 } from "../../src/transport/ciphers/ssh2.ts";
import { CIPHERS, MACS } from "../../src/transport/ciphers/table.ts";
import { PacketReader, PacketWriter } from "../../src/transport/packets.ts";
import { property, seeded } from "../support/property.js";

await ssh2.init;
const native = loadNativeCiphers();
const SUITES = [
  ["portable", "aes128-gcm@openssh.com", portableGcm],
  ["portable", "aes256-gcm@openssh.com", portableGcm],
  ["portable", "chacha20-poly1305@openssh.com", portableChacha(await loadPoly1305())],
  ["hmac-sha2-256", "aes128-ctr", cipherWithMac],
  ["hmac-sha2-512-etm@openssh.com", "aes256-ctr", cipherWithMac],
  ["hmac-sha1-96", "aes192-cbc", cipherWithMac],
  ["hmac-sha1-etm@openssh.com", "3des-cbc", cipherWithMac],
];
if (native) {
  SUITES.push(["native", "aes128-gcm@openssh.com", nativeGcm(native)]);
  SUITES.push(["native", "chacha20-poly1305@openssh.com", nativeChacha(native)]);
}

function keyingFor([macName, cipherName], random) {
  const [cipher, mac] = [CIPHERS.get(cipherName), MACS.get(macName)];
  const [key, iv] = [random.bytes(cipher.keyLength), random.bytes(cipher.ivLength)];
  return { cipher, key, iv, mac: mac && { ...mac, key: random.bytes(mac.keyLength) } };
}

async function sealAll(mode, keying, payloads) {
  const stream = new PassThrough({ highWaterMark: 2 ** 24 });
  const writer = new PacketWriter(stream, () => {});
  writer.use(mode.sealer(keying));
  for (const payload of payloads) writer.write(payload.subarray(0, 1), payload.subarray(1));
  await nextTurn();
  return stream.read(stream.readableLength);
}

/** Feeds the bytes in pieces, adding to `payloads` as they come. */
function openAll(mode, keying, bytes, pieceLength, payloads = []) {
  const reader = new PacketReader("peer", silentLogger());
  reader.use(mode.opener(keying));
  for (let at = 0; at < bytes.length;) {
    reader.push(Buffer.from(bytes.subarray(at, (at += pieceLength()))));
    for (let payload; (payload = reader.next());) payloads.push(payload);
  }
  return payloads;
}

test("the native ciphers are found whenever ssh2 itself finds them", () => {
  assert.equal(native !== undefined, ssh2.bindingAvailable);
});

for (const suite of SUITES) {
  const [variant, name, mode] = suite;

  test(`ssh2 reads what ${name} (${variant}) writes`, async () => {
    const random = seeded(1);
    const keying = keyingFor(suite, random);
    const payloads = [1, 2, 11, 16, 300, 32777].map(random.bytes);
    const bytes = await sealAll(mode, keying, payloads);
    const opened = [];
    const inbound = {
      ...{ seqno: 0, onPayload: (payload) => void opened.push(Buffer.from(payload)) },
      ...{ decipherInfo: ssh2.CIPHER_INFO[name], decipherKey: keying.key, decipherIV: keying.iv },
      ...{ macInfo: ssh2.MAC_INFO[variant], macKey: keying.mac?.key },
    };
    ssh2.createDecipher({ inbound }).decrypt(bytes, 0, bytes.length);
    assert.deepEqual(opened, payloads);
  });

  test(`${name} (${variant}) carries a packet of nearly 256 KiB`, async () => {
    const keying = keyingFor(suite, seeded(2));
    const payloads = [Buffer.alloc(262_000, 7), Buffer.of(1)];
    assert.deepEqual(
      openAll(mode, keying, await sealAll(mode, keying, payloads), () => 65536),
      payloads,
    );
  });
}

async function randomTraffic(random) {
  const suite = random.pick(SUITES);
  const keying = keyingFor(suite, random);
  const payloads = random.list(random.int(1, 6), () => random.bytes(random.int(1, random.pick([20, 9000]))));
  return { mode: suite[2], keying, payloads, bytes: await sealAll(suite[2], keying, payloads) };
}

property("packets come through whole however the stream is cut up", async (random) => {
  const { mode, keying, payloads, bytes } = await randomTraffic(random);
  const longest = random.pick([3, 40, 20_000]);
  assert.deepEqual(
    openAll(mode, keying, bytes, () => random.int(1, longest)),
    payloads,
  );
});

property("a damaged stream never yields a payload that was not sent", async (random) => {
  const { mode, keying, payloads, bytes } = await randomTraffic(random);
  const opened = [];
  try {
    openAll(mode, keying, random.mutate(bytes), () => random.int(1, 5000), opened);
  } catch (error) {
    assert.equal(error.code, "EPROTOCOL", error.stack);
  }
  assert.deepEqual(opened, payloads.slice(0, opened.length));
});

test("with CBC, a bad length and a bad MAC fail after the same number of bytes", async () => {
  const suite = ["hmac-sha1", "aes128-cbc", cipherWithMac];
  const keying = keyingFor(suite, seeded(3));
  const good = await sealAll(cipherWithMac, keying, [Buffer.alloc(100, 1)]);
  const failure = (damagedAt) => {
    const bytes = Buffer.concat([good, Buffer.alloc(300_000)]);
    bytes[damagedAt] ^= 1;
    let fed = 0;
    try {
      openAll(cipherWithMac, keying, bytes, () => ((fed += 4), 4));
    } catch (error) {
      return { fed, message: error.message };
    }
  };
  const [length, mac] = [failure(0), failure(50)];
  assert.match(length.message, /^Bad packet length/);
  assert.match(mac.message, /^Corrupted MAC/);
  assert.equal(length.fed, mac.fed);
});
