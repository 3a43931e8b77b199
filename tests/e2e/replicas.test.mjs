// Several bridges on one broker: who owns what, and how work changes hands.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { forEachBus, HANG, startProxy, startSink, until } from "../harness/index.mjs";
import { startSlack } from "../standins/slack.mjs";
import { owned, ownerOf, relays, startFleet, startReplica, Traffic, untilSpread } from "./replica-support.mjs";

/** Replicas that relay `sources` to a sink, and traffic for them. */
async function setUp(t, bus, { count = 2, sources = ["a"], keys = 6, settings, flags } = {}) {
  const sink = await startSink(t);
  const options = { bus, sink, flags, config: relays(sources, settings) };
  const replicas = await startFleet(t, count, options);
  const traffic = new Traffic(t, replicas, { sources, keys, ordered: settings?.order_by !== "none" });
  sink.reply = ({ json }) => traffic.receive(json);
  return { sink, replicas, traffic, options };
}

const without = (replicas, gone) => replicas.filter((replica) => replica !== gone);
const senders = (requests) => [...new Set(requests.map(({ json }) => json.by))].sort();

/** The least time that `count` calls `gap` ms apart can take, with room for a slow first call. */
function assertPaced(times, gap) {
  const span = Math.max(...times) - Math.min(...times);
  assert.ok(span >= (times.length - 1) * gap * 0.7, `${times.length} calls within ${span} ms`);
}

forEachBus(
  (test) => {
    test("pipelines spread over the replicas as they join, and no event repeats", async (t, bus) => {
      const sources = ["a", "b", "c", "d", "e", "f"];
      const { sink, replicas, traffic, options } = await setUp(t, bus, { count: 1, sources, keys: 60 });
      await untilSpread(replicas, 6);
      // Events must be on their way to the old owner as it lets go, so there are many keys.
      await traffic.during(async () => {
        replicas.push(...(await Promise.all(["second", "third"].map((name) => startReplica(t, name, options)))));
        await untilSpread(replicas, 2);
      });
      await traffic.drained();
      assert.equal(traffic.repeats, 0);

      sink.requests.length = 0;
      await traffic.send(3);
      await traffic.arrived();
      for (const replica of replicas) {
        const ran = sink.requests.filter(({ json }) => json.by === replica.name).map(({ json }) => json.pipeline);
        assert.deepEqual([...new Set(ran)].sort(), (await owned(replica)).sort());
      }
    });

    test("when the owner crashes, another takes its call in flight and its waiting events, in order", async (t, bus) => {
      const { sink, replicas, traffic } = await setUp(t, bus);
      const owner = await ownerOf(replicas, "a");
      sink.reply = ({ json }) => (json.by === owner.name && [HANG, 500][json.key]) || traffic.receive(json);
      await traffic.send(5);
      await sink.received(1, ({ json }) => json.key === 0);
      await sink.received(2, ({ json }) => json.key === 1);

      await owner.kill();
      const killed = Date.now();
      traffic.replicas = without(replicas, owner);
      await traffic.send(5);
      await traffic.arrived();
      t.diagnostic(`the work moved in ${sink.requests.find(({ json }) => json.by !== owner.name).at - killed} ms`);
    });

    test("on SIGTERM the owner hands over, and no event repeats", async (t, bus) => {
      const { sink, replicas, traffic } = await setUp(t, bus);
      const owner = await ownerOf(replicas, "a");
      const [heir] = without(replicas, owner);
      // A sink slower than the senders has calls in flight, and events behind them, at any moment.
      sink.reply = ({ json }) => sleep(json.by === owner.name ? 100 : 0).then(() => traffic.receive(json));
      await traffic.during(async () => {
        await sink.received(30);
        traffic.replicas = [heir];
        assert.equal((await owner.stop()).code, 0);
        await sink.received(1, ({ json }) => json.by === heir.name);
      });
      await traffic.drained();
      assert.equal(traffic.repeats, 0);
      assert.doesNotMatch(heir.output, /gone silent/, "the heir had to wait for the lease to run out");
    });

    test("an owner that is paused past its lease stops when it resumes", async (t, bus) => {
      const { sink, replicas, traffic } = await setUp(t, bus, { keys: 1 });
      const owner = await ownerOf(replicas, "a");
      const [heir] = without(replicas, owner);
      // Both calls are answered only once the owner is back, and it has the rest of the key in hand by then.
      let answer;
      const answered = new Promise((resolve) => (answer = resolve));
      sink.reply = ({ json }) => answered.then(() => traffic.receive(json));
      await traffic.send(10);
      await sink.received(1);

      owner.pause();
      await sink.received(1, ({ json }) => json.by === heir.name);
      owner.resume();
      answer();
      traffic.replicas = [heir];
      await traffic.send(10);
      await traffic.drained();
      assert.equal(await ownerOf(replicas, "a"), heir);
      assert.equal(sink.requests.filter(({ json }) => json.by === owner.name).length, 1);
    });

    test("a lone replica outlives a stall of the lease store, short or long, and works on", async (t, bus) => {
      const state = bus.flags.includes("--state") ? bus.flags.at(-1) : bus.url;
      const proxy = await startProxy(t, Number(new URL(state).port));
      const flags = ["--bus", bus.url, "--namespace", bus.namespace, "--state", proxy.through(state)];
      const { replicas, traffic } = await setUp(t, { flags }, { count: 1 });
      const [replica] = replicas;
      await ownerOf(replicas, "a");
      for (const stall of [() => sleep(5000), () => replica.untilMetric("hookspan_pipeline_owner", {}, 0)]) {
        proxy.stall();
        await stall();
        assert.equal((await replica.admin("/healthz")).status, 200);
        proxy.resume();
        await traffic.send(2);
        await traffic.arrived();
        await ownerOf(replicas, "a");
      }
    });

    test("a pipeline with no order is run by all replicas, and a retry on any of them ends well", async (t, bus) => {
      const { sink, replicas, traffic } = await setUp(t, bus, { settings: { order_by: "none" } });
      const failed = new Set();
      sink.reply = ({ json }) => (!failed.has(json.by) && failed.add(json.by) ? 500 : traffic.receive(json));
      await traffic.during(() => until(() => senders(sink.accepted).length === replicas.length, "every replica to deliver"));
      await traffic.drained();
      assert.equal(traffic.repeats, 0);
    });

    test("a rate limit and Slack's pace hold for the replicas together", async (t, bus) => {
      const [sink, slack] = [await startSink(t), await startSlack(t, { pace: 0 })];
      const sources = ["a", "b"];
      const config = relays(sources);
      config.connections.sink.rate_limit = "5/s";
      config.connections.slack = { type: "slack", url: slack.apiUrl, token: slack.token, channel_rate: "2/s" };
      for (const name of sources) {
        const post = { type: "slack.post", connection: "slack", channel: "#news", text: "${REPLICA}" };
        config.pipelines[name].steps.push({ ...post, when: "data.n <= 2" });
      }
      const replicas = await startFleet(t, 2, { bus, sink, config });
      await untilSpread(replicas, 1);
      await new Traffic(t, replicas, { sources, keys: 6 }).send(2);
      await until(() => slack.messages.length === 12, "12 messages");
      assert.equal(new Set(slack.messages.map(({ text }) => text)).size, 2);
      // Two that each kept the pace alone would take half the time. One second's worth may go at once.
      assertPaced(slack.messages.map(({ at }) => at).slice(1), 500);

      sink.requests.length = 0;
      await Promise.all(Array.from({ length: 30 }, (_, key) => replicas[0].post(sources[key % 2], { key, n: 3 })));
      const requests = await sink.received(30);
      assert.equal(senders(requests).length, 2);
      assertPaced(requests.map(({ at }) => at).slice(4), 200);
    });

    test("dead letters are listed, replayed and dropped from a replica that does not own them", async (t, bus) => {
      const { sink, replicas, traffic } = await setUp(t, bus, { keys: 2 });
      const owner = await ownerOf(replicas, "a");
      const [other] = without(replicas, owner);
      sink.script(400, 400);
      await traffic.send(1);
      const [replayed, dropped] = await other.deadLetters(2);
      for (const replica of replicas) await replica.untilMetric("hookspan_dead_letters", { pipeline: "a" }, 2);

      await other.cli(["dead", "drop", dropped.id], { check: true });
      await other.cli(["dead", "replay", replayed.id], { check: true });
      const [, , again] = await sink.received(3);
      assert.deepEqual(again.json, { ...replayed.event.data, pipeline: "a", by: owner.name });
      assert.deepEqual(await owner.deadLetters(), []);
    });

    test("in a rolling update, old and new files run side by side and lose nothing", async (t, bus) => {
      const sink = await startSink(t);
      const files = (...names) => ({ ...relays(names), sources: relays(["kept", "old", "new"]).sources });
      const start = (name, config) => startReplica(t, name, { bus, sink, config, flags: ["--removal-grace", "1s"] });
      const old = await Promise.all(["old-0", "old-1"].map((name) => start(name, files("kept", "old"))));
      const traffic = Object.fromEntries(["kept", "old", "new"].map((name) => [name, new Traffic(t, old, { sources: [name], keys: 3 })]));
      sink.reply = ({ json }) => traffic[json.pipeline].receive(json);
      const route = (replicas) => Object.values(traffic).forEach((each) => (each.replicas = replicas));

      await traffic.kept.during(async () => {
        const first = await start("new-0", files("kept", "new"));
        // Each kind of replica accepts the events of a pipeline that only the other kind runs.
        traffic.old.replicas = [first];
        await traffic.old.during(() => traffic.new.during(() => sink.received(150, ({ json }) => json.pipeline === "old")));
        route([old[1], first]);
        await old[0].stop();
        await Promise.all([traffic.old.send(3), traffic.new.send(3)]);
        await traffic.old.arrived();

        route([first, await start("new-1", files("kept", "new"))]);
        await old[1].stop();
        await traffic.new.send(3);
      });
      for (const each of Object.values(traffic)) {
        await each.arrived();
        assert.equal(each.repeats, 0);
      }
    });
  },
  { replicas: true, concurrency: 5 },
);
