// An edit loses no event and repeats none. What waits is judged again by the pipeline as it is now.

import assert from "node:assert/strict";
import { until } from "../harness/index.mjs";
import { byKey, configOf, numbers, pipeline, range, setUp } from "./delivery/support.mjs";
import { WITH_IDS, ascending, digesting, digests, onEachStore, repeatsIn, together, underLoad, untilAccepted, untilWaiting } from "./rules-support.mjs";

const COLLECTING = digesting({ every: "1h" });
const DEBOUNCING = pipeline({ debounce: "1h" });

/** Short enough to wait for, and longer than a test takes to send its few events. */
const SOON = "4s";

/** Lets `events` wait in the pipeline `before`, makes it `after`, and waits until they have ended. */
async function edited(t, bus, before, events, after, options) {
  const rig = await setUp(t, bus, { p: before }, options);
  await rig.send(...events);
  await untilWaiting(rig.bridge, events.length);
  await rig.edit({ p: after });
  await rig.backlog(0);
  return rig;
}

together("edits", () => {
  onEachStore((test) => {
    test("a digest is oldest first, also with events that were moved in", async (t, bus) => {
      const digest = digesting({ every: "1h", max: 6 });
      const { sink, bridge, send, edit } = await setUp(t, bus, { p: digest });
      await send(...[0, 1, 2].map((n) => ({ n })));
      await untilWaiting(bridge, 3);
      await edit({ q: digest });
      await send(...[3, 4, 5].map((n) => ({ n })));
      await untilWaiting(bridge, 3, "q");
      await bridge.cli(["backlog", "move", "p", "q"], { check: true });
      assert.deepEqual(digests(await sink.received(1)), [range(6)]);
    });

    test("a digest that becomes a debounce runs the newest event of every key", async (t, bus) => {
      const events = [{ key: "k1", n: 0 }, ...range(21).slice(1).map((n) => ({ key: `k${n}`, n }))];
      const { sink, ended } = await edited(t, bus, COLLECTING, events, pipeline({ debounce: SOON }));
      assert.deepEqual(ascending(numbers(sink.requests)), range(21).slice(1));
      await ended("merged", 1);
    });

    test("a debounce merges only events that share a key under the new order_by", async (t, bus) => {
      const events = ["a", "b", "a"].map((tenant, n) => ({ key: "k", tenant, n }));
      const { sink } = await edited(t, bus, DEBOUNCING, events, pipeline({ debounce: SOON, order_by: "{{data.tenant}}" }));
      assert.deepEqual(ascending(numbers(sink.requests)), [1, 2]);
    });

    test("a new `by` splits the digest that is collecting", async (t, bus) => {
      const events = ["a", "a", "b"].map((tenant, n) => ({ tenant, n }));
      const { sink } = await edited(t, bus, COLLECTING, events, digesting({ every: SOON, by: "{{data.tenant}}" }));
      assert.deepEqual(digests(sink.requests).sort(), [[0, 1], [2]]);
    });

    for (const [name, filter] of Object.entries({ when: "data.n != 1", types: ["kept"] })) {
      test(`a new \`${name}\` filters the digest that is collecting`, async (t, bus) => {
        const events = ["kept", "excluded", "kept"].map((type, n) => ({ type, n }));
        const after = digesting({ every: SOON }, { [name]: filter });
        const { sink, ended } = await edited(t, bus, COLLECTING, events, after, { event: { type: "{{data.type}}" } });
        assert.deepEqual(digests(sink.requests), [[0, 2]]);
        await ended("filtered", 1);
      });
    }

    test("a debounce whose newest event a new `when` excludes runs the one before", async (t, bus) => {
      const events = range(3).map((n) => ({ key: "k", n }));
      const { sink } = await edited(t, bus, DEBOUNCING, events, pipeline({ debounce: SOON, when: "data.n != 2" }));
      assert.deepEqual(numbers(sink.requests), [1]);
    });

    test("a debounce runs its newest event, though an older one is moved in behind it", async (t, bus) => {
      const { sink, bridge, send, edit, json, backlog } = await setUp(t, bus, { p: DEBOUNCING });
      await send({ key: "k", n: 0 });
      await untilWaiting(bridge, 1);
      await edit({ renamed: DEBOUNCING });
      await send({ key: "k", n: 1 });
      await untilWaiting(bridge, 1, "renamed");
      assert.equal((await json("backlog", "move", "p", "renamed")).events, 1);
      await edit({ renamed: pipeline({ debounce: "10s" }) });
      await untilAccepted(sink, 1);
      await backlog(0, "renamed");
      // On a slow machine the two may be so far apart that each is a burst of its own.
      assert.deepEqual(numbers(sink.requests).filter((n) => n !== 0), [1]);
    });

    test("a webhook to a source that is being renamed gets 404, or runs", async (t, bus) => {
      const { sink, bridge, backlog } = await setUp(t, bus, { p: pipeline() });
      const { connections, sources } = configOf(sink, {});
      const accepted = [];
      let sent = 0;
      for (const [from, to] of [["in", "second"], ["second", "third"], ["third", "fourth"]]) {
        await until(async () => (await bridge.post(from, { n: -1 })).status === 200, `the source ${from}`);
        bridge.configure({ connections, sources: { [to]: sources.in }, pipelines: { p: pipeline({ from: to }) } });
        let isGone = false;
        async function post() {
          const n = sent++;
          const { status } = await bridge.post(from, { n });
          assert.ok([200, 404].includes(status), `a sender got ${status}`);
          if (status === 200) accepted.push(n);
          else isGone = true;
        }
        await underLoad(8, post, () => until(() => isGone, `the source ${from} to go`));
      }
      const ran = () => numbers(sink.requests).filter((n) => n >= 0);
      await until(() => ran().length >= accepted.length, () => `${accepted.length - ran().length} events that got 200`);
      await backlog(0);
      assert.deepEqual(ascending(ran()), ascending(accepted));
    });

    test("a rename under load, and then a move, run each event once", async (t, bus) => {
      const { sink, send, edit, json, backlog } = await setUp(t, bus, { a: pipeline() }, WITH_IDS);
      let sent = 0;
      for (const [from, to] of ["ab", "bc"]) {
        await underLoad(8, (index) => send({ key: `k${index}`, n: sent++ }), () => edit({ [to]: pipeline() }));
        await json("backlog", "move", from, to);
        await until(() => new Set(numbers(sink.requests)).size === sent, `all ${sent} events`);
        await backlog(0, to);
      }
      assert.equal(repeatsIn(numbers(sink.requests)), 0, "repeats");
    });

    test("an id that was seen before a rename is still known after it", async (t, bus) => {
      const { sink, send, edit, json, ended } = await setUp(t, bus, { p: pipeline() }, WITH_IDS);
      await send({ key: "k", n: 0 });
      await ended("delivered", 1);
      await edit({ renamed: pipeline() });
      await json("backlog", "move", "p", "renamed");
      await send({ key: "k", n: 0 }, { key: "k", n: 1 });
      await sink.received(1, (request) => request.json.n === 1);
      assert.deepEqual(byKey(sink.requests), { k: [0, 1] });
    });
  });
});
