// A bridge with one source, `in`, and one sink. Its events are `{ key, n }`, and `key` is their subject.

import assert from "node:assert/strict";
import { startBridge, startSink, until } from "../../harness/index.mjs";

/** A step that sends the event's data to `/name` at the sink. */
export const call = (name, more = {}) => ({ type: "http", connection: "sink", path: `/${name}`, json: "{{data}}", ...more });

/** A pipeline that retries quickly. */
export const pipeline = (more = {}) => ({
  from: "in",
  retry: { delay: "50ms", max_delay: "200ms" },
  steps: [call("a")],
  ...more,
});

export const configOf = (sink, pipelines, { connection, connections, event } = {}) => ({
  connections: { sink: { type: "http", url: sink.url, ...connection }, ...connections },
  sources: { in: { type: "webhook", verify: "none", event: { subject: "{{default data.key ''}}", ...event } } },
  pipelines,
});

/** Starts both. `options` go to `configOf` and to `startBridge`; `reply` is the sink's. */
export async function setUp(t, bus, pipelines, { reply, ...options } = {}) {
  const sink = await startSink(t, reply);
  const bridge = await startBridge(t, { bus, config: configOf(sink, pipelines, options), ...options });

  /** Posts events one after another. */
  async function send(...events) {
    for (const event of events) assert.equal((await bridge.post("in", event)).status, 200);
  }

  /** Posts `count` events on `keys` keys, each key in order. */
  function flood(count, keys, name = (index) => `k${index}`) {
    const onKey = (index) => range(count / keys).map((n) => ({ key: name(index), n }));
    return Promise.all(range(keys).map((index) => send(...onKey(index))));
  }

  /** Changes the pipelines, and waits until the change runs. */
  async function edit(next, more = options) {
    const reloads = () => bridge.metric("hookspan_config_reloads_total", { outcome: "ok" });
    const before = await reloads();
    bridge.configure(configOf(sink, next, more));
    await until(async () => (await reloads()) > before, "a reload");
  }

  const ended = (outcome, count, name = "p") => bridge.untilMetric("hookspan_deliveries_total", { pipeline: name, outcome }, count);
  const backlog = (count, name = "p") => bridge.untilMetric("hookspan_backlog", { pipeline: name }, count);
  const json = async (...args) => JSON.parse((await bridge.cli([...args, "--json"], { check: true })).stdout);
  return { sink, bridge, send, flood, edit, ended, backlog, json };
}

export const range = (count) => Array.from({ length: count }, (_, index) => index);
export const paths = (requests) => requests.map(({ path }) => path);
export const numbers = (requests) => requests.map(({ json }) => json.n);

/** The numbers that arrived on each key. */
export function byKey(requests) {
  const keys = {};
  for (const { json } of requests) (keys[json.key] ??= []).push(json.n);
  return keys;
}
