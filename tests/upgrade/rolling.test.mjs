// Replicas of two releases share a broker and a state store. HOOKSPAN_EARLIER_BIN is the older binary.

import assert from "node:assert/strict";
import { findProgram, forEachBus, seededRandom, startSink, until } from "../harness/index.mjs";
import { relays, startReplica, Traffic, untilSpread } from "../e2e/replica-support.mjs";

const EARLIER = findProgram(process.env.HOOKSPAN_EARLIER_BIN ?? "hookspan-earlier", "use tests/upgrade/run");
const NAMES = ["a", "b"];

/** Each source has two pipelines, and no event is wanted by both. */
function configByType() {
  const { connections, sources, pipelines } = relays(NAMES);
  for (const source of Object.values(sources)) source.event.type = "{{#if (eq data.key 0)}}rare{{else}}common{{/if}}";
  const rare = { ...pipelines.a, types: ["rare"] };
  const none = { ...pipelines.b, types: ["never.*"] };
  for (const pipeline of Object.values(pipelines)) pipeline.types = ["comm*"];
  return { connections, sources, pipelines: { ...pipelines, rare, none } };
}

forEachBus(
  (test) => {
    test("two replicas roll forward and back under traffic, and every event arrives in order", async (t, bus) => {
      const sink = await startSink(t);
      const start = (name, release) => startReplica(t, name, { bus, sink, config: configByType(), release });
      const traffic = new Traffic(t, [await start("old-1", EARLIER), await start("old-2", EARLIER)], { sources: NAMES, keys: 20 });
      // Failed calls leave events in the state store, for the other release to take over.
      const flaky = seededRandom(1);
      let failing = [];
      sink.reply = ({ json }) => (failing.includes(json.key) || flaky.chance(0.03) ? 500 : traffic.receive(json));

      async function replaceOldest(name, release, end) {
        const [oldest, other] = traffic.replicas;
        failing = [2, 3];
        await until(async () => (await other.admin("/api/waiting")).json.total >= 10, "events to wait");
        traffic.replicas = [other];
        await oldest[end]();
        traffic.replicas = [other, await start(name, release)];
        await untilSpread(traffic.replicas, 2);
        failing = [];
        const goal = traffic.delivered + 500;
        await until(() => traffic.delivered >= goal, `deliveries with ${other.name} and ${name}`);
      }

      await traffic.during(async () => {
        await untilSpread(traffic.replicas, 2);
        await replaceOldest("new-1", undefined, "stop");
        await replaceOldest("new-2", undefined, "kill");
        await replaceOldest("old-3", EARLIER, "kill");
        await replaceOldest("old-4", EARLIER, "stop");
      }, 200);
      await traffic.drained();
      assert.equal(traffic.delivered, traffic.sent);
      assert.deepEqual(await traffic.replicas[1].deadLetters(), []);
      t.diagnostic(`${traffic.repeats} repeats in ${traffic.sent} events`);
    });
  },
  { replicas: true },
);
