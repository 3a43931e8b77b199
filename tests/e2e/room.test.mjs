// Finishing never needs room: when it runs short, senders get 503, and what was accepted still ends.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { busNamed, smallDisk, startNats, until } from "../harness/index.mjs";
import { byKey, call, pipeline, range, setUp } from "./delivery/support.mjs";
import { WITH_IDS, ascending, digesting, digests, together, untilAccepted } from "./rules-support.mjs";

/** A 503 may mean only that the pipeline has not caught up, so a sender tries this often. */
const TRIES = 30;

const p = pipeline({ steps: [call("a", { json: { key: "{{data.key}}", n: "{{data.n}}" } })] });

/** Sends events of `bytes` on each key until it keeps getting 503, and gives how many got 200, by key. */
async function fill(bridge, keys, bytes, room) {
  const text = "x".repeat(bytes);
  async function fillKey(key) {
    let [n, refusals] = [0, 0];
    while (refusals < TRIES) {
      const { status } = await bridge.post("in", { key, n, text });
      assert.ok([200, 503].includes(status), `a sender got ${status}`);
      [n, refusals] = status === 200 ? [n + 1, 0] : [n, refusals + 1];
      assert.ok(n * bytes < room, "more was accepted than there is room for");
      if (refusals) await sleep(100);
    }
    assert.ok(n > 10, `only ${n} events were accepted`);
    return [key, n];
  }
  return Object.fromEntries(await Promise.all(range(keys).map((index) => fillKey(`k${index}`))));
}

/** Waits for every event that got 200, each key in order. One that got 503 may follow. */
async function allArrive(sink, accepted) {
  const total = Object.values(accepted).reduce((sum, count) => sum + count);
  const arrived = () => sink.accepted.filter(({ json }) => json.n < accepted[json.key]);
  await until(() => arrived().length >= total, { what: () => `${total} deliveries, not ${arrived().length}`, timeout: 90_000 });
  assert.deepEqual(byKey(arrived()), Object.fromEntries(Object.entries(accepted).map(([key, count]) => [key, range(count)])));
}

async function fullDisk(t) {
  const disk = await smallDisk(t, "80m");
  const rig = await setUp(t, undefined, { p }, { ...WITH_IDS, dataDir: disk.dir, wrapper: disk.wrapper });
  await rig.sink.stop();
  return { ...rig, accepted: await fill(rig.bridge, 5, 30_000, 80 << 20) };
}

async function fullNats(t) {
  const nats = await startNats(t, { jetstream: "max_file_store: 64MB" });
  const rig = await setUp(t, { flags: ["--bus", nats.url, "--bus-max-size", "8MiB"] }, { p }, { ...WITH_IDS, reply: 500 });
  return { ...rig, accepted: await fill(rig.bridge, 1, 100_000, 64 << 20) };
}

together("when room runs out", () => {
  test("digests for which the store has no room are made smaller, and all arrive", async (t) => {
    const disk = await smallDisk(t, "12m");
    const pipelines = (max, every = "1h") => ({ p: digesting({ every, max, by: "{{data.key}}" }) });
    const options = { dataDir: disk.dir, wrapper: disk.wrapper, flags: ["--state", "sqlite"] };
    const { sink, bridge, send, edit } = await setUp(t, await busNamed("nats"), pipelines(1000), options);
    const text = "x".repeat(100_000);
    await Promise.all(range(4).map((key) => send(...range(25).map((n) => ({ key: `k${key}`, n: key * 25 + n, text })))));
    await until(async () => (await bridge.admin("/api/status")).json.pipelines[0].waiting > 50, "the disk to fill");
    await edit(pipelines(25));
    await untilAccepted(sink, 1);
    await edit(pipelines(25, "1s"));
    const arrived = () => digests(sink.accepted).flat();
    await until(() => arrived().length >= 100, { what: () => `100 events, not ${arrived().length}`, timeout: 120_000 });
    assert.deepEqual(ascending(arrived()), range(100));
  });

  test("a disk that filled in an outage drains, though the sink is slow at first", async (t) => {
    const { sink, accepted } = await fullDisk(t);
    sink.script(...range(25).map(() => () => sleep(2000, 200)));
    await sink.start();
    await allArrive(sink, accepted);
  });

  test("a NATS server that one failing key has filled drains when the sink heals", async (t) => {
    const { sink, accepted } = await fullNats(t);
    sink.reply = 200;
    await allArrive(sink, accepted);
  });

  for (const [what, full] of Object.entries({ disk: fullDisk, "NATS server": fullNats })) {
    test(`on a full ${what} the bridge starts, and backlog drop makes room`, async (t) => {
      const { sink, bridge, json, backlog } = await full(t);
      await bridge.restart();
      await json("backlog", "drop", "p");
      await backlog(0);
      sink.reply = 200;
      await sink.stop();
      await sink.start();
      await until(async () => (await bridge.post("in", { key: "new", n: 0 })).status === 200, "room for a new event");
      await allArrive(sink, { new: 1 });
      assert.equal(sink.accepted.length, 1);
    });
  }
});
