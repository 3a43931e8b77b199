// The values that most charts have.

import assert from "node:assert/strict";
import { IMAGE, RELEASED, onEachHelm } from "./support.mjs";

const container = (name) => ({ name, image: `registry.example.com/${name}`, securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ["ALL"] } } });

export default function values() {
  onEachHelm("the common values reach a running release's objects, and touch no field that cannot change", async (space) => {
    await space.deploy({}, { chart: RELEASED });
    await space.deploy({
      image: { ...IMAGE, tag: 20261224 },
      commonLabels: { team: "platform", cost: 12345678, "app.kubernetes.io/name": "other" },
      commonAnnotations: { owner: "platform" },
      podAnnotations: { "prometheus.io/scrape": true },
      env: [{ name: "LIMIT", value: 8388608 }],
      envFrom: [{ configMapRef: { name: "settings" } }],
      initContainers: [container("before")],
      extraContainers: [container("beside")],
      persistence: { annotations: { backup: "daily" }, labels: { tier: "gold" } },
      serviceAccount: { create: true, annotations: { role: "bridge" } },
      service: { type: "LoadBalancer", loadBalancerSourceRanges: ["192.0.2.0/24"], loadBalancerClass: "example.com/own", externalTrafficPolicy: "Local", labels: { public: "yes" } },
    });

    const [{ metadata, spec }] = await space.pods(1, (pod) => pod.metadata.labels.team);
    assert.deepEqual([...spec.initContainers, ...spec.containers].map(({ name }) => name), ["before", "hookspan", "beside"]);
    const [{ image, env, envFrom }] = spec.containers;
    assert.deepEqual([image, env[0].value, envFrom[0].configMapRef.name], [`${IMAGE.repository}:20261224`, "8388608", "settings"]);
    assert.deepEqual([spec.serviceAccountName, metadata.annotations["prometheus.io/scrape"], metadata.labels.cost], ["hookspan", "true", "12345678"]);

    const objects = await Promise.all([["ServiceAccount"], ["PersistentVolumeClaim"], ["Service"], ["StatefulSet"], ["ConfigMap", "hookspan-pipelines"]].map((named) => space.get(...named)));
    for (const { metadata: { labels, annotations } } of objects) {
      assert.deepEqual([labels.team, labels["app.kubernetes.io/name"], annotations.owner], ["platform", "hookspan", "platform"]);
    }
    const [account, claim, service] = objects;
    assert.equal(account.metadata.annotations.role, "bridge");
    assert.deepEqual([claim.metadata.annotations.backup, claim.metadata.annotations["helm.sh/resource-policy"], claim.metadata.labels.tier], ["daily", "keep", "gold"]);
    const { loadBalancerSourceRanges, loadBalancerClass, externalTrafficPolicy } = service.spec;
    assert.deepEqual([loadBalancerSourceRanges, loadBalancerClass, externalTrafficPolicy, service.metadata.labels.public], [["192.0.2.0/24"], "example.com/own", "Local", "yes"]);
  });
}
