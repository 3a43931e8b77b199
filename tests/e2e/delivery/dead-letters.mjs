import assert from "node:assert/strict";
import { call, numbers, paths, pipeline, range, setUp } from "./support.mjs";

const refuseB = ({ path }) => (path === "/b" ? 422 : 200);

export default function deadLetters(test) {
  test("a dead letter outlasts a restart, and a replay resumes at its step with the current configuration", async (t, bus) => {
    const steps = (last) => [call("a", { id: "a" }), call(last, { id: "b" })];
    const { sink, bridge, send, edit, ended, json } = await setUp(t, bus, { p: pipeline({ steps: steps("b") }) }, { reply: refuseB });
    await send({ key: "k", n: 1 });
    const [letter] = await bridge.deadLetters(1);
    assert.deepEqual([letter.pipeline, letter.step, letter.event.data], ["p", "b", { key: "k", n: 1 }]);
    assert.match(letter.error, /422/);
    await bridge.stop();
    await bridge.start();
    await bridge.untilMetric("hookspan_dead_letters", { pipeline: "p" }, 1);
    assert.deepEqual(await json("dead", "show", letter.event.id), [letter]);

    await edit({ p: pipeline({ steps: steps("mended") }) });
    assert.deepEqual(await json("dead", "replay", letter.id), { replayed: 1 });
    await ended("delivered", 1);
    assert.deepEqual(paths(sink.requests), ["/a", "/b", "/mended"]);
    assert.deepEqual(await bridge.deadLetters(), []);
  });

  test("an edit that leaves progress unclear makes a dead letter, and --from-start runs it afresh", async (t, bus) => {
    const reply = ({ path }) => (path === "/b" ? 500 : 200);
    const { sink, bridge, send, edit, ended, json } = await setUp(t, bus, { p: pipeline({ steps: [call("a"), call("b")] }) }, { reply });
    await send({ key: "k" });
    await sink.received(2);
    await edit({ p: pipeline({ steps: [call("new"), call("a"), call("c")] }) });
    const [letter] = await bridge.deadLetters(1);
    assert.match(letter.error, /--from-start/);
    await json("dead", "replay", "--all");
    await ended("dead", 2);
    await json("dead", "replay", "--all", "--from-start");
    await ended("delivered", 1);
    assert.deepEqual(paths(sink.accepted), ["/a", "/new", "/a", "/c"]);
  });

  test("dead letters replay in their order, and a drop takes only what it names", async (t, bus) => {
    const { sink, bridge, flood, ended, json } = await setUp(t, bus, { p: pipeline(), other: pipeline({ steps: [call("b")] }) }, { reply: 400 });
    await flood(20, 1);
    const letters = await bridge.deadLetters(40);
    await json("dead", "drop", letters.find(({ pipeline, event }) => pipeline === "p" && event.data.n === 19).id);
    sink.reply = 200;
    assert.deepEqual(await json("dead", "replay", "--pipeline", "p", "--all"), { replayed: 19 });
    await ended("delivered", 19);
    assert.deepEqual(numbers(sink.accepted), range(19));
    assert.deepEqual(await json("dead", "drop", "--all"), { dropped: 20 });
  });

  test("an event larger than a state record can be waits, dies and replays whole", async (t, bus) => {
    const big = "x".repeat(900_000);
    const steps = [call("a", { id: "a" }), call("b", { json: { text: "{{data.text}}", reply: "{{steps.a.body.big}}" } })];
    const { sink, bridge, send, ended, json } = await setUp(t, bus, { p: pipeline({ steps }) });
    sink.script({ json: { big } }, 500, 400);
    await send({ key: "k", text: big });
    await bridge.deadLetters(1);
    await json("dead", "replay", "--all");
    await ended("delivered", 1);
    assert.ok(sink.accepted.at(-1).text === JSON.stringify({ text: big, reply: big }));
  });

  test("dropping a waiting event frees its key", async (t, bus) => {
    const p = pipeline({ retry: { delay: "1h", max_delay: "1h" } });
    const { sink, bridge, send, ended, backlog } = await setUp(t, bus, { p }, { reply: ({ json }) => (json.n === 1 ? 500 : 200) });
    await send({ key: "k", n: 1 }, { key: "k", n: 2 });
    const waiting = async () => (await bridge.admin("/api/waiting")).json;
    await bridge.waitFor(async () => (await waiting()).total === 2);
    const [first] = (await waiting()).items;
    assert.match(first.error, /500/);
    assert.deepEqual((await bridge.admin("/api/waiting/drop", { method: "POST", body: { ids: [first.id] } })).json, { count: 1 });
    await ended("delivered", 1);
    await backlog(0);
    assert.deepEqual(numbers(sink.requests), [1, 2]);
  });
}
