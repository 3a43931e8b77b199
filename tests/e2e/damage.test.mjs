// A record or a page that cannot be read is set aside, reported and counted, and all else goes on.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { sqlite, until } from "../harness/index.mjs";
import { numbers, pipeline, range, setUp } from "./delivery/support.mjs";
import { together, untilAccepted, untilWaiting } from "./rules-support.mjs";

/** Text by which an event is found in a file. */
const mark = (n) => `<event ${n}>`;
const marked = (count) => range(count).map((n) => ({ key: "k", n, mark: mark(n) }));

/** Zeroes the page of bus.db that holds event `n`, and gives what the page held. */
async function zeroPage(bridge, n) {
  const file = path.join(bridge.dataDir, "bus.db");
  await sqlite(file, "PRAGMA wal_checkpoint(TRUNCATE)");
  const bytes = fs.readFileSync(file);
  const [size, at] = [bytes.readUInt16BE(16), bytes.indexOf(mark(n))];
  assert.ok(at > 0, `event ${n} is not on the bus`);
  const page = bytes.subarray(at - (at % size)).subarray(0, size);
  const held = page.toString("latin1");
  page.fill(0);
  fs.writeFileSync(file, bytes);
  return held;
}

/** Cuts off the second half of event `n`'s record of this kind in state.db. */
async function cutShort(bridge, kind, n) {
  const statement = "UPDATE records SET value = substr(value, 1, length(value) / 2) WHERE key LIKE ? AND instr(CAST(value AS TEXT), ?)";
  assert.equal(await sqlite(path.join(bridge.dataDir, "state.db"), statement, `${kind}/%`, mark(n)), 1);
}

const counted = (bridge, place) => until(() => bridge.metric("hookspan_damaged_total", { place }), `damage to the ${place} to be counted`);

function assertDamaged({ step, error, event }) {
  assert.deepEqual([step, event.type], ["record", "hookspan.unreadable"]);
  assert.match(error, /damaged/);
}

together("damage", () => {
  test("a zeroed page of the bus is reported, costs only its own events, and new ones run or get 503", async (t) => {
    const { sink, bridge, send } = await setUp(t, undefined, { p: pipeline({ max_waiting: 1 }) }, { reply: 500 });
    await send(...marked(200));
    await bridge.stop();
    const lost = await zeroPage(bridge, 100);
    sink.reply = 200;
    await bridge.start();

    const { status } = await bridge.post("in", { key: "k", n: 200 });
    assert.ok([200, 503].includes(status), `a sender got ${status}`);
    const expected = range(status === 200 ? 201 : 200).filter((n) => !lost.includes(mark(n)));
    await untilAccepted(sink, expected.length);
    assert.deepEqual(numbers(sink.accepted), expected);
    await bridge.logged(/damaged/);
    await counted(bridge, "bus");
  });

  test("a dead letter that is cut short is listed as damaged, is skipped by a replay, and can be dropped", async (t) => {
    const { sink, bridge, send, json, ended } = await setUp(t, undefined, { p: pipeline() }, { reply: 400 });
    await send(...marked(5));
    await ended("dead", 5);
    await bridge.stop();
    await cutShort(bridge, "dead", 2);
    sink.reply = 200;
    await bridge.start();

    const letters = await json("dead", "list");
    assert.equal(letters.length, 5);
    assert.deepEqual(letters.filter(({ step }) => step !== "record").map(({ event }) => event.data.n), [0, 1, 3, 4]);
    assert.equal((await json("dead", "replay", "--all")).replayed, 4);
    await ended("delivered", 4);
    assert.deepEqual(numbers(sink.accepted), [0, 1, 3, 4]);

    const [damaged, ...others] = await json("dead", "list");
    assertDamaged(damaged);
    assert.deepEqual(others, []);
    await counted(bridge, "state");
    assert.equal((await json("dead", "drop", damaged.id)).dropped, 1);
    assert.deepEqual(await json("dead", "list"), []);
  });

  test("a waiting event that is cut short becomes a dead letter, and its key goes on", async (t) => {
    const { sink, bridge, send, backlog } = await setUp(t, undefined, { p: pipeline() }, { reply: 500 });
    await send(...marked(3));
    await untilWaiting(bridge, 3);
    await bridge.stop();
    await cutShort(bridge, "wait", 1);
    sink.reply = 200;
    await bridge.start();

    await backlog(0);
    assert.deepEqual(numbers(sink.accepted), [0, 2]);
    const [damaged, ...others] = await bridge.deadLetters(1);
    assertDamaged(damaged);
    assert.deepEqual(others, []);
    await counted(bridge, "state");
  });
});
