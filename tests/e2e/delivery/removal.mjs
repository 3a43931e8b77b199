import assert from "node:assert/strict";
import { until } from "../../harness/index.mjs";
import { call, configOf, numbers, paths, pipeline, range, setUp } from "./support.mjs";

const other = pipeline({ steps: [call("other")] });
const to = (path, requests) => requests.filter((request) => request.path === path);

export default function removal(test) {
  test("a new pipeline starts with the events accepted from then on", async (t, bus) => {
    const { sink, send, edit, ended } = await setUp(t, bus, { p: pipeline() }, { reply: ({ path }) => (path === "/a" ? 500 : 200) });
    await send({ key: "k", n: 1 });
    await edit({ p: pipeline(), other });
    await send({ key: "k", n: 2 });
    await ended("delivered", 1, "other");
    assert.deepEqual(numbers(sink.accepted), [2]);
  });

  test("a source that passes from one pipeline to another has a reader all through the reload", async (t, bus) => {
    const { sink, bridge, send } = await setUp(t, bus, { p: pipeline() });
    const spare = range(20).map((index) => [`spare${index}`, pipeline({ from: "idle" })]);
    const config = configOf(sink, { p: pipeline({ from: "idle" }), ...Object.fromEntries(spare), z: other });
    bridge.configure({ ...config, sources: { ...config.sources, idle: config.sources.in } });
    let sent = 0;
    const senders = range(2).map(async () => {
      while (!bridge.output.includes("reloaded")) await send({ n: sent++ });
    });
    await Promise.all(senders);
    await until(() => new Set(numbers(sink.requests)).size === sent, () => `all ${sent} events`);
  });

  test("a renamed pipeline's events are reported, and move over once each, in order, with their progress", async (t, bus) => {
    const p = pipeline({ steps: [call("a"), call("b")] });
    const { sink, bridge, send, edit, ended, json } = await setUp(t, bus, { p });
    sink.reply = ({ path, json }) => (json.key === "dead" ? 400 : path === "/b" && json.key === "k" ? 500 : 200);
    await send({ key: "dead" }, ...range(5).map((n) => ({ key: "k", n })));
    await sink.received(1, ({ path }) => path === "/b");
    await ended("dead", 1);
    await edit({ renamed: p });
    await send({ key: "both", n: 9 });
    await ended("delivered", 1, "renamed");
    await bridge.untilMetric("hookspan_orphaned_events", {}, 7);
    assert.match((await bridge.cli(["backlog", "list"])).stdout, /^p +removed +6 /m);

    sink.reply = 200;
    assert.deepEqual(await json("backlog", "move", "p", "renamed"), { events: 5, already_there: 1, dead_letters: 1 });
    await ended("delivered", 6, "renamed");
    assert.deepEqual(numbers(to("/a", sink.accepted)), [0, 9, 1, 2, 3, 4]);
    assert.deepEqual(numbers(to("/b", sink.accepted)), [9, 0, 1, 2, 3, 4]);
    assert.equal((await bridge.deadLetters(1))[0].pipeline, "renamed");
    await until(async () => (await json("backlog", "list")).length === 1, "the old name to go");
  });

  test("a removed pipeline stops collecting after the grace, and finishes its events if it comes back", async (t, bus) => {
    const flags = ["--removal-grace", "2s"];
    const { sink, bridge, send, edit, ended } = await setUp(t, bus, { p: pipeline(), other }, { flags, reply: ({ path }) => (path === "/a" ? 500 : 200) });
    await send({ key: "k", n: 1 });
    await edit({ other });
    await send({ key: "k", n: 2 });
    await bridge.logged(/has stopped collecting/);
    await send({ key: "k", n: 3 });
    await ended("delivered", 3, "other");
    await bridge.untilMetric("hookspan_orphaned_events", {}, 2);
    sink.reply = 200;
    await edit({ p: pipeline(), other });
    await send({ key: "k", n: 4 });
    await ended("delivered", 3);
    assert.deepEqual(numbers(to("/a", sink.accepted)), [1, 2, 4]);
  });

  test("backlog drop empties a running pipeline, on the bus and in the store, and it runs on", async (t, bus) => {
    const { sink, send, flood, ended, backlog, json } = await setUp(t, bus, { p: pipeline({ max_waiting: 5 }) }, { reply: 500 });
    await flood(30, 1);
    await backlog(30);
    assert.equal((await json("backlog", "drop", "--pipeline", "p")).events, 30);
    await backlog(0);
    sink.reply = 200;
    await send({ key: "k0", n: 99 });
    await ended("delivered", 1);
    assert.deepEqual([paths(sink.accepted), numbers(sink.accepted)], [["/a"], [99]]);
  });
}
