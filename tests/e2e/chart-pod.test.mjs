// The real binary, started from what the chart renders.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import YAML from "yaml";
import { CHART, ciValues } from "../harness/helm.mjs";
import { CYCLE_SECRET, busNamed, cycleSignature, makeCertificates, request, run, sharedPostgres, startNats, startSink, until, valueChange } from "../harness/index.mjs";
import { newPod, prepareContainer } from "../harness/pod.mjs";

const { pipelines: PIPELINES } = YAML.parse(fs.readFileSync(path.join(CHART, "ci/embedded-values.yaml"), "utf8"));

/** A pod from a ci/ file, in a cluster that holds the ConfigMap and the Secrets that all of them name. */
async function podFrom(t, ci, values = {}, secrets = {}) {
  const sink = await startSink(t);
  const cluster = {
    configMaps: { "my-pipelines": PIPELINES },
    secrets: { hookspan: { CYCLE_SECRET, TRACKER_URL: sink.url, RABBIT_PASSWORD: "guest" }, tracker: { token: "first-token\n" }, ...secrets },
  };
  const pod = await newPod(t, { args: ciValues(ci), values, cluster });
  return { pod, sink, cluster };
}

async function post(pod, value) {
  const body = JSON.stringify(valueChange({ value }));
  const reply = await request(`${pod.url}/hooks/roadmap`, { body, headers: { "cycle-signature": cycleSignature(body) } });
  assert.equal(reply.status, 200, reply.text);
}

async function assertDelivers(pod, sink) {
  await post(pod, "Done");
  const [delivery] = await sink.received(1);
  assert.deepEqual(delivery.json, { text: "Done", y: 8388608 });
  assert.equal(delivery.headers.authorization, "Bearer first-token");
}

test("the default release runs its starter", async (t) => {
  const pod = await (await newPod(t, {})).start();
  assert.equal((await request(`${pod.url}/hooks/hello`, { body: { hello: "world" } })).status, 200);
  await pod.logged(/Received .*hello.*world/);
});

test("embedded: it delivers, and probes and scrapes need no token and no particular Host", async (t) => {
  const { pod, sink } = await podFrom(t, "embedded");
  await pod.start();
  await assertDelivers(pod, sink);
  assert.deepEqual([await pod.probe("startupProbe"), await pod.probe("livenessProbe")], [200, 200]);
  assert.equal((await pod.get("admin", "/metrics")).status, 200);
  assert.equal((await pod.get("hooks", "/metrics")).status, 404);
});

test("embedded: an event that waits is on the volume, and the next pod delivers it", async (t) => {
  const { pod, sink } = await podFrom(t, "embedded", { drain: { delaySeconds: 1 } });
  await sink.stop();
  await pod.start();
  await post(pod, "Kept");
  assert.equal(await pod.probe("livenessProbe"), 200);
  assert.equal((await pod.stop()).code, 0);

  assert.deepEqual(fs.readdirSync(pod.root).sort(), ["etc", "run", "tmp", "var"], "it wrote outside its volumes");
  await sink.start();
  await pod.start();
  assert.equal((await sink.received(1))[0].json.text, "Kept");
});

test("an edit of the values or of a Secret's file applies without a new pod", async (t) => {
  const { pod, sink, cluster } = await podFrom(t, "embedded");
  await pod.start();
  const eventually = (condition) =>
    until(async () => {
      await post(pod, "Edited");
      return sink.requests.some(condition);
    });

  const edited = PIPELINES["roadmap.yaml"].replace("y: 8388608", "y: 2");
  const upgraded = await pod.update({ pipelines: { "roadmap.yaml": edited } });
  assert.deepEqual(upgraded.workload, pod.release.workload);
  await eventually(({ json }) => json.y === 2);

  cluster.secrets.tracker.token = "second-token";
  await pod.update();
  await eventually(({ headers }) => headers.authorization === "Bearer second-token");
});

test("nats: it delivers over TLS, and stays alive while the broker is late or hangs", async (t) => {
  const { ca, server, client } = await makeCertificates(t);
  const tls = `tls { cert_file: "${server.cert}", key_file: "${server.key}", ca_file: "${ca}", verify: true }`;
  const nats = await startNats(t, { config: tls, start: false });
  const read = (file) => fs.readFileSync(file, "utf8");
  const { pod, sink } = await podFrom(t, "nats", { bus: { url: `tls://127.0.0.1:${nats.port}`, replicas: 1 } }, {
    "nats-client": { "ca.crt": read(ca), "tls.crt": read(client.cert), "tls.key": read(client.key) },
    "hookspan-admin": { token: "the-admin-token", "state-key": "a-key-for-the-stored-tokens-0123456789" },
  });

  await pod.spawn().waitFor(async () => (await pod.probe("startupProbe")) === 200);
  assert.equal(await pod.probe("readinessProbe"), 503);
  await nats.start();
  await pod.ready();
  await assertDelivers(pod, sink);

  const listed = await pod.exec(["dead", "list", "--json"]);
  assert.deepEqual([listed.code, listed.stdout.trim()], [0, "[]"], listed.output);

  nats.pause();
  await until(async () => /^hookspan_bus_up 0$/m.test((await pod.get("admin", "/metrics")).text));
  assert.equal(await pod.probe("livenessProbe"), 200);
});

test("the pod of helm test passes only while the bridge has its bus", async (t) => {
  const nats = await startNats(t);
  const pod = await (await newPod(t, { values: { bus: { type: "nats", url: nats.url } } })).start();
  const { program, args } = prepareContainer(t, pod.release.hooks.find(({ kind }) => kind === "Pod").spec, {});
  const addresses = pod.release.container.ports.map(({ containerPort }) => `127.0.0.1:${containerPort}`);
  const helmTest = (seconds) => run(program, [...args.slice(0, -3), ...addresses, seconds]);
  assert.equal((await helmTest("60")).code, 0);

  await nats.kill();
  await until(async () => /^hookspan_bus_up 0$/m.test((await pod.get("admin", "/metrics")).text));
  const { code, output } = await helmTest("0");
  assert.equal(code, 1);
  assert.match(output, /cannot reach its bus/);
});

test("amqp: it delivers, with its state in PostgreSQL", async (t) => {
  const { url, namespace } = await busNamed("amqp");
  const values = { bus: { url: url.replace(":guest@", ":$(RABBIT_PASSWORD)@"), namespace } };
  const { pod, sink } = await podFrom(t, "amqp", values, { "postgres-app": { uri: (await sharedPostgres()).url } });
  await assertDelivers(await pod.start(), sink);
});

test("amqp-sqlite: it delivers", async (t) => {
  const { url, namespace } = await busNamed("amqp");
  const { pod, sink } = await podFrom(t, "amqp-sqlite", { bus: { namespace } }, { "rabbitmq-user": { connection_string: url } });
  await assertDelivers(await pod.start(), sink);
});
