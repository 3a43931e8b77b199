// The sources that run by themselves: schedules, polls and dead letters.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { busNamed, fakeClock, startBridge, startSink, until } from "../harness/index.mjs";
import { bodies, forwarding } from "./feeds-support.mjs";

const isUp = (bridge, source, value) => bridge.untilMetric("hookspan_source_up", { source }, value);
const reloaded = (bridge, count = 1) => bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, count);

describe("a schedule", { concurrency: 3 }, () => {
  const HOURLY = { tick: { type: "schedule", every: "1h" } };
  const hourOf = ({ data }) => Date.parse(data.time) / 3600_000;

  /** A bridge whose clock stands at half past an hour, whose number is `hour`. */
  async function startAtHalfPast(t, sources) {
    const [sink, clock, hour] = [await startSink(t), fakeClock(t), Math.floor(Date.now() / 3600_000)];
    clock.shift((hour + 0.5) * 3600 - Date.now() / 1000);
    const bridge = await startBridge(t, { config: forwarding(sink, sources), env: clock.env });
    await isUp(bridge, "tick", 1);
    return { sink, clock, hour, bridge };
  }

  test("ticks at its time in its zone", async (t) => {
    const [sink, clock] = [await startSink(t), fakeClock(t)];
    clock.shift((Date.parse("2030-07-01T06:30:00Z") - Date.now()) / 1000);
    const config = forwarding(sink, { tick: { type: "schedule", cron: "0 9 * * 1-5", zone: "Europe/Paris" } });
    await isUp(await startBridge(t, { config, env: clock.env }), "tick", 1);
    clock.shift(1800);
    const [{ event, data }] = await bodies(sink, "tick", 1);
    assert.deepEqual([data, event.type, event.time], [{ time: "2030-07-01T07:00:00.000Z" }, "tick", data.time]);
  });

  test("runs the last tick that a stop missed, and only that", async (t) => {
    const { sink, clock, hour, bridge } = await startAtHalfPast(t, HOURLY);
    await bridge.stop();
    clock.shift(5 * 3600);
    await bridge.start();
    await bodies(sink, "tick", 1);
    await bridge.restart();
    await isUp(bridge, "tick", 1);
    clock.shift(3600);
    const ticks = await until(async () => (await bodies(sink, "tick")).some((tick) => hourOf(tick) === hour + 6) && bodies(sink, "tick"));
    assert.deepEqual([...new Set(ticks.map(hourOf))], [hour + 5, hour + 6]);
  });

  test("goes on when the clock is set back past ticks that have run", async (t) => {
    const [sink, clock] = [await startSink(t), fakeClock(t)];
    await startBridge(t, { config: forwarding(sink, { tick: { type: "schedule", every: "200ms" } }), env: clock.env });
    const [first] = await bodies(sink, "tick", 1);
    clock.shift(-24 * 3600);
    await sink.received(2, ({ json }) => json.data.time < first.data.time);
  });

  test("owes nothing from before an edit", async (t) => {
    const { sink, clock, hour, bridge } = await startAtHalfPast(t, { tick: { type: "schedule", cron: "0 0 29 2 *" } });
    clock.shift(2 * 3600);
    bridge.configure(forwarding(sink, HOURLY));
    await reloaded(bridge);
    clock.shift(3600);
    assert.deepEqual((await bodies(sink, "tick", 1)).map(hourOf), [hour + 3]);
  });
});

describe("a poll", { concurrency: 3 }, () => {
  async function startPolling(t, reply, settings, options) {
    const [api, sink] = [await startSink(t, reply), await startSink(t)];
    const configFor = (more) => {
      const list = { type: "poll", connection: "api", path: "/items", every: "100ms", ...settings, ...more };
      return forwarding(sink, { list }, { api: { type: "http", url: `${api.url}/api`, token: "the-token" } });
    };
    const bridge = await startBridge(t, { config: configFor(), ...options });
    /** Waits until a poll has begun and ended. */
    const polled = () => api.received(api.requests.length + 2);
    const ids = async (count) => (await bodies(sink, "list", count)).map(({ data }) => data.id);
    return { api, sink, bridge, configFor, polled, ids };
  }

  test("skips what it first finds, and runs an item once: through a reordering, an empty list, an edit, a restart and a day", async (t) => {
    let items = [{ id: 1, a: 1 }];
    const clock = fakeClock(t);
    const { bridge, configFor, polled, ids } = await startPolling(t, () => ({ json: items }), {}, { env: clock.env });
    await polled();
    for (items of [[{ id: 2 }, { a: 1, id: 1 }, { id: 2 }], [], [{ id: 1, a: 1 }, { id: 2 }]]) await polled();
    bridge.configure(configFor({ every: "150ms", query: { size: 50 } }));
    await reloaded(bridge);
    await bridge.stop();
    clock.shift(24 * 3600);
    items = [{ id: 2 }, { id: 1, a: 1 }, { id: 1, a: "changed" }];
    await bridge.start();
    assert.deepEqual(await ids(2), [2, 1]);
    await polled();
    assert.deepEqual(await ids(), [2, 1]);
  });

  test("follows pages and a cursor, which outlasts a restart and a reply without one", async (t) => {
    const pages = {
      "/api/items?since=": { headers: { link: '<?page=2>; rel="next"' }, json: { items: [{ id: 1 }], next: "early" } },
      "/api/items?page=2": { headers: { link: '</api/items?page=2>; rel="next"' }, json: { items: [{ id: 2 }], next: "a b" } },
      "/api/items?since=a%20b": { json: { items: [{ id: 2, changed: true }, { id: 3 }], next: null } },
    };
    const settings = { items: "reply.body.items", cursor: "reply.body.next", query: { since: '{{default cursor ""}}' }, first: "emit" };
    const { api, bridge, polled, ids } = await startPolling(t, ({ url }) => pages[url], { ...settings, event: { id: "{{data.id}}", subject: "all" } });
    assert.deepEqual(await ids(3), [1, 2, 3]);
    await bridge.stop();
    await bridge.start();
    await polled();
    assert.deepEqual([...new Set(api.requests.slice(2).map(({ url }) => url))], ["/api/items?since=a%20b"]);
    assert.equal(api.requests[1].headers.authorization, "Bearer the-token");
  });

  test("says why a reply is of no use, forgets nothing, and goes on", async (t) => {
    const other = await startSink(t);
    const { api, bridge, polled, ids } = await startPolling(t, { json: [{ id: 1 }] });
    await polled();
    for (const [reply, reason] of [
      [{ json: { total: 1, values: [] } }, /not a list.*items: reply\.body\.values/],
      [{ body: "<html>" }, /not a list in JSON/],
      [404, /HTTP 404/],
      [{ headers: { link: `<${other.url}/api>; rel=next` }, json: [{ id: 2 }] }, /the next page: .* does not lie under/],
    ]) {
      api.reply = reply;
      await bridge.logged(reason);
      await isUp(bridge, "list", 0);
    }
    api.reply = { json: [{ id: 1 }, { id: 2 }, { id: 3 }] };
    await isUp(bridge, "list", 1);
    assert.deepEqual([await ids(2), other.requests], [[2, 3], []]);
  });

  test("loses no item that comes while its first poll cannot be finished, or after a null list", async (t) => {
    let [first, second] = [[{ id: "old" }], 500];
    const reply = ({ url }) => (url.endsWith("page=2") ? second : { headers: { link: "<?page=2>; rel=next" }, json: { items: first } });
    const { api, polled, ids } = await startPolling(t, reply, { items: "reply.body.items", event: { subject: "all" } });
    await api.received(2);
    first = [{ id: "new" }, { id: "old" }];
    await ids(1);
    second = { json: { items: [{ id: "older" }] } };
    await api.received(api.requests.length + 3);
    [first, second] = [null, { json: { items: [{ id: "last" }] } }];
    await polled();
    assert.deepEqual(await ids(2), ["new", "last"]);
  });

  test("really asks in a dry run, and only prints what its steps would send", async (t) => {
    const { sink, bridge } = await startPolling(t, { json: [{ id: "one" }] }, { first: "emit" }, { flags: ["--dry-run"] });
    await bridge.logged(/"id":"one"/);
    assert.deepEqual(sink.requests, []);
  });
});

describe("dead letters", { concurrency: 2 }, () => {
  function failing(sink, sources) {
    const config = forwarding(sink, { in: { type: "webhook", verify: "none" }, ...sources });
    config.pipelines.other = { from: "in", steps: [{ id: "call", type: "http", connection: "sink", path: "/other" }] };
    return config;
  }

  test("are each told of once, again after a replay, and not from before the source or from other pipelines", async (t) => {
    const sink = await startSink(t, ({ path }) => (path === "/failures" ? 200 : { status: 403, body: "not you" }));
    const bridge = await startBridge(t, { config: failing(sink, {}) });
    await bridge.post("in", { n: "old" });
    await bridge.deadLetters(2);
    bridge.configure(failing(sink, { failures: { type: "dead_letters", pipelines: "oth*" } }));
    await reloaded(bridge);
    const { json } = await bridge.post("in", { n: 1 });
    const [{ data }] = await bodies(sink, "failures", 1);
    assert.deepEqual([data.pipeline, data.step, data.event.id, data.event.data], ["other", "call", json.ids[0], { n: 1 }]);
    assert.match(data.error, /403.*not you/);

    await bridge.stop();
    await bridge.start();
    await bridge.cli(["dead", "replay", data.id], { check: true });
    await bodies(sink, "failures", 2);
    await bridge.post("in", { n: "x".repeat(300_000) });
    assert.deepEqual((await bodies(sink, "failures", 3)).map((told) => told.data.event.data), [{ n: 1 }, { n: 1 }, null]);
  });

  test("make no loop, also between two such sources whose pipelines fail", async (t) => {
    const sink = await startSink(t, 403);
    const config = forwarding(sink, { in: { type: "webhook", verify: "none" }, one: { type: "dead_letters" }, two: { type: "dead_letters" } });
    const bridge = await startBridge(t, { config });
    // The event, each source's word of it, and each one's word of the other's. The second round shows that the first has ended.
    for (const round of [1, 2]) {
      await bridge.post("in", { round });
      await bridge.deadLetters(5 * round);
    }
    assert.equal(sink.requests.length, 10);
  });
});

test("three replicas that are killed in turn lose no tick, item or dead letter, and make none twice", async (t) => {
  const items = [];
  const [api, sink, bus] = [await startSink(t, () => ({ json: items })), await startSink(t), await busNamed("nats")];
  const sources = {
    tick: { type: "schedule", every: "500ms" },
    list: { type: "poll", connection: "api", every: "200ms", first: "emit" },
    failures: { type: "dead_letters" },
  };
  const config = forwarding(sink, sources, { api: { type: "http", url: api.url } });
  config.pipelines.doomed = { from: "list", steps: [{ type: "log", message: "{{data.missing}}" }] };
  const replicas = await Promise.all([0, 1, 2].map(() => startBridge(t, { config, bus })));
  const adding = setInterval(() => items.push({ id: items.length }), 200);
  t.after(() => clearInterval(adding));

  /** The values that arrived. A step may repeat after a kill, but then for the same event, with the same key. */
  function arrived(name, value) {
    const requests = sink.requests.filter(({ path }) => path === `/${name}`);
    return [...new Map(requests.map(({ headers, json }) => [headers["idempotency-key"], value(json.data)])).values()].sort((a, b) => a - b);
  }
  const ticks = () => arrived("tick", ({ time }) => Date.parse(time) / 500);
  const isPast = (time) => ticks().at(-1) * 500 > time && arrived("list", ({ id }) => id).length > 0;
  await until(() => isPast(0), "the first tick and item");
  for (const victims of [[0, 1], [2]]) {
    await Promise.all(victims.map((index) => replicas[index].restart()));
    const now = Date.now();
    await until(() => isPast(now), "ticks to go on");
  }
  clearInterval(adding);

  const all = items.map(({ id }) => id);
  for (const [name, value] of [["list", ({ id }) => id], ["failures", ({ event }) => event.data.id]]) {
    await until(() => new Set(arrived(name, value)).size === all.length, () => `${all.length} of ${name}, not ${arrived(name, value)}`);
    assert.deepEqual(arrived(name, value), all, name);
  }
  assert.deepEqual(ticks(), ticks().map((_, index) => ticks()[0] + index));
});
