import assert from "node:assert/strict";
import { test } from "node:test";
import { SshError } from "../../src/base/errors.ts";
import { Reader } from "../../src/wire/reader.ts";
import { Writer } from "../../src/wire/writer.ts";
import { property } from "../support/property.js";

const MAKERS = {
  byte: (random) => random.int(0, 255),
  boolean: (random) => random.chance(),
  uint32: (random) => random.int(0, 2 ** 32 - 1),
  uint64: (random) => random.bytes(8).readBigUInt64BE(),
  string: (random) => random.bytes(random.int(0, 300)),
  nameList: (random) => random.list(random.int(0, 4), () => `a${random.text("bc-@.", 8)}`),
  mpint: (random) => Buffer.concat([Buffer.of(random.int(1, 255)), random.bytes(random.int(0, 40))]),
};

function message(random) {
  const types = random.list(random.int(1, 8), () => random.pick(Object.keys(MAKERS)));
  const values = types.map((type) => MAKERS[type](random));
  return { types, values, bytes: types.reduce((writer, type, at) => writer[type](values[at]), new Writer()).finish() };
}

test("numbers are written as RFC 4251 has them", () => {
  const written = (hex) => new Writer().mpint(Buffer.from(hex, "hex")).finish().toString("hex");
  assert.equal(written("00"), "00000000");
  assert.equal(written("80"), "000000020080");
  assert.equal(written("00007f01"), "000000027f01");
  assert.throws(() => new Reader(Buffer.from("00000002edcc", "hex")).mpint(), /negative/);
});

test("text with a NUL in it is refused", () => {
  assert.throws(() => new Reader(new Writer().string("a\0b").finish()).text(), /NUL/);
});

property("what is written is read back", (random) => {
  const { types, values, bytes } = message(random);
  const reader = new Reader(bytes);
  assert.deepEqual(
    types.map((type) => reader[type]()),
    values,
  );
  assert.equal(reader.remaining, 0);
});

property("a damaged message is read within its bounds, or refused", (random) => {
  const { types, bytes } = message(random);
  const reader = new Reader(random.mutate(bytes));
  try {
    for (const type of types) reader[type]();
  } catch (error) {
    assert.ok(error instanceof SshError, error.stack);
  }
  assert.ok(reader.remaining >= 0);
});
