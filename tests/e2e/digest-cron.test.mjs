// A digest with a cron, on the real stores. The engine's simulation has the rest of its rules.

import assert from "node:assert/strict";
import { test } from "node:test";
import { fakeClock, forEachBus, startBridge } from "../harness/index.mjs";
import { configOf, range, setUp } from "./delivery/support.mjs";
import { digesting, digests, together, untilAccepted, untilWaiting } from "./rules-support.mjs";

const AN_HOUR = 3600;

/** A daily tick that is at least `hours` away, in a zone that is nine hours ahead of UTC all year. */
const daily = (hours) => ({ cron: `0 ${(new Date().getUTCHours() + 9 + hours + 1) % 24} * * *`, zone: "Asia/Tokyo", max: 2 });
const numbered = (count) => range(count).map((n) => ({ n }));

together("digest.cron", () => {
  test("a tick that is missed during kill -9 runs at the start, in parts, and later events wait for the next", async (t) => {
    const clock = fakeClock(t);
    const { sink, bridge, send } = await setUp(t, undefined, { p: digesting(daily(2), { max_waiting: 4 }) }, { env: clock.env });
    await send(...numbered(4));
    await untilWaiting(bridge, 4);
    await send({ n: 4 }, { n: 5 });
    await bridge.kill();
    assert.deepEqual(sink.requests, []);
    clock.shift(4 * AN_HOUR);
    await bridge.start();
    await send({ n: 6 });
    await untilAccepted(sink, 3);
    await untilWaiting(bridge, 1);
    assert.deepEqual(digests(sink.requests), [[0, 1], [2, 3], [4, 5]]);

    clock.shift(24 * AN_HOUR);
    await untilAccepted(sink, 4);
    assert.deepEqual(digests(sink.requests).at(-1), [6]);
  });

  test("edits between every and cron apply to the events that wait", async (t) => {
    const { sink, bridge, send, edit } = await setUp(t, undefined, { p: digesting({ every: "1h" }) });
    await send(...numbered(3));
    await edit({ p: digesting(daily(2)) });
    await untilWaiting(bridge, 3);
    await edit({ p: digesting({ every: "1ms", max: 1 }) });
    await untilAccepted(sink, 3);
    assert.deepEqual(digests(sink.requests), [[0], [1], [2]]);
  });

  forEachBus(
    (test) => {
      test("each event is in one part, whichever replica took it", async (t, bus) => {
        const pipelines = { p: digesting({ cron: "*/2 * * * * *", max: 2 }) };
        const { sink, send, backlog } = await setUp(t, bus, pipelines);
        const other = await startBridge(t, { bus, config: configOf(sink, pipelines) });
        for (const n of [0, 2, 4]) {
          await send({ n });
          await other.post("in", { n: n + 1 });
        }
        await untilAccepted(sink, 3);
        await backlog(0);
        assert.deepEqual(digests(sink.requests).flat(), range(6));
      });
    },
    { replicas: true, buses: ["nats"] },
  );
});
