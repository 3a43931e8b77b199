// A namespace for each test, and Helm pointed at it.

import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { helm } from "../../harness/helm.mjs";
import { findProgram, run, tempDir, until } from "../../harness/index.mjs";
import { platformTool, startKubernetes } from "../../harness/kubernetes.mjs";
import { admit, isReady } from "./kubelet.mjs";

/** `helm package` of the chart as it was released. */
export const RELEASED = path.join(import.meta.dirname, "../chart-0.1.0.tgz");
export const IMAGE = { repository: "registry.example.com/hookspan" };
export const NATS = { type: "nats", url: "nats://nats:4222" };
export const AMQP = { type: "amqp", url: "amqp://rabbitmq" };
export const POSTGRES = { type: "postgres", url: "postgres://db/hookspan" };
/** For a test that is not about the Jobs, each of which takes seconds. */
export const NO_JOBS = { check: { enabled: false } };

/** A pipeline file that logs `message`. */
export const logging = (message) => `sources:\n  in: {type: webhook, verify: none}\npipelines:\n  out:\n    from: in\n    steps: [{type: log, message: "${message}"}]\n`;

const GROUPS = {
  "/api/v1": ["ConfigMap", "Event", "PersistentVolumeClaim", "Pod", "Secret", "Service", "ServiceAccount"],
  "/apis/apps/v1": ["Deployment", "ReplicaSet", "StatefulSet"],
  "/apis/autoscaling/v2": ["HorizontalPodAutoscaler"],
  "/apis/batch/v1": ["Job"],
  "/apis/monitoring.coreos.com/v1": ["PrometheusRule", "ServiceMonitor"],
  "/apis/networking.k8s.io/v1": ["Ingress", "NetworkPolicy"],
  "/apis/policy/v1": ["PodDisruptionBudget"],
};
const plural = (kind) => `${kind.toLowerCase().replace(/y$/, "ie").replace(/s$/, "se")}s`;

const HELMS = {
  3: () => (process.env.HELM_3 ? findProgram(process.env.HELM_3, "mend HELM_3") : platformTool("helm", "helm-3")),
  4: () => platformTool("helm"),
};

/** A test for each major version of Helm, whose body gets a namespace. */
export function onEachHelm(name, body) {
  for (const version of Object.keys(HELMS)) test(`Helm ${version}: ${name}`, async (t) => body(await newSpace(t, version), t));
}

/** A test of what does not depend on Helm's version. */
export function onHelm4(name, body) {
  test(name, async (t) => body(await newSpace(t, "4"), t));
}

const arrivals = new Map();
let shared;

async function startCluster() {
  const cluster = await startKubernetes(null);
  // The Prometheus Operator's kinds, with no schema.
  for (const kind of GROUPS["/apis/monitoring.coreos.com/v1"]) {
    const versions = [{ name: "v1", served: true, storage: true, schema: { openAPIV3Schema: { type: "object", "x-kubernetes-preserve-unknown-fields": true } } }];
    const spec = { group: "monitoring.coreos.com", scope: "Namespaced", names: { kind, plural: plural(kind) }, versions };
    await cluster.api("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", { metadata: { name: `${plural(kind)}.${spec.group}` }, spec });
    await until(async () => (await cluster.api("GET", `/apis/${spec.group}/v1/${plural(kind)}`)).status === 200);
  }
  const seen = new Set();
  await cluster.watch("/api/v1/pods", (pod) => {
    if (!seen.has(pod.metadata.uid)) arrivals.get(pod.metadata.namespace)(pod);
    seen.add(pod.metadata.uid);
  });
  return { ...cluster, home: tempDir(null) };
}

async function newSpace(t, version) {
  const program = HELMS[version]();
  const { api, kubeconfig, home } = await (shared ??= startCluster());
  const name = `test-${arrivals.size}`;
  const route = (kind, rest) => [Object.keys(GROUPS).find((group) => GROUPS[group].includes(kind)), "namespaces", name, plural(kind), rest].filter(Boolean).join("/");
  const env = { KUBECONFIG: kubeconfig, HOME: home, HELM_NAMESPACE: name };

  const space = {
    name,
    /** Helm's major version. */
    version,
    /** The pods that ran to their end: see kubelet.mjs. */
    ran: [],
    /** Set to `(root) => ...` to let a pod that ends mount a claim, and to fill it. */
    lendsClaims: undefined,
    post: (kind, rest, body) => api("POST", route(kind, rest), body),
    patch: (kind, rest, body) => api("PATCH", route(kind, rest), body),
    remove: (kind, rest) => api("DELETE", route(kind, rest)),
    list: async (kind) => (await api("GET", route(kind))).json.items.map((item) => ({ kind, ...item })),
    async get(kind, rest = "hookspan") {
      const { status, json } = await api("GET", route(kind, rest));
      return status === 200 ? json : undefined;
    },
    /** Makes `{ name: { key: text } }` as Secrets or ConfigMaps. */
    async create(kind, objects, metadata = {}) {
      for (const [own, data] of Object.entries(objects)) {
        const reply = await space.post(kind, "", { metadata: { name: own, ...metadata }, [kind === "Secret" ? "stringData" : "data"]: data });
        assert.equal(reply.status, 201, reply.text);
      }
    },
    /** Every object of the release, as KIND/NAME. */
    async inventory() {
      const objects = (await Promise.all(Object.values(GROUPS).flat().map(space.list))).flat();
      return objects.filter(({ metadata }) => metadata.labels?.["app.kubernetes.io/instance"]).map(({ kind, metadata }) => `${kind}/${metadata.name}`).sort();
    },
    /** Waits until the bridge has `count` pods, which are ready and meet `condition`. */
    pods(count, condition = () => true) {
      const warnings = async () => (await space.list("Event")).filter(({ type }) => type === "Warning").map(({ message }) => message);
      return until(async () => {
        const pods = (await space.list("Pod")).filter(({ spec }) => spec.restartPolicy !== "Never");
        return pods.length === count && pods.every((pod) => isReady(pod) && condition(pod)) && pods;
      }, { what: async () => `${count} pods that meet ${condition}. Warnings: ${await warnings()}`, every: 250 });
    },

    /** A Helm command that takes no chart. */
    helm: (...args) => run(program, args, { env }),
    kubectl: (args, input) => run(platformTool("kubectl"), ["--namespace", name, ...args], { env, input, check: true }),
    /** `helm upgrade --install`, which may fail. */
    tryDeploy: (values, { args = [], chart } = {}) => helm(["upgrade", "--install", "hookspan", ...args], { image: IMAGE, ...values }, { program, chart, env }),
    deploy: async (values, options) => space.succeeded(await space.tryDeploy(values, options)),
    succeeded({ code, output }) {
      assert.equal(code, 0, [output, ...space.ran.map((ran) => ran.output)].join("\n"));
      assert.doesNotMatch(output, /would violate PodSecurity|unknown field/);
      return output;
    },
  };

  arrivals.set(name, (pod) => admit(t, space, pod));
  const labels = { "pod-security.kubernetes.io/enforce": "restricted", "pod-security.kubernetes.io/warn": "restricted" };
  await api("POST", "/api/v1/namespaces", { metadata: { name, labels } });
  await until(() => space.get("ServiceAccount", "default"));
  return space;
}
