// Seeded property tests. PROPERTY_SEED and PROPERTY_SCALE make a run another one, or a longer one.
import { test } from "node:test";

const SEED = Number(process.env.PROPERTY_SEED ?? 1);
const SCALE = Number(process.env.PROPERTY_SCALE ?? 1);

/** A repeatable source of test data (a 32-bit xorshift). */
export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  const next = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
  const random = {
    /** From `low` to `high`, both included. */
    int: (low, high) => low + Math.floor(next() * (high - low + 1)),
    chance: (probability = 0.5) => next() < probability,
    pick: (items) => items[random.int(0, items.length - 1)],
    list: (length, make) => Array.from({ length }, (_, index) => make(index)),
    bytes: (length) => Buffer.from(random.list(length, () => random.int(0, 255))),
    /** Up to `maxLength` pieces of `alphabet`, a string or a list of strings. */
    text: (alphabet, maxLength) => random.list(random.int(0, maxLength), () => random.pick(alphabet)).join(""),
    /** A damaged copy: bytes flipped, cut, added, or replaced by an extreme length. */
    mutate(original) {
      let bytes = Buffer.from(original);
      for (let edits = random.int(1, 3); edits > 0; edits--) {
        const at = random.int(0, Math.max(0, bytes.length - 1));
        const [insert, drop] = random.pick([
          [Buffer.of(bytes[at] ^ (1 << random.int(0, 7))), 1],
          [Buffer.alloc(0), random.pick([1, 4, bytes.length])],
          [random.bytes(random.int(1, 8)), 0],
          [Buffer.from(random.pick(["00000000", "7fffffff", "80000000", "ffffffff"]), "hex"), 4],
        ]);
        bytes = Buffer.concat([bytes.subarray(0, at), insert, bytes.subarray(at + drop)]);
      }
      return bytes;
    },
  };
  return random;
}

/** A test that calls `check(random)` many times. A failure names the seed that repeats it at once. */
export function property(name, check, { runs = 300, ...options } = {}) {
  test(`property: ${name}`, options, async () => {
    for (let seed = SEED; seed < SEED + runs * SCALE; seed++) {
      try {
        await check(seeded(seed));
      } catch (cause) {
        throw new Error(`Fails with PROPERTY_SEED=${seed}: ${cause.message}`, { cause });
      }
    }
  });
}
