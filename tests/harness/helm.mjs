// The chart, through the real Helm.

import path from "node:path";
import YAML from "yaml";
import { ROOT } from "./files.mjs";
import { findProgram, run } from "./process.mjs";

export const CHART = path.join(ROOT, "deploy/helm/hookspan");

/** A program that `tests/run setup` installs, unless it is on PATH. */
export function tool(name) {
  return findProgram(name, "run `tests/run setup`", [path.join(ROOT, "tests/.tools/bin")]);
}

/** `helm ...args CHART`, with `values` (an object, or YAML text) on top of any in `args`. Other options go to `run`. */
export function helm(args, values = {}, { program = tool("helm"), chart = CHART, ...options } = {}) {
  const input = typeof values === "string" ? values : JSON.stringify(values);
  return run(program, [...args, chart, "--values", "-"], { input, ...options });
}

/** The arguments that choose one of the chart's ci/ files. */
export const ciValues = (name) => ["--values", path.join(CHART, "ci", `${name}-values.yaml`)];

/** Renders the release `hookspan`: `{ text, objects, hooks, find(kind, name), workload, pod, container }`. */
export async function render(values, args = [], options = {}) {
  const { stdout: text } = await helm(["template", "hookspan", ...args], values, { check: true, ...options });
  // Kubernetes reads YAML 1.1, in which `y` and `no` are booleans.
  const all = YAML.parseAllDocuments(text, { version: "1.1" }).map((document) => document.toJS());
  const hooks = all.filter(({ metadata }) => metadata.annotations?.["helm.sh/hook"]);
  const objects = all.filter((object) => !hooks.includes(object));
  const find = (kind, name) => objects.find((object) => object.kind === kind && (!name || object.metadata.name === name));
  const workload = find("StatefulSet") ?? find("Deployment");
  const pod = workload.spec.template.spec;
  return { text, objects, hooks, find, workload, pod, container: pod.containers[0] };
}
