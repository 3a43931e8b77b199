// An evaluation that takes for ever holds up only its own pipeline or source.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { startBridge, startSink, until } from "../harness/index.mjs";

/** With this many items in `data.n`, each of these would run for days. */
const ITEMS = 3000;
const CONDITION = "data.n.all(a, data.n.all(b, data.n.all(c, data.n.all(d, a + b + c + d >= 0))))";
const TEMPLATE = "{{#each data.n}}{{#each @root.data.n}}{{#if (json @root.data)}}{{/if}}{{/each}}{{/each}}";

/** The processor time that it has used, in hundredths of a second. */
const cpuTicks = ({ pid }) => Number(readFileSync(`/proc/${pid}/stat`, "utf8").replace(/^.*\) /s, "").split(" ")[11]);

const log = { type: "log", message: "done" };
const PLACES = {
  "a pipeline's when": { pipeline: { when: CONDITION } },
  order_by: { pipeline: { order_by: TEMPLATE } },
  "a step's when under for_each": { step: { ...log, for_each: "data.n", when: `item >= 0 && ${CONDITION}` } },
  "a step's template": { step: { ...log, message: TEMPLATE } },
  "a condition on a reply": { step: { type: "http", connection: "sink", path: "/slow", fail_when: CONDITION } },
  split: { source: { split: `${CONDITION} ? [1] : []` } },
  "a source's event": { source: { event: { subject: TEMPLATE } } },
  "a handshake": { source: { handshake: { when: CONDITION } } },
  "a poll's items": { poll: { items: `${CONDITION.replaceAll("data.n", "reply.body.n")} ? [1] : []` } },
};

for (const [place, { source, poll, pipeline, step = log }] of Object.entries(PLACES)) {
  test(`webhooks, /healthz, other pipelines and reloads go on during ${place}`, async (t) => {
    const n = Array.from({ length: ITEMS }, (_, n) => n);
    const sink = await startSink(t, { json: { n } });
    const webhook = { type: "webhook", verify: "none" };
    const config = {
      connections: { sink: { type: "http", url: sink.url } },
      sources: { slow: poll ? { type: "poll", connection: "sink", every: "1m", ...poll } : { ...webhook, ...source }, other: webhook },
      pipelines: {
        slow: { from: "slow", steps: [step], ...pipeline },
        other: { from: "other", steps: [{ type: "http", connection: "sink", path: "/other", json: "{{#each data.n}}{{len ../data.n}}{{/each}}" }] },
      },
    };
    const bridge = await startBridge(t, { config });
    const before = cpuTicks(bridge);
    // A source that is still evaluating never answers.
    bridge.post("slow", { n }).catch(() => {});
    await until(() => cpuTicks(bridge) > before + 20, "the evaluation to be under way");

    assert.equal((await bridge.admin("/healthz")).status, 200);
    assert.equal((await bridge.post("other", { n: [1], large: "x".repeat(200_000) })).status, 200);
    await sink.received(1, ({ path }) => path === "/other");
    bridge.configure({ ...config, pipelines: { ...config.pipelines, added: { from: "other", steps: [log] } } });
    bridge.signal("SIGHUP");
    await bridge.logged(/reloaded/);
    assert.ok(!(await bridge.metric("hookspan_deliveries_total", { pipeline: "slow" })));
    await bridge.kill();
  });
}
