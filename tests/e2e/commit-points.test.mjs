// A digest, a replay and a move each happen once and wholly, through a crash and when two people ask at once.

import assert from "node:assert/strict";
import { test } from "node:test";
import { fakeClock, freshNamespace, sharedPostgres, startNats, startProxy, until } from "../harness/index.mjs";
import { byKey, call, numbers, pipeline, range, setUp } from "./delivery/support.mjs";
import { digesting, digests, onEachStore, together, untilAccepted, untilWaiting } from "./rules-support.mjs";

/** The number of records in the state store of the bridge that has `nats` to itself. */
async function records(nats) {
  const [{ stream_detail: streams }] = (await nats.monitor("/jsz?streams=1")).account_details;
  return streams.find(({ name }) => name === "KV_hookspan_state").state.messages;
}

/** Asks twice at once. One of the two may be refused, since the other has done the work. */
async function twice(bridge, route, body) {
  const replies = await Promise.all(range(2).map(() => bridge.admin(route, { body })));
  assert.ok(replies.some(({ status }) => status === 200), replies[0].text);
}

const onEachKey = (keys, count) => Object.fromEntries(range(keys).map((index) => [`k${index}`, range(count)]));

together("commit points", () => {
  test("a dropped event does not come back from a bus that missed the ack of its parking", async (t) => {
    const nats = await startNats(t);
    const proxy = await startProxy(t, nats.port);
    const flags = ["--bus", proxy.through(nats.url), "--state", (await sharedPostgres()).url, "--namespace", freshNamespace()];
    const { sink, bridge, send } = await setUp(t, { flags }, { p: pipeline() }, { reply: 500 });
    sink.script(async () => {
      await sent;
      proxy.stall();
      return 500;
    });
    const sent = send({ key: "k", n: 1 });
    const { id } = await until(async () => (await bridge.admin("/api/waiting")).json.items[0], "the event to wait");
    assert.deepEqual((await bridge.admin("/api/waiting/drop", { body: { ids: [id] } })).json, { count: 1 });

    await bridge.kill();
    proxy.cut();
    proxy.resume();
    sink.reply = 200;
    await bridge.start();
    await send({ key: "k", n: 2 });
    await until(() => numbers(sink.accepted).includes(2), "the next event");
    assert.deepEqual(numbers(sink.accepted), [2]);
  });

  test("kill -9 while a digest of 1,000 is being made on NATS leaves one digest", async (t) => {
    const [nats, clock] = [await startNats(t), fakeClock(t)];
    const p = digesting({ every: "1h", max: 1000 });
    const { sink, bridge, send, backlog } = await setUp(t, { flags: ["--bus", nats.url] }, { p }, { reply: 500, env: clock.env });
    await send(...range(999).map((n) => ({ n })));
    await untilWaiting(bridge, 999);
    const before = await records(nats);
    await send({ n: 999 });
    await until(async () => sink.requests.length > 0 || (await records(nats)) < before - 50, { what: "the digest to be under way", every: 5 });
    await bridge.kill();

    // Any part that was left behind is now due as well.
    clock.shift(2 * 3600);
    await bridge.start();
    // Until now a success could have been lost with the process, and rightly repeated.
    sink.reply = 200;
    await untilAccepted(sink, 1);
    await backlog(0);
    assert.deepEqual(digests(sink.accepted).map((list) => `${list.length} from ${list[0]}`), ["1000 from 0"]);
    assert.deepEqual(digests(sink.accepted), [range(1000)]);
  });

  onEachStore((test) => {
    test("two replays at once run each dead letter once", async (t, bus) => {
      const { sink, bridge, flood, ended, backlog } = await setUp(t, bus, { p: pipeline() }, { reply: 400 });
      await flood(300, 10);
      await ended("dead", 300);
      await backlog(0);
      sink.reply = 200;
      await twice(bridge, "/api/dead/replay", { all: true });
      await untilAccepted(sink, 300);
      await backlog(0);
      assert.equal(sink.accepted.length, 300);
      assert.deepEqual(byKey(sink.accepted), onEachKey(10, 30));
      assert.deepEqual(await bridge.deadLetters(), []);
    });

    test("two moves at once run each event once", async (t, bus) => {
      const { sink, bridge, flood, edit, backlog } = await setUp(t, bus, { p: pipeline() }, { reply: ({ path }) => (path === "/a" ? 500 : 200) });
      await flood(200, 5);
      await edit({ renamed: pipeline({ steps: [call("b")] }) });
      await twice(bridge, "/api/backlog/move", { pipeline: "p", to: "renamed" });
      await untilAccepted(sink, 200);
      await backlog(0, "renamed");
      assert.deepEqual(byKey(sink.accepted), onEachKey(5, 40));
    });
  });
});
