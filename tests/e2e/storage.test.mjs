// The buses and the stores, and what keeps a record in one, under damage, a full disk and a clock that is set.

import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { busNamed, fakeClock, forEachBus, run, smallDisk, sqlite, startBridge, startSink, until } from "../harness/index.mjs";
import { startSlack } from "../standins/slack.mjs";
import { call, numbers, pipeline, range, setUp } from "./delivery/support.mjs";
import { WITH_IDS, together, untilAccepted } from "./rules-support.mjs";
import { startServer } from "./subscriptions-server.mjs";

const DAY = 86_400;

/** Restarts the bridge with every record whose key is like `pattern` cut short. */
async function damage(bridge, pattern) {
  await bridge.stop();
  assert.ok((await sqlite(path.join(bridge.dataDir, "state.db"), "UPDATE records SET value = substr(value, 1, 12) WHERE key LIKE ?", pattern)) > 0);
  await bridge.start();
}

async function isReported(bridge, place) {
  await bridge.logged(/ERROR.*damaged/);
  await until(() => bridge.metric("hookspan_damaged_total", { place }), "the damage to be counted");
}

/** A bridge that posts each event to one Slack thread. `say` gives the thread that a new post went to. */
async function threading(t, options) {
  const slack = await startSlack(t, { pace: 0 });
  const config = {
    connections: { slack: { type: "slack", url: slack.apiUrl, token: slack.token, channel_rate: "1000/s" } },
    sources: { in: { type: "webhook", verify: "none" } },
    pipelines: { p: { from: "in", steps: [{ type: "slack.post", connection: "slack", channel: "#design", thread_key: "one", text: "hi" }] } },
  };
  const bridge = await startBridge(t, { config, ...options });
  async function say() {
    const [posted, delivered] = [slack.messages.length, await bridge.metric("hookspan_deliveries_total", { outcome: "delivered" })];
    await bridge.post("in", {});
    await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, delivered + 1);
    return slack.messages[posted].thread_ts ?? slack.messages[posted].ts;
  }
  return { bridge, say };
}

const logging = (source) => ({
  sources: { in: { type: "webhook", verify: "none", event: { id: "{{data.id}}" }, ...source } },
  pipelines: { p: { from: "in", steps: [{ type: "log", message: "hi" }] } },
});

const history = async (bridge, query = "") => (await bridge.admin(`/api/events?${query}`)).json.events.map(({ event }) => event.id);

together("a damaged record", () => {
  test("of a Slack thread begins a new thread", async (t) => {
    const { bridge, say } = await threading(t);
    const first = await say();
    await damage(bridge, "thread/%");
    const second = await say();
    assert.notEqual(second, first);
    assert.equal(await say(), second);
    await isReported(bridge, "state");
  });

  test("of a cursor is a gap, and the subscription goes on", async (t) => {
    const [server, sink] = [await startServer(t, "graphql-ws 4.5.1"), await startSink(t)];
    const query = "subscription($workspaceId: String!) { commands(workspaceId: $workspaceId) { ... on UploadAssetCommand { elementId } } }";
    const config = {
      connections: { bluescape: { type: "bluescape", url: server.url, token: "a-test-token" }, sink: { type: "http", url: sink.url } },
      sources: { in: { type: "graphql.subscription", connection: "bluescape", query, variables: { workspaceId: "w1" } } },
      pipelines: { p: pipeline() },
    };
    const bridge = await startBridge(t, { config });
    await server.started(1);
    server.emit();
    await sink.received(1);
    await damage(bridge, "cursor/%");
    await server.started(2);
    server.emit();
    await sink.received(2);
    await bridge.untilMetric("hookspan_source_errors_total", { source: "in", reason: "gap" }, 1);
    await isReported(bridge, "state");
  });

  test("of a token gets a new token", async (t) => {
    const provider = await startSink(t, { json: { access_token: "an-access-token", token_type: "Bearer", expires_in: 3600 } });
    const oauth = { grant: "client_credentials", client_id: "storage", client_secret: "a-client-secret", token_url: provider.url };
    const { bridge, send, ended } = await setUp(t, undefined, { p: pipeline() }, { connection: { oauth } });
    await send({ n: 0 });
    await ended("delivered", 1);
    await damage(bridge, "oauth/%");
    await send({ n: 1 });
    await ended("delivered", 1);
    assert.equal(provider.requests.length, 2);
    await isReported(bridge, "state");
  });

  test("of the history hides only its own events", async (t) => {
    const bridge = await startBridge(t, { config: logging() });
    for (const id of ["lost", "kept"]) {
      await bridge.post("in", { id });
      await until(async () => (await history(bridge)).includes(id), "the run");
      if (id === "lost") await damage(bridge, "history/%");
    }
    assert.deepEqual(await history(bridge), ["kept"]);
    await isReported(bridge, "state");
  });
});

/** A bridge on a small disk. `shell` runs a script in its data folder. */
async function onSmallDisk(t, bus, more, options) {
  const disk = await smallDisk(t, "64m");
  const rig = await setUp(t, bus, { p: pipeline({ steps: [call("a", { json: { n: "{{data.n}}" } })], ...more }) }, { ...WITH_IDS, dataDir: disk.dir, wrapper: disk.wrapper, ...options });
  const [program, ...args] = disk.wrapper;
  return { ...rig, shell: (script) => run(program, [...args, "sh", "-c", `cd ${disk.dir} && ${script}`], { check: true }) };
}

const FILL_DISK = "! cat /dev/zero >other";

together("a disk that another program has filled", () => {
  test("does not keep RabbitMQ's events from running, though their ids cannot be noted", async (t) => {
    const { sink, send, shell, ended } = await onSmallDisk(t, await busNamed("amqp"));
    await send({ key: "k", n: 0 });
    await ended("delivered", 1);
    await shell(FILL_DISK);
    await send(...range(300).map((n) => ({ key: "k", n })));
    await ended("delivered", 300);
    assert.deepEqual(numbers(sink.accepted), range(300));
  });

  test("gives 503 while a damaged bus has no room for its salvage, and then the bus goes on", async (t) => {
    const { sink, bridge, send, shell } = await onSmallDisk(t, undefined, { max_waiting: 1 }, { reply: 500 });
    await send(...range(140).map((n) => ({ key: "k", n, mark: `<${n}>`, text: "x".repeat(100_000) })));
    await bridge.stop();
    await shell(`dd if=/dev/zero of=bus.db bs=4096 count=1 conv=notrunc seek=$(($(grep -abo -m1 '<10>' bus.db | cut -d: -f1) / 4096))`);
    await shell(`${FILL_DISK} && truncate -s -2M other`);
    sink.reply = 200;
    await bridge.start();
    await bridge.logged(/damaged, and cannot be salvaged yet/);
    const refusal = await bridge.post("in", { key: "k", n: 140 });
    assert.equal(refusal.status, 503);
    assert.match(refusal.text, /damaged/);
    await bridge.untilMetric("hookspan_bus_up", {}, 0);

    await shell("rm other");
    await until(async () => (await bridge.post("in", { key: "k", n: 140 })).status === 200, "the salvage");
    await until(() => numbers(sink.accepted).includes(140), "the last event");
    const lost = range(141).filter((n) => !numbers(sink.accepted).includes(n));
    assert.ok(lost.includes(10) && lost.length <= 8, `lost: ${lost}`);
    await isReported(bridge, "bus");
  });
});

forEachBus(
  (test) => {
    test("an id stays seen while the clock is set forward and back", async (t, bus) => {
      const clock = fakeClock(t);
      const { sink, send } = await setUp(t, bus, { p: pipeline() }, { ...WITH_IDS, env: clock.env });
      for (const [n, shift] of [0, DAY, -2 * DAY].entries()) {
        clock.shift(shift);
        await send(...range(n + 1).map((n) => ({ key: "k", n })));
        await untilAccepted(sink, n + 1);
        assert.deepEqual(numbers(sink.accepted), range(n + 1));
      }
    });

    test("a record does not expire when the clock is set forward, nor after a restart", async (t, bus) => {
      const clock = fakeClock(t);
      const { bridge, say } = await threading(t, { bus, env: clock.env });
      const thread = await say();
      clock.shift(100 * DAY);
      await bridge.stop();
      await bridge.start();
      assert.equal(await say(), thread);
    });
  },
  { concurrency: 2 },
);

test("a full history keeps the runs that come after the clock is set back", async (t) => {
  const clock = fakeClock(t);
  const bridge = await startBridge(t, { config: logging({ split: "data.items" }), env: clock.env });
  for (const ids of [range(1000), ["late"]]) {
    await bridge.post("in", { items: ids.map((id) => ({ id })) });
    await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, ids.length);
    await bridge.stop();
    clock.shift(-3600);
    await bridge.start();
  }
  assert.deepEqual(await history(bridge, "search=late"), ["late"]);
});
