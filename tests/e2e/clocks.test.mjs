// The time of day decides neither order nor identity, and `give_up_after` counts only what it should.

import assert from "node:assert/strict";
import { test } from "node:test";
import { fakeClock } from "../harness/index.mjs";
import { call, numbers, pipeline, range, setUp } from "./delivery/support.mjs";
import { digesting, onEachStore, together, untilAccepted } from "./rules-support.mjs";

const AN_HOUR = 3600;

async function setUpWithClock(t, bus, pipelines, options) {
  const clock = fakeClock(t);
  return { clock, ...(await setUp(t, bus, pipelines, { env: clock.env, ...options })) };
}

together("clocks", () => {
  onEachStore((test) => {
    const renamed = pipeline({ steps: [call("b")] });
    const onlyRenamedWorks = { reply: ({ path }) => (path === "/b" ? 200 : 500) };

    test("a move leaves out nothing because the clock was set back before the rename", async (t, bus) => {
      const { clock, sink, send, edit, json, backlog } = await setUpWithClock(t, bus, { p: pipeline() }, onlyRenamedWorks);
      await send(...range(5).map((n) => ({ key: "k", n })));
      clock.shift(-60);
      await edit({ renamed });
      assert.deepEqual(await json("backlog", "move", "p", "renamed"), { events: 5, already_there: 0, dead_letters: 0 });
      await untilAccepted(sink, 5);
      await backlog(0, "renamed");
      assert.deepEqual(numbers(sink.accepted), range(5));
    });

    test("a move repeats nothing because the clock was set back after the rename", async (t, bus) => {
      const { clock, sink, send, edit, json, ended, backlog } = await setUpWithClock(t, bus, { p: pipeline() }, onlyRenamedWorks);
      await send({ key: "k", n: 0 });
      await edit({ renamed });
      clock.shift(-60);
      await send({ key: "k", n: 1 });
      await ended("delivered", 1, "renamed");
      assert.equal((await json("backlog", "move", "p", "renamed")).events, 1);
      await untilAccepted(sink, 2);
      await backlog(0, "renamed");
      assert.deepEqual(numbers(sink.accepted), [1, 0]);
    });

    test("a clock that is set back an hour holds up no debounce, digest or Retry-After of seconds", async (t, bus) => {
      const pipelines = { p: digesting({ every: "5s" }), debouncing: pipeline({ debounce: "5s", steps: [call("b")] }), resting: pipeline({ steps: [call("c")] }) };
      const { clock, sink, bridge, send } = await setUpWithClock(t, bus, pipelines);
      sink.script({ status: 503, headers: { "retry-after": "5" } });
      await send({ key: "k", n: 0 });
      await sink.received(1);
      await bridge.stop();
      clock.shift(-AN_HOUR);
      await bridge.start();
      await untilAccepted(sink, 3, 40_000);
      assert.deepEqual(sink.accepted.map(({ path }) => path).sort(), ["/a", "/b", "/c"]);
    });
  });

  for (const keys of [40, 1]) {
    test(`the wait at a rate limit does not count towards give_up_after, on ${keys === 1 ? "one key" : "many keys"}`, async (t) => {
      const p = pipeline({ retry: { delay: "50ms", give_up_after: "4s" } });
      const { sink, bridge, flood, backlog } = await setUp(t, undefined, { p }, { connection: { rate_limit: "5/s" } });
      sink.script(...range(37).map(() => 200), 503);
      await flood(40, keys);
      await sink.received(40);
      await backlog(0);
      assert.deepEqual((await bridge.deadLetters()).map(({ error }) => error), []);
      assert.deepEqual([sink.requests.length, sink.accepted.length], [41, 40]);
    });
  }
});
