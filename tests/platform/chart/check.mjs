// The Job that runs `hookspan check` before an install or an upgrade.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { CHART } from "../../harness/helm.mjs";
import { tempDir } from "../../harness/index.mjs";
import { matches } from "./kubelet.mjs";
import { IMAGE, NATS, NO_JOBS, logging, onEachHelm, onHelm4 } from "./support.mjs";

const GOOD = logging("hello");
const BROKEN = GOOD.replace("from: in", "from: nowhere");
const WITH_SECRETS = logging("${GREETING} ${file:/run/secrets/files/name}");
const secrets = { env: ["variables"], files: ["files"] };

/** Expects the check to fail the command, for `reason`. */
async function assertFails(space, values, reason) {
  const { code, stderr } = await space.tryDeploy(values);
  assert.equal(code, 1);
  assert.match(stderr, /hookspan-check/);
  assert.match(space.ran.at(-1).output, reason);
}

/** A chart that has ours as a dependency, and makes `objects` in the same release. */
function parentChart(t, objects) {
  const dir = tempDir(t, { "Chart.yaml": { apiVersion: "v2", name: "parent", version: "1.0.0" }, "templates/own.yaml": objects.map((object) => JSON.stringify(object)).join("\n---\n") });
  fs.cpSync(CHART, path.join(dir, "charts/hookspan"), { recursive: true });
  return dir;
}

export default function check() {
  onEachHelm("a broken pipeline fails the install and the upgrade, and changes nothing that runs", async (space) => {
    await assertFails(space, { pipelines: { main: BROKEN } }, /nowhere/);
    assert.equal(await space.get("StatefulSet"), undefined);

    await space.deploy({ pipelines: { main: GOOD } });
    await space.pods(1);
    await assertFails(space, { pipelines: { main: BROKEN }, log: { level: "debug" } }, /nowhere/);
    assert.deepEqual((await space.get("ConfigMap", "hookspan-pipelines")).data, { "main.yaml": GOOD });
    assert.equal((await space.get("StatefulSet")).metadata.generation, 1);
    assert.ok(await space.get("Pod", space.ran.at(-1).pod.metadata.name), "its log stays");

    await space.deploy({ pipelines: { main: BROKEN }, ...NO_JOBS });
    await space.deploy({ pipelines: { main: GOOD } });
    assert.deepEqual(space.ran.map(({ code }) => code), [1, 0, 1, 0]);
  });

  onHelm4("the check has the pod's variables and files, and misses one that a Secret lacks", async (space) => {
    await space.create("Secret", { variables: { GREETING: "hello" }, files: { name: "world" } });
    await space.deploy({ secrets, pipelines: { main: WITH_SECRETS } });
    await assertFails(space, { secrets, pipelines: { main: logging("${FAREWELL}") } }, /FAREWELL/);
  });

  onHelm4("before its Secrets and its ServiceAccount exist, an install is checked for all but the secrets", async (space) => {
    const values = { secrets, adminToken: { secret: "admin", key: "token" }, serviceAccount: { create: true } };
    await assertFails(space, { ...values, pipelines: { main: BROKEN } }, /nowhere/);
    await assertFails(space, { ...values, pipelines: { main: WITH_SECRETS }, check: { strict: true } }, /GREETING/);
    assert.match(await space.deploy({ ...values, pipelines: { main: WITH_SECRETS } }), /checked without their secrets: the Secret \w+ does not exist/);
  });

  onHelm4("an install does not wait for a check whose image cannot be pulled yet", async (space) => {
    const values = { imagePullSecrets: [{ name: "registry" }], pipelines: { main: BROKEN } };
    assert.match(await space.deploy(values), /not checked: the Secret registry/);
    await space.create("Secret", { registry: {} });
    await assertFails(space, values, /nowhere/);
  });

  onHelm4("a ConfigMap of one's own is checked once it exists", async (space) => {
    assert.match(await space.deploy({ existingConfigMap: "mine" }), /not checked: the ConfigMap mine does not exist/);
    await space.create("ConfigMap", { mine: { "main.yaml": BROKEN } });
    await assertFails(space, { existingConfigMap: "mine" }, /nowhere/);
  });

  onHelm4("what a parent chart makes in the same release is not waited for, nor judged by its old content", async (space, t) => {
    const object = (kind, name, more) => ({ apiVersion: "v1", kind, metadata: { name }, ...more });
    const chartWith = (variables, file) =>
      parentChart(t, [object("ServiceAccount", "theirs"), object("Secret", "variables", { stringData: variables }), object("ConfigMap", "theirs", { data: { "main.yaml": file } })]);
    const common = { image: IMAGE, serviceAccountName: "theirs", secrets: { env: ["variables"] } };
    await space.deploy({ hookspan: { ...common, pipelines: { main: logging("${A}") } } }, { chart: chartWith({ A: "a" }, BROKEN) });
    await space.deploy({ hookspan: { ...common, pipelines: { main: logging("${B}") } } }, { chart: chartWith({ B: "b" }, BROKEN) });
    await space.deploy({ hookspan: { ...common, existingConfigMap: "theirs" } }, { chart: chartWith({ B: "b" }, GOOD) });
    assert.deepEqual(space.ran.map(({ pod, code }) => [code, pod.spec.serviceAccountName]), [[0, "default"], [0, "theirs"]]);
  });

  onHelm4("the check's pod is no replica: it takes no webhook, no claim and no sidecar, and shuns no node", async (space) => {
    const labelSelector = { matchLabels: { "app.kubernetes.io/name": "hookspan" } };
    await space.create("ConfigMap", { more: { "source.yaml": "sources:\n  nowhere: {type: webhook, verify: none}\n" } });
    const values = {
      bus: NATS,
      pipelines: { main: BROKEN },
      extraArgs: ["--max-body", "1MiB", "/etc/more"],
      extraVolumes: [{ name: "more", configMap: { name: "more" } }],
      extraVolumeMounts: [{ name: "more", mountPath: "/etc/more" }],
      affinity: { podAntiAffinity: { requiredDuringSchedulingIgnoredDuringExecution: [{ topologyKey: "kubernetes.io/hostname", labelSelector }] } },
    };
    await space.deploy(values);
    const securityContext = { allowPrivilegeEscalation: false, capabilities: { drop: ["ALL"] } };
    await space.deploy({
      ...values,
      pipelines: { main: logging("${file:/mnt/keys/key}") },
      extraArgs: [],
      extraContainers: [{ name: "sidecar", image: "registry.example.com/sidecar", securityContext }],
      extraVolumes: [{ name: "keys", persistentVolumeClaim: { claimName: "keys" } }],
      extraVolumeMounts: [{ name: "keys", mountPath: "/mnt/keys" }],
    });
    const { selector } = (await space.get("Service")).spec;
    const shape = ({ pod }) => [matches(selector, pod), pod.spec.containers.length, pod.spec.affinity];
    assert.deepEqual(space.ran.map(shape), [[false, 1, undefined], [false, 1, undefined]]);
  });
}
