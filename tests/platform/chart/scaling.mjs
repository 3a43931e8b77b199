// The autoscaler and the disruption budget.

import assert from "node:assert/strict";
import { until } from "../../harness/index.mjs";
import { setReady } from "./kubelet.mjs";
import { NATS, NO_JOBS, RELEASED, onEachHelm, onHelm4 } from "./support.mjs";

export default function scaling() {
  onEachHelm("turning autoscaling on keeps the replicas that run, and so does each later upgrade", async (space) => {
    const values = { ...NO_JOBS, bus: NATS, autoscaling: { enabled: true } };
    const replicas = async () => (await space.get("Deployment")).spec.replicas;
    await space.deploy({ bus: NATS, replicaCount: 3 }, { chart: RELEASED });
    await space.deploy(values);
    assert.equal(await replicas(), 3);
    await space.deploy(values);
    assert.equal(await replicas(), 3);

    // With no metrics, only a bound makes the real autoscaler act.
    await space.deploy({ ...values, autoscaling: { enabled: true, minReplicas: 4 } });
    await until(async () => (await replicas()) === 4);
    await space.patch("Deployment", "hookspan/scale?fieldManager=kube-controller-manager", { spec: { replicas: 5 } });
    for (const level of ["debug", "warn"]) {
      await space.deploy({ ...values, log: { level } });
      assert.equal(await replicas(), 5);
    }
    const fixed = { ...NO_JOBS, bus: NATS, replicaCount: 2 };
    if (space.version === "4") assert.match((await space.tryDeploy(fixed)).stderr, /conflict.*spec\.replicas/);
    await space.deploy(fixed, { args: space.version === "4" ? ["--force-conflicts"] : [] });
    assert.equal(await replicas(), 2);
  });

  onHelm4("the budget lets a drain evict pods that are not ready, and holds back those that are", async (space) => {
    await space.deploy({ ...NO_JOBS, bus: NATS, replicaCount: 3 });
    const [healthy, ...unready] = await space.pods(3);
    for (const pod of unready) await setReady(space, pod, false);
    await until(async () => {
      const { status } = await space.get("PodDisruptionBudget");
      return status.expectedPods === 3 && status.currentHealthy === 1 && status.disruptionsAllowed === 0;
    });
    const evict = async ({ metadata: { name } }) => (await space.post("Pod", `${name}/eviction`, { apiVersion: "policy/v1", kind: "Eviction", metadata: { name } })).status;
    assert.deepEqual([await evict(healthy), await evict(unready[0])], [429, 201]);
  });
}
