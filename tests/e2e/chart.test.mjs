// What the chart renders, and what it refuses to.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import YAML from "yaml";
import { CHART, ciValues, helm, render, tool } from "../harness/helm.mjs";
import { ROOT, run, tempDir } from "../harness/index.mjs";

const chartFile = (name) => fs.readFileSync(path.join(CHART, name), "utf8");
const CI = fs.readdirSync(path.join(CHART, "ci")).map((file) => file.replace("-values.yaml", ""));
const NATS = { type: "nats", url: "nats://nats:4222" };
const AMQP = { type: "amqp", url: "amqp://rabbitmq" };
const POSTGRES = { type: "postgres", url: "postgres://db/hookspan" };
const kinds = ({ objects }) => objects.map(({ kind }) => kind).sort();
const variable = ({ container }, name) => container.env.find((entry) => entry.name === name)?.value;
const matches = (selector, labels) => Object.entries(selector).every(([key, value]) => labels[key] === value);

test("the defaults and every ci/ file pass helm lint and the Kubernetes schemas", async (t) => {
  const manifests = {};
  let builtIn = 0;
  for (const name of ["defaults", ...CI]) {
    const args = name === "defaults" ? [] : ciValues(name);
    await helm(["lint", "--strict", ...args], {}, { check: true });
    const { text, objects, hooks } = await render({}, args);
    manifests[`${name}.yaml`] = text;
    // The Prometheus Operator's kinds have no schema in Kubernetes.
    builtIn += [...objects, ...hooks].filter(({ apiVersion }) => !apiVersion.startsWith("monitoring.coreos.com/")).length;
  }
  const cwd = tempDir(t, manifests);
  const { output } = await run(tool("kubernetes-validate"), ["--strict", ...Object.keys(manifests)], { cwd, check: true });
  assert.equal(output.match(/passed for resource/g).length, builtIn, output);
});

test("the chart has the binary's version", () => {
  const [, version] = fs.readFileSync(path.join(ROOT, "Cargo.toml"), "utf8").match(/^version = "(.*)"$/m);
  assert.equal(YAML.parse(chartFile("Chart.yaml")).appVersion, version);
});

test("the default is one locked-down pod, with a volume that outlives the release", async () => {
  const release = await render();
  assert.deepEqual(kinds(release), ["ConfigMap", "ConfigMap", "PersistentVolumeClaim", "Service", "Service", "StatefulSet"]);
  assert.equal(release.workload.spec.replicas, 1);
  assert.equal(release.find("PersistentVolumeClaim").metadata.annotations["helm.sh/resource-policy"], "keep");
  assert.equal(release.pod.securityContext.runAsNonRoot, true);
  assert.equal(release.container.securityContext.readOnlyRootFilesystem, true);
  assert.equal(release.pod.automountServiceAccountToken, false);
  assert.equal(release.pod.enableServiceLinks, false);
});

for (const [name, values] of Object.entries({
  "SQLite state on AMQP": { bus: AMQP },
  "SQLite state on NATS": { bus: NATS, state: { type: "sqlite" } },
  "the embedded bus with shared state": { state: POSTGRES },
})) {
  test(`${name} gets a volume, and never two pods at once`, async () => {
    const { workload, pod, container, find } = await render(values);
    assert.deepEqual([workload.kind, workload.spec.replicas], ["StatefulSet", 1]);
    const dataDir = container.args.find((argument) => argument.startsWith("--data-dir=")).split("=")[1];
    const mount = container.volumeMounts.find(({ mountPath }) => dataDir.startsWith(`${mountPath}/`));
    const volume = pod.volumes.find((candidate) => candidate.name === mount.name);
    assert.ok(find("PersistentVolumeClaim", volume.persistentVolumeClaim.claimName));
  });
}

for (const values of [{ bus: NATS }, { bus: AMQP, state: POSTGRES }]) {
  test(`${values.bus.type} with shared state is a Deployment with a disruption budget`, async () => {
    const release = await render({ ...values, replicaCount: 3 });
    assert.deepEqual(kinds(release), ["ConfigMap", "ConfigMap", "Deployment", "PodDisruptionBudget", "Service", "Service"]);
    assert.equal(release.workload.spec.replicas, 3);
    assert.equal(release.workload.spec.strategy.rollingUpdate.maxUnavailable, 0);
  });
}

test("an upgrade does not reset the autoscaler's count", async () => {
  const { workload, find } = await render({ bus: NATS, autoscaling: { enabled: true } });
  assert.equal(workload.spec.replicas, undefined);
  assert.equal(find("HorizontalPodAutoscaler").spec.scaleTargetRef.name, workload.metadata.name);
});

test("the budget names its policy for unready pods only to a cluster that knows the field", async () => {
  const policy = async (version) => (await render({ bus: NATS }, ["--kube-version", version])).find("PodDisruptionBudget").spec.unhealthyPodEvictionPolicy;
  assert.deepEqual([await policy("1.26.9"), await policy("1.27.0-eks-1")], [undefined, "AlwaysAllow"]);
});

test("a JetStream domain reaches the pod, for the bus or for the state alone", async () => {
  assert.equal(variable(await render({ bus: { ...NATS, domain: "hub" } }), "HOOKSPAN_BUS_DOMAIN"), "hub");
  assert.equal(variable(await render({ bus: { ...AMQP, domain: "hub" }, state: NATS }), "HOOKSPAN_BUS_DOMAIN"), "hub");
  assert.equal(variable(await render({ bus: NATS }), "HOOKSPAN_BUS_DOMAIN"), undefined);
});

test("a numeric tag keeps its digits, and the notes say how one from a file was read", async () => {
  const image = async (values, args) => (await render(values, args)).container.image;
  assert.equal(await image({}, ["--set", "image.tag=20261224"]), "hookspan:20261224");
  assert.equal(await image({ image: { tag: 0 } }), "hookspan:0");
  assert.equal(await image({ image: { tag: 1.2 } }), "hookspan:1.2");
  const { stdout } = await helm(["install", "hookspan", "--dry-run=client"], "image: {tag: 1.10}", { check: true });
  assert.match(stdout, /WARNING: image.tag is a number, and was read as 1.1\./);
});

test("the Jobs can be turned off, and a ConfigMap that Helm cannot see is checked only on request", async () => {
  const jobs = async (values) => (await render(values)).hooks.filter(({ kind }) => kind === "Job").map(({ metadata }) => metadata.name).sort();
  const both = ["hookspan-backends", "hookspan-check"];
  assert.deepEqual(await jobs({}), both);
  assert.deepEqual(await jobs({ check: { enabled: false } }), []);
  assert.deepEqual(await jobs({ check: { pipelines: false } }), ["hookspan-backends"]);
  assert.deepEqual(await jobs({ existingConfigMap: "mine" }), ["hookspan-backends"]);
  assert.deepEqual(await jobs({ existingConfigMap: "mine", check: { strict: true } }), both);
});

test("pipelines that another container fetches are not checked without it", async () => {
  const { hooks } = await render({
    initContainers: [{ name: "fetch", image: "registry.example.com/fetch" }],
    extraVolumes: [{ name: "fetched", emptyDir: {} }],
    extraVolumeMounts: [{ name: "fetched", mountPath: "/etc/hookspan/pipelines/fetched" }],
  });
  assert.deepEqual(hooks.map(({ metadata }) => metadata.name).sort(), ["hookspan-backends", "hookspan-test"]);
});

test("the NetworkPolicy of helm test lets in its pod alone", async () => {
  const { hooks, workload } = await render({ networkPolicy: { enabled: true } });
  const [pod, { spec }] = ["Pod", "NetworkPolicy"].map((wanted) => hooks.find(({ kind }) => kind === wanted));
  const [{ podSelector }] = spec.ingress[0].from;
  const selected = ({ matchLabels }) => [pod, workload.spec.template].map(({ metadata }) => matches(matchLabels, metadata.labels));
  assert.deepEqual([selected(podSelector), selected(spec.podSelector)], [[true, false], [false, true]]);
});

test("the grace period outlasts the drain", async () => {
  const { pod, container } = await render({ drain: { delaySeconds: 20, timeoutSeconds: 100 } });
  assert.ok(container.args.includes("--drain-delay=20s") && container.args.includes("--drain-timeout=100s"));
  assert.ok(pod.terminationGracePeriodSeconds > 120);
});

test("only /hooks is public, whatever the Service's type", async () => {
  const release = await render({ service: { type: "LoadBalancer" } }, ciValues("embedded"));
  const routes = release.find("Ingress").spec.rules.flatMap((rule) => rule.http.paths);
  assert.deepEqual(routes.map((route) => [route.path, route.backend.service.name]), [["/hooks", "hookspan"]]);
  assert.deepEqual(release.find("Service", "hookspan").spec.ports.map((port) => port.targetPort), ["hooks"]);
  assert.equal(release.find("Service", "hookspan-admin").spec.clusterIP, "None");
  assert.equal(variable(release, "HOOKSPAN_PUBLIC_URL"), "https://hooks.example.com");
});

test("the NetworkPolicy opens the admin port only to those it names", async () => {
  const rules = async (more) => (await render({ networkPolicy: { enabled: true, ...more } })).find("NetworkPolicy").spec;
  const closed = await rules();
  assert.deepEqual([closed.ingress, closed.policyTypes], [[{ ports: [{ port: "hooks" }] }], ["Ingress"]]);
  const adminFrom = [{ podSelector: { matchLabels: { app: "prometheus" } } }];
  assert.deepEqual((await rules({ adminFrom })).ingress[1], { ports: [{ port: "admin" }], from: adminFrom });
});

test("every selector finds the pod, and the ServiceMonitor finds the admin port alone", async () => {
  const { objects, workload, find } = await render({ podLabels: { "app.kubernetes.io/name": "other" } }, ciValues("nats"));
  const services = objects.filter(({ kind }) => kind === "Service");
  const selectors = [workload.spec.selector, find("PodDisruptionBudget").spec.selector, find("NetworkPolicy").spec.podSelector];
  for (const selector of [...selectors.map(({ matchLabels }) => matchLabels), ...services.map(({ spec }) => spec.selector)]) {
    assert.ok(matches(selector, workload.spec.template.metadata.labels), JSON.stringify(selector));
  }
  const monitor = find("ServiceMonitor").spec;
  const scraped = services.filter(({ metadata }) => matches(monitor.selector.matchLabels, metadata.labels));
  assert.deepEqual(scraped.flatMap(({ spec }) => spec.ports.map(({ name }) => name)), monitor.endpoints.map(({ port }) => port));
});

test("the alerts and the dashboard reach the cluster as they are in files/", async () => {
  const { find } = await render({}, ciValues("nats"));
  assert.deepEqual(find("PrometheusRule").spec, YAML.parse(chartFile("files/alerts.yaml")));
  assert.deepEqual(JSON.parse(find("ConfigMap", "hookspan-dashboard").data["hookspan.json"]), JSON.parse(chartFile("files/dashboard.json")));
});

test("an alert can be left out", async () => {
  const { find } = await render({ prometheusRule: { enabled: true, without: ["HookspanDown"] } });
  const { rules } = YAML.parse(chartFile("files/alerts.yaml")).groups[0];
  assert.deepEqual(find("PrometheusRule").spec.groups[0].rules, rules.filter(({ alert }) => alert !== "HookspanDown"));
});

test("the longest release name still gives valid names", async () => {
  const args = ["template", `a.${"b".repeat(51)}`, ...ciValues("nats")];
  assert.match((await helm(args)).stderr, /set bus.namespace/);
  const { stdout } = await helm(args, { bus: { namespace: "short" } }, { check: true });
  for (const document of YAML.parseAllDocuments(stdout)) assert.match(document.getIn(["metadata", "name"]), /^[a-z][a-z-]{0,62}$/);
});

test("the notes warn of a password in the values, and not of a reference to one", async () => {
  const notes = async (url) => (await helm(["install", "hookspan", "--dry-run=client"], { image: { pullPolicy: "Never" }, bus: { type: "amqp", url } }, { check: true })).stdout;
  assert.match(await notes("amqp://me:plain@rabbitmq"), /WARNING: bus.url holds a login/);
  assert.doesNotMatch(await notes("amqp://me:$(PASSWORD)@rabbitmq"), /WARNING/);
});

describe("pipelines reach the ConfigMap unchanged", () => {
  const TEXT = 'text: "{{#if a}}{{a}}{{/if}} {{ .Release.Name }} $(HOME) <no value>"\ny: 8388608\nprice: 1.50\n---\non: no # é\n\n\n';
  async function configMap(values, args) {
    const { find, hooks } = await render(values, args);
    const [live, checked] = [find("ConfigMap", "hookspan-pipelines"), hooks.find(({ kind }) => kind === "ConfigMap")];
    assert.deepEqual([checked.data, checked.binaryData], [live.data, live.binaryData]);
    return live;
  }

  test("from a block in the values", async () => {
    const values = `pipelines:\n  main.yaml: |+\n${TEXT.replace(/^(?=.)/gm, "    ")}`;
    assert.deepEqual((await configMap(values)).data, { "main.yaml": TEXT });
  });

  test("from --set-file, however the name is written", async (t) => {
    const windows = `\ufeff${TEXT.replaceAll("\n", " \r\n")}\t`;
    const dir = tempDir(t, { unix: TEXT, windows });
    const { data } = await configMap({}, ["--set-file", `pipelines.a=${dir}/unix,pipelines.b\\.yml=${dir}/unix,pipelines.c.yaml=${dir}/windows`]);
    assert.deepEqual(data, { "a.yaml": TEXT, "b.yml": TEXT, "c.yaml": windows });
  });

  test("in UTF-16 or a legacy code page", async (t) => {
    const files = { wide: Buffer.from(`\ufeff${TEXT}`, "utf16le"), legacy: Buffer.from(TEXT, "latin1") };
    const dir = tempDir(t, files);
    const { binaryData } = await configMap({}, ["--set-file", `pipelines.wide=${dir}/wide,pipelines.legacy=${dir}/legacy`]);
    assert.deepEqual(binaryData, { "wide.yaml": files.wide.toString("base64"), "legacy.yaml": files.legacy.toString("base64") });
  });
});

describe("rendering is refused, with the reason, for", () => {
  const key = { secret: "s", key: "k" };
  const REFUSALS = {
    "replicas on the embedded bus": [{ replicaCount: 2 }, /replicaCount above 1 cannot be used with the embedded bus.*repeated/],
    "replicas on the embedded bus with shared state": [{ replicaCount: 2, state: POSTGRES }, /cannot be used with the embedded bus/],
    "replicas on AMQP with SQLite state": [{ replicaCount: 2, bus: AMQP }, /with SQLite state.*state.type=postgres/],
    "autoscaling with SQLite state": [{ autoscaling: { enabled: true }, bus: NATS, state: { type: "sqlite" } }, /autoscaling.enabled cannot be used with SQLite/],
    "SQLite without a volume": [{ persistence: { enabled: false }, bus: AMQP }, /would be lost with the pod/],
    "SQLite on a network file system": [{ persistence: { accessMode: "ReadWriteMany" } }, /locks do not hold/],
    "a volume that nothing would read": [{ persistence: { existingClaim: "old" }, bus: NATS }, /left behind.*hookspan migrate/],
    "a broker's URL on the embedded bus": [{ bus: { url: NATS.url } }, /server would not be used. Set bus.type/],
    "a database's URL with SQLite state": [{ bus: AMQP, state: { urlFrom: key } }, /server would not be used. Set state.type/],
    "a broker without a URL": [{ bus: { type: "nats" } }, /needs either bus.url or bus.urlFrom/],
    "a broker with two URLs": [{ bus: { ...NATS, urlFrom: key } }, /needs either bus.url or bus.urlFrom/],
    "NATS state without a NATS server": [{ bus: AMQP, state: { type: "nats" } }, /needs either state.url/],
    "a URL of another kind of bus": [{ bus: { ...AMQP, type: "nats" } }, /must begin with nats:\/\/ or tls:\/\//],
    "a certificate without its key": [{ bus: { ...NATS, cert: key } }, /bus.cert and bus.certKey go together/],
    "NATS credentials without NATS": [{ bus: { ...AMQP, credentials: key } }, /NATS credentials file/],
    "a JetStream domain without NATS": [{ bus: { ...AMQP, domain: "hub" } }, /JetStream domain/],
    "a JetStream domain chosen by a variable": [{ bus: NATS, env: [{ name: "HOOKSPAN_BUS_DOMAIN", value: "hub" }] }, /set bus.domain/],
    "source ranges that nothing would enforce": [{ service: { loadBalancerSourceRanges: ["192.0.2.0/24"] } }, /no effect unless service.type is LoadBalancer/],
    "a node port on a ClusterIP": [{ service: { nodePort: 30080 } }, /no effect unless service.type is NodePort/],
    "two names for the ServiceAccount": [{ serviceAccountName: "a", serviceAccount: { name: "b" } }, /differ: set one/],
    "a state store chosen by a flag": [{ bus: NATS, replicaCount: 2, extraArgs: ["--state=sqlite"] }, /cannot hold --state: set state.type/],
    "a dry run": [{ extraArgs: ["--dry-run"] }, /never be delivered/],
    "a data folder off the volume": [{ env: [{ name: "HOOKSPAN_DATA_DIR", value: "/tmp" }] }, /would be lost with the pod/],
    "pipelines from two places": [{ pipelines: { a: "" }, existingConfigMap: "mine" }, /not both/],
    "one pipeline file under two names": [{ pipelines: { a: "", "a.yaml": "" } }, /names the file a.yaml twice/],
    "a pipeline as a tree, which Helm would rewrite": [{ pipelines: { main: { sources: {} } } }, /the key y becomes true/],
    "an autoscaler's bounds the wrong way round": [{ bus: NATS, autoscaling: { enabled: true, minReplicas: 9 } }, /minReplicas is above/],
    "an autoscaler with nothing to measure": [{ bus: NATS, autoscaling: { enabled: true }, resources: { requests: null } }, /needs resources.requests.cpu/],
    "one port for both uses": [{ listen: { adminPort: 8080 } }, /must differ/],
    "leaving out an alert that does not exist": [{ prometheusRule: { enabled: true, without: ["Down"] } }, /no alert is named Down/],
    "a misspelt value": [{ replicas: 2 }, /replicas.* not allowed/],
    "a Secret without its key": [{ adminToken: { secret: "s" } }, /adminToken.*key/],
  };
  for (const [name, [values, reason]] of Object.entries(REFUSALS)) {
    test(name, async () => {
      const { code, stderr } = await helm(["template", "hookspan"], values);
      assert.equal(code, 1);
      assert.match(stderr, reason);
    });
  }
});
