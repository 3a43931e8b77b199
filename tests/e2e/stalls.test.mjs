// Events that are due get their attempt, and a stall that cannot be helped is reported.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { busNamed, startNats, startProxy, startSink, until } from "../harness/index.mjs";
import { byKey, call, configOf, numbers, pipeline, range, setUp } from "./delivery/support.mjs";
import { ownerOf, relays, startReplica } from "./replica-support.mjs";
import { WITH_IDS, ascending, digesting, digests, heldReply, onEachStore, retryNow, together, underLoad, untilAccepted, untilWaiting } from "./rules-support.mjs";

const restFor = (status, seconds) => ({ status, headers: { "retry-after": String(seconds) } });
const A_DAY = 86_400;

together("stalls", () => {
  test("a pipeline that tries no due event for a minute says what it waits for, and one with nothing due does not", async (t) => {
    const pipelines = {
      p: pipeline({ concurrency: 1 }),
      backing_off: pipeline({ retry: { delay: "1h", max_delay: "1h" }, steps: [call("failing")] }),
      resting: pipeline({ steps: [call("resting")] }),
      limited: pipeline({ steps: [call("limited", { connection: "limited" })] }),
      debouncing: pipeline({ debounce: "1h" }),
      collecting: digesting({ every: "1h" }),
      idle: pipeline({ types: ["none"] }),
    };
    const { reply: held, release } = heldReply();
    const reply = ({ path }) => ({ "/a": held, "/failing": 500, "/resting": restFor(503, A_DAY) })[path];
    const connections = { limited: { type: "http", url: (await startSink(t)).url, rate_limit: "1/h" } };
    const { bridge, send, ended } = await setUp(t, undefined, pipelines, { reply, connections, connection: { timeout: "10m" } });
    const stalls = async () => (await bridge.admin("/api/status")).json.pipelines.filter(({ stalled }) => stalled !== null);
    const began = performance.now();
    await send({ key: "a" }, { key: "b" });
    assert.equal(await bridge.metric("hookspan_pipeline_stalled", { pipeline: "p" }), 0);

    await until(() => bridge.metric("hookspan_pipeline_stalled", { pipeline: "p" }), { what: "the stall", timeout: 120_000, every: 1000 });
    assert.ok(performance.now() - began > 59_000, "it was reported before a minute had passed");
    await bridge.logged(/WARN.*is stalled.*a free slot/);
    const [stall, ...others] = await stalls();
    assert.deepEqual([stall.name, others], ["p", []]);
    assert.match(stall.stalled, /^a free slot/);
    assert.equal(await bridge.metric("hookspan_pipeline_stalled"), 1);

    release();
    await ended("delivered", 2);
    await bridge.untilMetric("hookspan_pipeline_stalled", {}, 0);
    assert.deepEqual(await stalls(), []);
  });

  for (const [how, cut] of Object.entries({ refuses: (link) => link.stop(), "is silent": (link) => link.stall() })) {
    test(`an owner whose link to the bus ${how} gives way to a replica that has one`, async (t) => {
      const [{ server, namespace }, sink] = [await busNamed("nats"), await startSink(t)];
      const links = [await startProxy(t, server.port), await startProxy(t, server.port)];
      const flags = (link) => ["--bus", link.through(server.url), "--state", server.url, "--namespace", namespace];
      const start = (index) => startReplica(t, `replica-${index}`, { sink, config: relays(["p"]), flags: flags(links[index]) });
      const first = await start(0);
      await ownerOf([first], "p");
      const replicas = [first, await start(1)];
      const owner = await ownerOf(replicas, "p");
      const other = replicas.find((replica) => replica !== owner);

      await cut(links[replicas.indexOf(owner)]);
      for (const n of range(3)) assert.equal((await other.post("p", { key: "k", n })).status, 200);
      await untilAccepted(sink, 3);
      assert.deepEqual(sink.requests.map(({ json }) => [json.n, json.by]), range(3).map((n) => [n, other.name]));
    });
  }

  test("an outage does not count towards the give_up_after of events that never call that connection", async (t) => {
    const down = await startSink(t);
    await down.stop();
    const steps = [call("a"), call("x", { connection: "down", when: "data.key == 'rare'" })];
    const p = pipeline({ retry: { delay: "100ms", max_delay: "200ms", give_up_after: "3s" }, steps });
    const { sink, bridge, send, ended } = await setUp(t, undefined, { p }, { connections: { down: { type: "http", url: down.url } } });
    await send({ key: "rare" });
    await ended("dead", 1);
    // The second waits for longer than give_up_after, behind one that succeeds.
    sink.script(() => sleep(4000, 200), 503);
    await send({ key: "k", n: 0 }, { key: "k", n: 1 });
    await ended("delivered", 2);
    assert.equal((await bridge.deadLetters()).length, 1);
  });

  test("other keys go on when NATS restarts during one long call", async (t) => {
    const nats = await startNats(t);
    const { reply: held, release } = heldReply();
    const options = { ...WITH_IDS, reply: ({ json }) => (json.key === "slow" ? held : 200), connection: { timeout: "10m" } };
    const { sink, bridge, send, backlog } = await setUp(t, { flags: ["--bus", nats.url] }, { p: pipeline() }, options);
    await send({ key: "slow", n: 0 }, { key: "slow", n: 1 });
    await sink.received(1);
    await nats.restart();
    for (const n of range(3)) await until(async () => (await bridge.post("in", { key: "other", n })).status === 200, "the bus to be back");
    await untilAccepted(sink, 3);
    assert.ok(!byKey(sink.requests).slow.includes(1), "an event overtook the call in flight");

    release();
    await backlog(0);
    const { slow, other } = byKey(sink.accepted);
    assert.deepEqual([[...new Set(slow)], [...new Set(other)]], [[0, 1], range(3)]);
  });

  // These need the processor, so they take turns.
  describe("each event gets its turn", { concurrency: 1 }, () => {
    test("a healthy key among hundreds that fail is tried within seconds", async (t) => {
      const { sink, send } = await setUp(t, undefined, { p: pipeline({ retry: {} }) }, { reply: ({ json }) => (json.key === "good" ? 200 : 500) });
      const bad = range(300).map((n) => ({ key: `bad${n}` }));
      await send(...bad.slice(0, 200), { key: "good" }, ...bad.slice(200));
      await untilAccepted(sink, 1, 30_000);
    });

    test("a debounce runs at its longest wait under hundreds of events a second", async (t) => {
      const { sink, bridge, send, backlog } = await setUp(t, undefined, { p: pipeline({ debounce: { wait: "2s", max_wait: "6s" } }) });
      let sent = 0;
      // 20 senders, each at most every 60 ms: about 300 a second.
      const paced = () => Promise.all([send({ key: "k", n: sent++ }), sleep(60)]);
      await underLoad(20, paced, () => untilAccepted(sink, 2, 30_000));
      await send({ key: "k", n: sent++ });
      await backlog(0);
      assert.equal(numbers(sink.requests).at(-1), sent - 1);
      await bridge.untilMetric("hookspan_deliveries_total", { outcome: "merged" }, sent - sink.requests.length);
    });

    onEachStore((test) => {
      test("a key that always gets 429 leaves the others their turn", async (t, bus) => {
        const { sink, send } = await setUp(t, bus, { p: pipeline() }, { reply: ({ json }) => (json.key === "greedy" ? restFor(429, 1) : 200) });
        await send({ key: "greedy" });
        await sink.received(2);
        await send(...range(3).map((n) => ({ key: `k${n}`, n })));
        await untilAccepted(sink, 3, 30_000);
        assert.deepEqual(ascending(numbers(sink.accepted)), range(3));
      });

      test("a digest runs at about 4 MiB", async (t, bus) => {
        const { sink, send } = await setUp(t, bus, { p: digesting({ every: "1h", max: 1000 }) });
        const text = "x".repeat(100 << 10);
        await send(...range(100).map((n) => ({ n, text })));
        await untilAccepted(sink, 2, 30_000);
        const made = digests(sink.requests);
        assert.deepEqual(made.flat(), range(made.flat().length));
        for (const { length } of made) assert.ok(length > 30 && length < 50, `a digest of ${length} events of 100 KiB`);
      });

      for (const status of [503, 429]) {
        /** One event, which has been told to come back in a day. */
        async function resting(t, bus) {
          const rig = await setUp(t, bus, { p: pipeline() });
          rig.sink.script(restFor(status, A_DAY));
          await rig.send({ key: "k", n: 0 });
          await rig.sink.received(1);
          await untilWaiting(rig.bridge, 1);
          return rig;
        }

        test(`"retry now" ends the Retry-After of a ${status}`, async (t, bus) => {
          const { sink, bridge } = await resting(t, bus);
          await retryNow(bridge);
          await untilAccepted(sink, 1, 30_000);
        });

        test(`a new url ends the Retry-After of a ${status}`, async (t, bus) => {
          const [{ edit }, mended] = [await resting(t, bus), await startSink(t)];
          await edit({ p: pipeline() }, { connection: { url: mended.url } });
          await untilAccepted(mended, 1, 30_000);
        });

        if (status === 429) continue;
        test("a restart ends a Retry-After only if the connection has changed", async (t, bus) => {
          const [{ sink, bridge, send, ended }, mended] = [await resting(t, bus), await startSink(t)];
          await bridge.stop();
          await bridge.start();
          await send({ key: "other", n: 1 });
          await ended("delivered", 1);
          await bridge.stop();
          assert.deepEqual(numbers(sink.requests), [0, 1]);

          bridge.configure(configOf(mended, { p: pipeline() }));
          await bridge.start();
          await untilAccepted(mended, 1, 30_000);
          assert.deepEqual(numbers(mended.requests), [0]);
        });
      }
    });
  });
});
