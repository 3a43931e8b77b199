// The dashboard and the alerts, against a real Prometheus that scrapes real bridges.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import YAML from "yaml";
import { CHART } from "../harness/helm.mjs";
import { ROOT, busNamed, parseMetrics, startBridge, startSink, until, valueChange } from "../harness/index.mjs";
import { promtool, startPrometheus } from "../harness/prometheus.mjs";

const ALERTS = path.join(CHART, "files/alerts.yaml");
const ALERT_TESTS = path.join(import.meta.dirname, "monitoring-alerts.yaml");
const read = (file) => fs.readFileSync(path.resolve(ROOT, file), "utf8");
const rules = YAML.parse(read(ALERTS)).groups.flatMap((group) => group.rules);
const dashboard = JSON.parse(read(path.join(CHART, "files/dashboard.json")));
const queries = dashboard.panels.flatMap(({ title, targets = [] }) => targets.map(({ expr }) => ({ title, expr })));
const metricsIn = (text) => [...new Set(text.match(/\bhookspan_[a-z_]+/g))].sort();
const USED = metricsIn([...rules, ...queries].map(({ expr }) => expr).join(" "));

/** What Grafana sends, with every variable at "All" but the job. */
const filled = (expr, job) => expr.replaceAll("$__rate_interval", "1m").replaceAll("$job", job).replace(/\$(namespace|pipeline)/g, ".*");

const CONFIG = `
connections:
  tracker:
    type: http
    url: \${SINK}
    oauth: {grant: client_credentials, client_id: monitoring, client_secret: a-client-secret, token_url: "\${SINK}/token"}
sources:
  roadmap: {type: cycle.webhook, secret: "\${CYCLE_SECRET}"}
pipelines:
  track:
    from: roadmap
    when: data.value != "ignored"
    retry: {delay: 1h, max_delay: 1h}
    steps:
      - {id: send, type: http, connection: tracker, json: {value: "{{data.value}}"}}
`;

async function startBridges(t, count, bus) {
  const sink = await startSink(t, ({ path: route, json }) => {
    if (route === "/token") return { json: { access_token: "an-access-token", token_type: "Bearer", expires_in: 3600 } };
    return { refused: 400, failing: 500 }[json?.value] ?? 200;
  });
  const bridges = [];
  while (bridges.length < count) bridges.push(await startBridge(t, { config: CONFIG, env: { SINK: sink.url }, bus }));
  return bridges;
}

const post = (bridge, value, secret) => bridge.postCycle("roadmap", valueChange({ value, docId: value }), secret);

test("promtool fires and clears each alert", async () => {
  await promtool(["check", "rules", "--lint-fatal", ALERTS]);
  await promtool(["test", "rules", ALERT_TESTS]);
  const firesAndClears = ({ alert_rule_test: checks }) => checks.some((check) => check.exp_alerts.length) && !checks.at(-1).exp_alerts.length;
  const tested = YAML.parse(read(ALERT_TESTS)).tests.filter(firesAndClears).map((each) => each.alert_rule_test[0].alertname);
  assert.deepEqual([...new Set(tested)], rules.map(({ alert }) => alert));
});

test("each alert points at its entry in the runbook", () => {
  const entries = [...read("docs/runbook.md").matchAll(/^## (Hookspan\w+)$/gm)].map(([, name]) => name);
  assert.deepEqual(entries, rules.map(({ alert }) => alert));
  for (const { alert, annotations } of rules) assert.equal(annotations.runbook, `docs/runbook.md#${alert.toLowerCase()}`);
});

test("every series exists before the first event, is documented, and passes promtool", async (t) => {
  const bridges = [...(await startBridges(t, 1)), ...(await startBridges(t, 1, await busNamed("nats")))];
  const scrape = () => Promise.all(bridges.map(async (bridge) => (await bridge.admin("/metrics")).text));
  const absent = async () => {
    const names = parseMetrics((await scrape()).join("\n")).map(({ name }) => name);
    return USED.filter((name) => !names.includes(name));
  };
  await until(async () => (await absent()).length === 0, async () => `the series ${await absent()}`);

  const documented = metricsIn(read("docs/monitoring.md"));
  for (const text of await scrape()) {
    await promtool(["check", "metrics"], { input: text });
    const families = [...text.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => name);
    assert.deepEqual(families.filter((name) => !documented.includes(name)), []);
  }
});

test("what a reload removes leaves no gauge that would keep an alert firing", async (t) => {
  const sink = await startSink(t, 400);
  const roadmap = { type: "cycle.webhook", secret: "${CYCLE_SECRET}" };
  const kept = { from: "roadmap", steps: [{ type: "log", message: "kept" }] };
  const oauth = { client_id: "monitoring", authorize_url: sink.url, token_url: sink.url };
  const config = {
    connections: { open: { type: "http", url: sink.url }, locked: { type: "http", url: sink.url, oauth } },
    sources: { roadmap, feed: { type: "graphql.subscription", connection: "open", query: "subscription { a }" } },
    pipelines: { kept, doomed: { from: "roadmap", steps: [{ type: "http", connection: "open" }] } },
  };
  const bridge = await startBridge(t, { config });
  await post(bridge, "refused");
  const gauges = [
    ["hookspan_source_up", { source: "feed" }, 0, 1],
    ["hookspan_connection_needs_login", { connection: "locked" }, 1, 0],
    ["hookspan_dead_letters", { pipeline: "doomed" }, 1, 0],
    ["hookspan_orphaned_events", {}, 0, 1],
  ];
  for (const [name, labels, before] of gauges) await bridge.untilMetric(name, labels, before);
  bridge.configure({ sources: { roadmap }, pipelines: { kept } });
  for (const [name, labels, , after] of gauges) await bridge.untilMetric(name, labels, after);
});

test("under traffic", async (t) => {
  const [alone] = await startBridges(t, 1);
  const replicas = await startBridges(t, 2, await busNamed("nats"));
  const jobs = { alone: [alone.adminPort], replicas: replicas.map(({ adminPort }) => adminPort) };
  const prometheus = await startPrometheus(t, { jobs, ruleFiles: [ALERTS] });
  for (const bridge of [alone, replicas[0]]) {
    for (const value of ["refused", "refused", "failing", "ignored"]) assert.equal((await post(bridge, value)).status, 200);
    assert.equal((await post(bridge, "forged", "another-secret")).status, 401);
  }
  const panel = async (title, job) => (await prometheus.query(filled(queries.find((query) => query.title === title).expr, job)))[0]?.value;

  await t.test("every dashboard query returns data", async () => {
    let empty;
    async function allHaveData() {
      await Promise.all([alone, ...replicas].map((bridge) => post(bridge, "fine")));
      empty = [];
      for (const job of Object.keys(jobs)) {
        for (const { title, expr } of queries) {
          const samples = await prometheus.query(filled(expr, job));
          const embeddedOnly = title === "Space used" && job === "replicas";
          if (!embeddedOnly && !samples.some(({ value }) => Number.isFinite(value))) empty.push(`${title} (${job})`);
        }
      }
      return empty.length === 0;
    }
    await until(allHaveData, { what: () => `data in ${empty.join(", ")}`, every: 1000 });
  });

  await t.test("the dashboard's lists have choices", async () => {
    for (const [name, choices] of Object.entries({ job: ["alone", "replicas"], pipeline: ["track"] })) {
      const { query } = dashboard.templating.list.find((variable) => variable.name === name);
      const [, selector, label] = query.match(/^label_values\((.*), (\w+)\)$/);
      assert.deepEqual(await prometheus.api(`label/${label}/values?match[]=${encodeURIComponent(filled(selector, ".*"))}`), choices);
    }
  });

  await t.test("two replicas show the same gauges as one", async () => {
    const expected = { "Dead letters": 2, Backlog: 1, Pipelines: 1, Bus: 1, "Sources down": 0, "Connections down": 0 };
    for (const [job, ports] of Object.entries(jobs)) {
      for (const [title, value] of Object.entries({ ...expected, Replicas: ports.length })) {
        await until(async () => (await panel(title, job)) === value, async () => `${title} of ${job} to be ${value}, not ${await panel(title, job)}`);
      }
    }
  });

  await t.test("the alerts see the dead letters and a refused edit, once a bridge", async () => {
    alone.configure("pipelines: [");
    const active = async () => {
      const { alerts } = await prometheus.api("alerts");
      // Whether this machine's disk is full is not the test's to say.
      return alerts.map(({ labels }) => `${labels.alertname} ${labels.job}`).filter((alert) => !alert.includes("Disk")).sort().join(", ");
    };
    const expected = "HookspanDeadLetters alone, HookspanDeadLetters replicas, HookspanReloadRefused alone";
    await until(async () => (await active()) === expected, async () => `${expected}, not ${await active()}`);
  });
});
