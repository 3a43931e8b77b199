// Stands in for the kubelets. A pod that is meant to end has its command run here, and gets the status
// of its exit code; the Job controller does the rest. Any other pod is marked ready, and nothing runs.

import { contentsOf, prepareContainer } from "../../harness/pod.mjs";
import { run } from "../../harness/process.mjs";

export const matches = (selector, { metadata }) => Object.entries(selector).every(([key, value]) => metadata.labels?.[key] === value);
export const isReady = ({ status }) => status.conditions?.some(({ type, status: truth }) => type === "Ready" && truth === "True");

/** The namespace's Secrets and ConfigMaps, as `prepareContainer` takes them. */
export async function contents(space) {
  return { secrets: contentsOf(await space.list("Secret"), "Secret"), configMaps: contentsOf(await space.list("ConfigMap"), "ConfigMap") };
}

export function setReady(space, pod, ready) {
  return space.patch("Pod", `${pod.metadata.name}/status`, { status: { phase: "Running", conditions: [{ type: "Ready", status: ready ? "True" : "False" }] } });
}

/** Sees to one new pod. One that is run is added to `space.ran`, as `{ pod, code, output }`. */
export async function admit(owner, space, pod) {
  // No registry has the default image.
  if (pod.spec.containers[0].image.startsWith("hookspan:")) return undefined;
  if (pod.spec.restartPolicy !== "Never") return setReady(space, pod, true);
  const { code, output } = await runToEnd(owner, space, pod).catch((error) => ({ code: 128, output: error.message }));
  space.ran.push({ pod, code, output });
  return space.patch("Pod", `${pod.metadata.name}/status`, { status: { phase: code === 0 ? "Succeeded" : "Failed" } });
}

async function runToEnd(owner, space, { spec }) {
  for (const { persistentVolumeClaim } of spec.volumes ?? []) {
    if (persistentVolumeClaim && !space.lendsClaims) throw new Error(`${persistentVolumeClaim.claimName} may be attached to another node`);
  }
  const { root, program, args, env } = prepareContainer(owner, spec, await contents(space));
  await space.lendsClaims?.(root);
  return run(program, await Promise.all(args.map((word) => resolved(space, word))), { env, cwd: root });
}

/** Turns SERVICE.NAMESPACE.svc:PORT into the loopback address of a pod behind that Service. */
async function resolved(space, word) {
  const [, name, namespace, port] = word.match(/^([\w-]+)\.([\w-]+)\.svc:(\d+)$/) ?? [];
  if (!name) return word;
  const service = namespace === space.name && (await space.get("Service", name));
  const { targetPort } = service.spec.ports.find((entry) => entry.port === Number(port));
  const pod = (await space.list("Pod")).find((candidate) => matches(service.spec.selector, candidate) && isReady(candidate));
  return `127.0.0.1:${pod.spec.containers[0].ports.find((entry) => entry.name === targetPort).containerPort}`;
}
