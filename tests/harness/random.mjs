// Repeatable randomness. HOOKSPAN_TEST_SEED replaces every test's own seed.

import { createHash } from "node:crypto";

/** `{ seed, next(), int(low, high), chance(p), pick(list), shuffle(list) }`; `high` is included. */
export function seededRandom(defaultSeed) {
  const seed = process.env.HOOKSPAN_TEST_SEED ?? String(defaultSeed);
  let drawn = 0;
  const next = () => createHash("sha256").update(`${seed}/${drawn++}`).digest().readUInt32BE() / 2 ** 32;
  const int = (low, high) => low + Math.floor(next() * (high - low + 1));
  return {
    seed,
    next,
    int,
    chance: (probability) => next() < probability,
    pick: (list) => list[int(0, list.length - 1)],
    shuffle: (list) => list.map((item) => [next(), item]).sort(([a], [b]) => a - b).map(([, item]) => item),
  };
}
