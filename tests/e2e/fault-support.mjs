// Three replicas carry 10,000 events on 100 keys through the faults that a test gives, in a seeded order.
// HOOKSPAN_TEST_SEED picks other faults, and HOOKSPAN_TEST_EVENTS another count.

import assert from "node:assert/strict";
import { seededRandom, startSink, until } from "../harness/index.mjs";
import { owned, ownerOf, relays, startFleet, Traffic, untilSpread } from "./replica-support.mjs";

const EVENTS = Number(process.env.HOOKSPAN_TEST_EVENTS ?? 10_000);
const KEYS = 100;
const PIPELINES = ["a", "b", "c"];

/** Takes a pipeline's owner out of service while `harm` runs. */
const onOwner = (harm) =>
  async function ({ replicas, traffic, random }) {
    const pipeline = random.pick(PIPELINES);
    const owner = await ownerOf(replicas, pipeline);
    const others = (traffic.replicas = replicas.filter((replica) => replica !== owner));
    await harm(owner, () => ownerOf(others, pipeline));
    traffic.replicas = replicas;
  };

export const REPLICA_FAULTS = {
  "an owner is killed": onOwner((owner) => owner.restart()),
  "an owner is paused past its lease": onOwner(async (owner, takeover) => {
    owner.pause();
    await takeover();
    owner.resume();
  }),
};

export async function endure(t, seed, flags, faults) {
  const random = seededRandom(seed);
  const sink = await startSink(t);
  const replicas = await startFleet(t, 3, { bus: { flags }, sink, config: relays(PIPELINES) });
  const traffic = new Traffic(t, replicas, { sources: PIPELINES, keys: KEYS });
  const plan = random.shuffle(Object.entries(faults));
  const share = Math.floor(EVENTS / KEYS / (plan.length + 1));
  // A failed call sets its key aside, so that every fault finds events in the state store too.
  const flaky = seededRandom(`${seed} sink`);
  sink.reply = ({ json }) => (flaky.chance(0.01) ? 500 : traffic.receive(json));

  await traffic.send(EVENTS / KEYS - share * plan.length);
  await untilSpread(replicas, 1);
  await traffic.drained();
  assert.ok(traffic.repeats <= traffic.resent, `${traffic.repeats} repeats with no fault`);

  for (const [name, fault] of plan) {
    const { delivered, repeats, resent } = traffic;
    const moment = delivered + random.int(1, (share * KEYS) / 2);
    const strike = until(() => traffic.delivered >= moment, { what: `event ${moment}`, every: 5 });
    await Promise.all([traffic.send(share), strike.then(() => fault({ replicas, traffic, random }))]);
    await traffic.arrived();
    t.diagnostic(`${name}: ${traffic.repeats - repeats} repeats, ${traffic.resent - resent} requests sent again`);
  }

  await traffic.drained();
  assert.equal(traffic.delivered, EVENTS);
  assert.deepEqual(await replicas[0].deadLetters(), []);
  await until(async () => (await Promise.all(replicas.map(owned))).flat().length === PIPELINES.length, "one owner for each pipeline");
  t.diagnostic(`seed ${random.seed}: ${traffic.repeats} repeats in ${EVENTS} events`);
}
