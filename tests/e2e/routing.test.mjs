// On a broker, an event is copied only for the pipelines whose `types` take it.

import assert from "node:assert/strict";
import { test } from "node:test";
import { busNamed, forEachBus, HANG, startBridge, until } from "../harness/index.mjs";
import { call, configOf, numbers, paths, pipeline, range, setUp } from "./delivery/support.mjs";
import { ownerOf } from "./replica-support.mjs";

const event = { type: "{{data.type}}", id: "{{data.n}}" };
const of = (type, n) => ({ key: "k", type, n });
const taking = (name, ...types) => pipeline({ types, steps: [call(name)] });

test("twenty pipelines that do not want an event cost no copy of it", async (t) => {
  const bus = await busNamed("nats");
  const others = Object.fromEntries(range(20).map((index) => [`other-${index}`, taking("other", `other.${index}`, "x*")]));
  const { sink, send } = await setUp(t, bus, { p: taking("p", "issues.*"), ...others }, { event });
  await send(...range(10).map((n) => of("issues.opened", n)));
  await sink.received(10);
  const { account_details } = await bus.server.monitor("/jsz?streams=1");
  const stream = account_details.flatMap((account) => account.stream_detail).find(({ name }) => name === `${bus.namespace}_events`);
  assert.equal(stream.state.last_seq, 10);
});

forEachBus(
  (test) => {
    test("a pipeline that is stuck collects only what it wants, and the console says why the rest was left out", async (t, bus) => {
      const pipelines = { p: taking("p", "a"), q: { ...taking("q", "b"), max_waiting: 1, concurrency: 1 } };
      const { bridge, sink, send, ended, backlog } = await setUp(t, bus, pipelines, { event, reply: ({ path }) => (path === "/q" ? HANG : 200) });
      await send(of("b", 0), of("b", 1), of("b", 2), ...range(5).map((n) => of("a", 10 + n)));
      await ended("delivered", 5);
      await ended("filtered", 3);
      await ended("filtered", 5, "q");
      await backlog(3, "q");
      assert.equal(sink.accepted.length, 5);
      const [found] = (await bridge.admin("/api/events?search=14")).json.events;
      assert.match((await bridge.admin(`/api/events/${found.event.uid}`)).text, /its type is not in types: \[b\]/);
    });

    test("an event that no pipeline wants is filtered, and not unrouted", async (t, bus) => {
      const { bridge, send, ended } = await setUp(t, bus, { p: taking("p", "a"), q: taking("q", "b") }, { event });
      await send(of("c", 1));
      for (const name of ["p", "q"]) await ended("filtered", 1, name);
      assert.equal(await bridge.metric("hookspan_events_received_total", { outcome: "unrouted" }), 0);
    });

    test("an edit of types applies to the next event, and outlasts a crash", async (t, bus) => {
      const { bridge, sink, send, edit, backlog } = await setUp(t, bus, { p: taking("p", "a"), q: taking("q", "*") }, { event });
      await edit({ p: taking("p", "b"), q: taking("q", "c") });
      await send(of("a", 1), of("b", 2));
      await sink.received(1);
      await edit({ p: pipeline({ steps: [call("p")] }), q: taking("q", "c") });
      await send(of("z", 3));
      await sink.received(2);
      await backlog(0);
      await bridge.restart();
      await send(of("y", 4));
      await until(() => numbers(sink.requests).includes(4), "the last event");
      assert.deepEqual([...new Set(numbers(sink.requests))], [2, 3, 4]);
    });

    test("a repeat stays a repeat when pipelines with different types are all renamed", async (t, bus) => {
      const flags = ["--removal-grace", "1s"];
      const { bridge, sink, send, edit, json } = await setUp(t, bus, { p: taking("p", "a"), q: taking("q", "b") }, { event, flags });
      await send(of("a", 1), of("b", 2));
      await sink.received(2);
      await edit({ r: taking("r", "a"), s: taking("s", "b") });
      await until(async () => JSON.stringify(await json("backlog", "list")).match(/"[pq]"/) === null, "the old pipelines to go");
      await send(of("a", 1), of("b", 2), of("a", 3), of("b", 4));
      await until(() => [3, 4].every((n) => numbers(sink.requests).includes(n)), "the new events");
      assert.deepEqual(numbers(sink.requests).sort(), [1, 2, 3, 4]);
      assert.deepEqual(await bridge.deadLetters(), []);
    });

    const EDITS = {
      "passes to another pipeline": [{ p: taking("p", "b"), q: taking("q", "a") }],
      "is taken by a second pipeline": [{ p: taking("p", "a"), q: taking("q", "a", "b") }],
      "is given up, and later taken by another pipeline": [
        { p: taking("p", "c"), q: taking("q", "b") },
        { p: taking("p", "c"), q: pipeline({ steps: [call("q")] }) },
      ],
    };
    for (const [name, edits] of Object.entries(EDITS)) {
      test(`a repeat stays a repeat when its type ${name}`, async (t, bus) => {
        const { sink, send, edit, backlog } = await setUp(t, bus, { p: taking("p", "a"), q: taking("q", "b") }, { event });
        await send(of("a", 1), of("b", 2));
        await sink.received(2);
        for (const pipelines of edits) await edit(pipelines);
        await send(of("a", 1), of("b", 2), of("a", 3), of("b", 4));
        await until(() => [3, 4].every((n) => numbers(sink.requests).includes(n)), "the new events");
        for (const name of ["p", "q"]) await backlog(0, name);
        assert.deepEqual(numbers(sink.requests).filter((n) => n < 3).sort(), [1, 2]);
      });
    }

    test("in a rolling update, an old replica keeps what only the new files want", async (t, bus) => {
      const { bridge: old, sink, send } = await setUp(t, bus, { p: { ...taking("p", "a"), max_waiting: 1 }, all: taking("all", "*") }, { event });
      // With one event waiting and the sink away, the owner leaves the rest on the bus.
      sink.reply = ({ path }) => (path === "/p" ? 500 : 200);
      await ownerOf([old], "p");
      await send(of("a", 1));
      await until(async () => (await old.admin("/api/waiting?pipeline=p")).json.total === 1, "the event to wait");
      const pipelines = { p: { ...taking("p", "a", "b"), max_waiting: 1 }, all: taking("all", "*"), fresh: taking("fresh", "b") };
      await startBridge(t, { bus, config: configOf(sink, pipelines, { event }) });
      await send(of("b", 2));
      await old.stop();
      sink.reply = 200;
      const second = () => paths(sink.accepted.filter(({ json }) => json.n === 2)).sort();
      await until(() => new Set(second()).size === 3, () => `the event in each pipeline, not only ${second()}`);
    });
  },
  { replicas: true, concurrency: 3 },
);
