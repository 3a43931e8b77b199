import assert from "node:assert/strict";
import { HANG, until } from "../../harness/index.mjs";
import { byKey, call, paths, pipeline, range, setUp } from "./support.mjs";

/** Posts until the bridge takes the event, as a sender that retries does. */
const insist = (bridge, event) => until(async () => (await bridge.post("in", event)).status === 200, "the bridge to take an event");

export default function crashes(test) {
  test("a kill during a call repeats that call, and not the step before it", async (t, bus) => {
    const { sink, bridge, send, ended } = await setUp(t, bus, { p: pipeline({ steps: [call("a"), call("b")] }) });
    sink.script(200, HANG);
    await send({ key: "k" });
    await sink.received(2);
    await bridge.restart();
    await ended("delivered", 1);
    assert.deepEqual(paths(sink.requests), ["/a", "/b", "/b"]);
  });

  test("events on 50 keys go through kill -9s: every one that got 200 arrives, each key in order", async (t, bus) => {
    // On a broker, each kill costs a lease's lifetime, and the fault tests do it at length.
    const [perKey, kills] = bus.name === "embedded" ? [100, 10] : [20, 2];
    let calls = 0;
    const { sink, bridge, backlog } = await setUp(t, bus, { p: pipeline() }, { reply: () => (++calls % 97 === 0 ? 500 : 200) });
    let sent = 0;
    const senders = range(50).map(async (index) => {
      for (const n of range(perKey)) await insist(bridge, { key: `k${index}`, n }).then(() => sent++);
    });
    for (const kill of range(kills)) {
      await until(() => sent >= ((kill + 1) * 50 * perKey) / (kills + 1), { every: 5 });
      await bridge.restart();
    }
    await Promise.all(senders);
    await backlog(0);

    const keys = Object.values(byKey(sink.accepted));
    assert.equal(keys.length, 50);
    for (const arrived of keys) {
      assert.deepEqual([...new Set(arrived)], range(perKey));
      if (bus.name === "embedded") assert.deepEqual(arrived, arrived.toSorted((a, b) => a - b), "only a key's last event repeats");
    }
  });

  test("on SIGTERM /readyz fails first, the port drains, and every 200 is delivered once", async (t, bus) => {
    const { sink, bridge } = await setUp(t, bus, { p: pipeline() }, { flags: ["--drain-delay", "1s", "--drain-timeout", "60s"] });
    const taken = [];
    const senders = range(4).map(async (index) => {
      for (let n = 0; ; n++) {
        const reply = await bridge.post("in", { key: `k${index}-${n % 10}`, n }).catch(() => undefined);
        if (reply?.status !== 200) return;
        taken.push(`k${index}-${n % 10} ${n}`);
      }
    });
    await until(() => taken.length >= 50);
    bridge.signal("SIGTERM");
    await until(async () => (await bridge.admin("/readyz")).status === 503);
    assert.equal((await bridge.post("in", { key: "late", n: 0 })).status, 200);
    await Promise.all(senders);
    assert.equal((await bridge.exited()).code, 0);
    assert.deepEqual(sink.requests.map(({ json }) => `${json.key} ${json.n}`).sort(), [...taken, "late 0"].sort());
  });
}
