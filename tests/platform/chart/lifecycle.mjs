// Install, upgrade, rollback, test and uninstall.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import YAML from "yaml";
import { CHART, ciValues, render } from "../../harness/helm.mjs";
import { Daemon, freePort, request, until, writeFiles } from "../../harness/index.mjs";
import { prepareContainer } from "../../harness/pod.mjs";
import { contents, matches } from "./kubelet.mjs";
import { IMAGE, NO_JOBS, RELEASED, logging, onEachHelm, onHelm4 } from "./support.mjs";

const CI = fs.readdirSync(path.join(CHART, "ci")).map((file) => file.replace("-values.yaml", ""));
const read = (name) => YAML.parse(fs.readFileSync(ciValues(name)[1], "utf8"));
const logsAt = (level) => (pod) => pod.spec.containers[0].args.includes(`--log-level=${level}`);

/** What the ci/ files refer to. */
async function furnish(space) {
  await space.create("ConfigMap", { "my-pipelines": read("embedded").pipelines });
  await space.create("Secret", {
    hookspan: { CYCLE_SECRET: "a-cycle-secret", TRACKER_URL: "https://tracker.example.com", RABBIT_PASSWORD: "guest" },
    tracker: { token: "a-token" },
    "hookspan-admin": { token: "the-admin-token", "state-key": "a-key-for-the-stored-tokens-0123456789" },
    "nats-client": { "ca.crt": "-", "tls.crt": "-", "tls.key": "-" },
    "postgres-app": { uri: "postgres://db/hookspan" },
    "rabbitmq-user": { connection_string: "amqp://rabbitmq" },
  });
}

export default function lifecycle() {
  for (const name of CI) {
    const { replicaCount = 1, autoscaling, bus } = read(name);
    const count = autoscaling?.enabled ? 2 : replicaCount;
    const args = ciValues(name);

    onEachHelm(`ci/${name} installs, upgrades, rolls back and uninstalls`, async (space) => {
      await furnish(space);
      await space.deploy({}, { args });
      await space.pods(count, logsAt("info"));
      await space.deploy({ log: { level: "debug" } }, { args });
      await space.pods(count, logsAt("debug"));
      space.succeeded(await space.helm("rollback", "hookspan"));
      await space.pods(count, logsAt("info"));
      const checks = space.ran.filter(({ pod }) => pod.spec.containers[0].args?.[0] === "check");
      assert.deepEqual(checks.map(({ pod, code }) => [code, pod.spec.containers[0].args.includes("--no-secrets")]), [[0, false], [0, false]]);

      space.succeeded(await space.helm("uninstall", "hookspan"));
      const kept = bus.type ? [] : ["PersistentVolumeClaim/hookspan"];
      await until(async () => String(await space.inventory()) === String(kept), { what: async () => `only ${kept} in ${await space.inventory()}`, every: 500 });
    });

    test(`ci/${name} gives the pod and the selector that the released chart gave`, async () => {
      const [before, now] = [await render({}, args, { chart: RELEASED }), await render({}, args)];
      assert.deepEqual(now.workload.spec, before.workload.spec);
    });

    onHelm4(`ci/${name} upgrades from the released chart with --reuse-values, which lack every newer default`, async (space) => {
      await furnish(space);
      await space.deploy({}, { args, chart: RELEASED });
      await space.pods(count);
      await space.deploy({ log: { level: "debug" } }, { args: ["--reuse-values"] });
      await space.pods(count, logsAt("debug"));
      assert.deepEqual(space.ran.map(({ code }) => code), [0]);
    });
  }

  onEachHelm("helm test passes on a sound bridge, and says what is wrong with another", async (space, t) => {
    const listen = { address: "127.0.0.1", hooksPort: await freePort(), adminPort: await freePort() };
    const values = { ...NO_JOBS, listen, pipelines: { main: logging("hello") }, networkPolicy: { enabled: true } };
    await space.deploy(values);
    const [pod] = await space.pods(1);
    const { root, program, args, env } = prepareContainer(t, pod.spec, await contents(space));
    const admin = async (route) => (await request(`http://127.0.0.1:${listen.adminPort}${route}`)).text;
    const bridge = await new Daemon(t, { program, args, env, cwd: root, ready: async () => (await admin("/readyz")) === "ready\n" }).start();

    space.succeeded(await space.helm("test", "hookspan", "--logs"));
    const [{ pod: tester }] = space.ran;
    assert.equal(tester.spec.containers[0].image, pod.spec.containers[0].image);
    assert.ok(!matches((await space.get("Service")).spec.selector, tester));
    assert.deepEqual((await space.list("NetworkPolicy")).map(({ metadata }) => metadata.name), ["hookspan"], "the admin port is closed again");

    await space.deploy({ ...values, test: { timeoutSeconds: 0 } });
    writeFiles(root, { "etc/hookspan/pipelines/main.yaml": logging("{{") });
    await until(async () => /^hookspan_config_ok 0$/m.test(await admin("/metrics")));
    assert.equal((await space.helm("test", "hookspan")).code, 1);
    assert.match(space.ran.at(-1).output, /refused an edit of its pipelines/);

    await bridge.kill();
    assert.equal((await space.helm("test", "hookspan")).code, 1);
    assert.match(space.ran.at(-1).output, /no bridge takes webhooks/);
  });

  onEachHelm("an install with the default image ends, and its notes say what to set", async (space) => {
    const notes = await space.deploy({ image: {}, pipelines: { main: logging("hello") } });
    assert.match(notes, /No image is published[^]*--set image\.repository=/);
    assert.match(notes, /pipelines were not checked/);
    assert.doesNotMatch(await space.deploy({ image: IMAGE }), /WARNING/);
  });
}
