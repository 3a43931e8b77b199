import assert from "node:assert/strict";
import { until } from "../../harness/index.mjs";
import { byKey, call, numbers, pipeline, range, setUp } from "./support.mjs";

const listed = (requests) => requests.map(({ json }) => json.events.map(({ data }) => data.n));
const digestOf = (digest) => pipeline({ digest, when: "data.n >= 0", steps: [call("a", { json: { events: "{{events}}" } })] });

export default function quiet(test) {
  test("a debounce runs the last event of each key's burst, also across kill -9", async (t, bus) => {
    const { sink, bridge, flood, send, backlog } = await setUp(t, bus, { p: pipeline({ debounce: "4s", when: "data.n < 99" }) });
    await flood(20, 2);
    await send({ key: "k0", n: 99 });
    await bridge.restart();
    await sink.received(2);
    await backlog(0);
    assert.deepEqual(byKey(sink.requests), { k0: [9], k1: [9] });
  });

  test("a burst that never ends still runs at its longest wait", async (t, bus) => {
    const { sink, bridge, send, backlog } = await setUp(t, bus, { p: pipeline({ debounce: { wait: "900ms", max_wait: "1s" } }) });
    let sent = 0;
    await until(() => send({ key: "k", n: sent++ }).then(() => sink.requests.length >= 2), "two runs in one burst");
    await backlog(0);
    assert.equal(numbers(sink.requests).at(-1), sent - 1);
    assert.equal(await bridge.metric("hookspan_deliveries_total", { outcome: "merged" }), sent - sink.requests.length);
  });

  test("a digest runs when it is full or due, for each group, also across kill -9", async (t, bus) => {
    const { sink, bridge, send, backlog, ended } = await setUp(t, bus, { p: digestOf({ every: "4s", max: 3, by: "{{data.team}}" }) });
    await send(...range(4).map((n) => ({ team: "a", n })), { team: "a", n: -1 }, { team: "b", n: 10 }, { team: "a", n: 4 });
    await ended("merged", 2);
    await backlog(3);
    await bridge.restart();
    await backlog(0);
    assert.deepEqual(listed(sink.requests).sort(), [[0, 1, 2], [10], [3, 4]]);
  });

  test("a digest that fails keeps its events through retries, death and replay", async (t, bus) => {
    const { sink, bridge, send, json, ended } = await setUp(t, bus, { p: digestOf({ every: "1h", max: 2 }) });
    sink.script(500, 400);
    await send({ n: 0 }, { n: 1 }, { n: 2 }, { n: 3 });
    assert.equal((await bridge.deadLetters(1))[0].events.length, 2);
    await ended("delivered", 1);
    await json("dead", "replay", "--all");
    await ended("delivered", 2);
    assert.deepEqual(listed(sink.requests), [[0, 1], [0, 1], [2, 3], [0, 1]]);
  });

  test("removing a digest runs the events that it was gathering, one by one", async (t, bus) => {
    const { sink, send, edit, ended, backlog } = await setUp(t, bus, { p: digestOf({ every: "1h", max: 100 }) });
    await send({ n: 0 }, { n: 1 });
    await backlog(2);
    await edit({ p: pipeline() });
    await ended("delivered", 2);
    assert.deepEqual(numbers(sink.requests), [0, 1]);
  });
}
