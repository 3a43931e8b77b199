import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { HANG, seededRandom, until } from "../../harness/index.mjs";
import { byKey, numbers, pipeline, range, setUp } from "./support.mjs";

export default function order(test) {
  test("each key runs one event at a time and in order, through retries", async (t, bus) => {
    const [random, running] = [seededRandom(1), new Set()];
    let overlaps = 0;
    async function reply({ json }) {
      overlaps += Number(running.has(json.key));
      running.add(json.key);
      await sleep(random.next() * 5);
      running.delete(json.key);
      return random.next() < 0.1 ? 500 : 200;
    }
    const { sink, flood, ended } = await setUp(t, bus, { p: pipeline() }, { reply });
    await flood(400, 8);
    await ended("delivered", 400);
    assert.equal(overlaps, 0);
    for (const arrived of Object.values(byKey(sink.accepted))) assert.deepEqual(arrived, range(50));
  });

  test("with 3,000 events stuck behind one failing key, another key goes straight through", async (t, bus) => {
    const reply = ({ json }) => (json.key === "stuck" ? 500 : 200);
    const { sink, send, flood, ended, backlog } = await setUp(t, bus, { p: pipeline({ retry: { delay: "1h" , max_delay: "1h" } }) }, { reply });
    await flood(3000, 20, () => "stuck");
    await send({ key: "free", n: 1 });
    await ended("delivered", 1);
    assert.equal(sink.requests.length, 2);
    await backlog(3000);
  });

  test("a key whose call hangs does not keep others on the bus, however many events queue behind it", async (t, bus) => {
    const reply = ({ json }) => (json.key === "stuck" ? HANG : 200);
    const { send, flood, ended } = await setUp(t, bus, { p: pipeline() }, { reply, connection: { timeout: "10m" } });
    await flood(1200, 20, () => "stuck");
    await send({ key: "free", n: 1 });
    await ended("delivered", 1);
  });

  test("order_by chooses the key, and events with none are unordered", async (t, bus) => {
    const pipelines = { p: pipeline({ order_by: "{{data.group}}" }), free: pipeline({ order_by: "none" }) };
    const { send, ended } = await setUp(t, bus, pipelines, { reply: ({ json }) => (json.n === 1 ? 500 : 200) });
    await send({ key: "a", group: "g", n: 1 }, { key: "b", group: "g", n: 2 }, { key: "a", group: "", n: 1 }, { key: "a", group: "", n: 3 });
    await ended("delivered", 2, "free");
    await ended("delivered", 1);
  });

  test("past max_waiting the rest stay on the bus, and all arrive in order", async (t, bus) => {
    const { sink, bridge, flood, ended } = await setUp(t, bus, { p: pipeline({ max_waiting: 10 }) }, { reply: 500 });
    await flood(1, 1, () => "first");
    await flood(40, 1);
    const row = async () => (await bridge.admin("/api/backlog")).json[0];
    await until(async () => (await row()).waiting >= 10 && (await row()).backlog === 41);
    assert.ok((await row()).on_bus >= 20);
    sink.reply = 200;
    await ended("delivered", 41);
    assert.deepEqual(numbers(sink.accepted.filter(({ json }) => json.key === "k0")), range(40));
  });

  test("no more events run at once than concurrency allows", async (t, bus) => {
    let [running, most] = [0, 0];
    async function reply() {
      most = Math.max(most, ++running);
      await sleep(100);
      running--;
    }
    const { flood, ended } = await setUp(t, bus, { p: pipeline({ concurrency: 3 }) }, { reply });
    await flood(20, 20);
    await ended("delivered", 20);
    assert.equal(most, 3);
  });
}
