import assert from "node:assert/strict";
import { HANG } from "../../harness/index.mjs";
import { call, numbers, pipeline, range, setUp } from "./support.mjs";

const each = (more) => call("a", { for_each: "data.items", json: { n: "{{item}}" }, ...more });

export default function fanOut(test) {
  test("one bad item does not stop the rest, and a retry or a replay repeats none that succeeded", async (t, bus) => {
    const steps = [each({ id: "each", when: "item != 5" }), call("b", { json: { n: "{{steps.each}}" } })];
    const { sink, bridge, send, ended, json } = await setUp(t, bus, { p: pipeline({ steps }) });
    let hiccups = 2;
    sink.reply = ({ json }) => (json.n === 1 ? 404 : json.n === 2 && hiccups-- > 0 ? 500 : { json: json.n });
    await send({ key: "k", items: range(6) });
    const [letter] = await bridge.deadLetters(1);
    assert.match(letter.error, /1 of 6 items failed: item 1: .*404/);
    assert.deepEqual(numbers(sink.requests), [0, 1, 2, 3, 4, 2, 2]);

    sink.reply = ({ json }) => ({ json: json.n });
    await json("dead", "replay", "--all");
    await ended("delivered", 1);
    assert.deepEqual(numbers(sink.requests).slice(7, -1), [1]);
    assert.deepEqual(sink.requests.at(-1).json.n.map(({ body }) => body), range(5));
    assert.equal(new Set(sink.requests.map(({ headers }) => headers["idempotency-key"])).size, 6);
  });

  test("a crash in the middle of a list repeats only the item in flight", async (t, bus) => {
    const { sink, bridge, send, ended } = await setUp(t, bus, { p: pipeline({ steps: [each()] }) });
    sink.script(200, 200, 200, HANG);
    await send({ key: "k", items: range(6) });
    await sink.received(4);
    await bridge.restart();
    await ended("delivered", 1);
    assert.deepEqual(numbers(sink.requests), [0, 1, 2, 3, 3, 4, 5]);
  });

  test("an empty list is delivered, and one past the limit is a dead letter that names it", async (t, bus) => {
    const { sink, bridge, send, ended } = await setUp(t, bus, { p: pipeline({ steps: [each()] }) });
    await send({ items: [] }, { items: range(10_001) });
    await ended("delivered", 1);
    assert.match((await bridge.deadLetters(1))[0].error, /limit is 10000/);
    assert.equal(sink.requests.length, 0);
  });
}
