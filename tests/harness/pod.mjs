// Runs the real binary as a kubelet would run the chart's container: with the rendered arguments,
// variables and volumes. There is no container, so each mount path moves into a temporary folder.

import fs from "node:fs";
import path from "node:path";
import { BINARY } from "./bridge.mjs";
import { tempDir, writeFiles } from "./files.mjs";
import { render } from "./helm.mjs";
import { request } from "./http.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, run } from "./process.mjs";

/**
 * A Daemon that is not started yet. `values` and `args` go to Helm. `cluster` holds what exists
 * beside the release: `{ secrets, configMaps }`, each `{ name: { key: text } }`.
 */
export async function newPod(owner, { values = {}, args = [], cluster = {} }) {
  const listen = { address: "127.0.0.1", hooksPort: await freePort(), adminPort: await freePort() };
  const renderHere = (more) => render({ listen, ...values, ...more }, args);
  const release = await renderHere();
  const { container } = release;
  const withOwn = ({ objects }) => ({ ...cluster, configMaps: { ...cluster.configMaps, ...contentsOf(objects, "ConfigMap") } });
  const { root, env, mountVolumes, ...command } = prepareContainer(owner, release.pod, withOwn(release));
  const urlOf = (name) => `http://127.0.0.1:${container.ports.find((port) => port.name === name).containerPort}`;
  // A kubelet names the pod's own address as the host, and has no token.
  const get = (port, route) => request(urlOf(port) + route, { headers: { host: "pod.example:8081" }, timeout: 5000 });
  const probe = async (kind) => (await get(container[kind].httpGet.port, container[kind].httpGet.path)).status;

  const pod = new Daemon(owner, {
    name: "the pod",
    ...command,
    env,
    cwd: root,
    ready: async () => (await probe("readinessProbe")) === 200,
  });
  return Object.assign(pod, {
    release,
    root,
    probe,
    get,
    url: urlOf("hooks"),
    exec: (words) => run(BINARY, words, { env, cwd: root }),
    /** `helm upgrade` with more values, or a change of `cluster`, as it reaches the volumes. Gives the new release. */
    async update(more) {
      const next = await renderHere(more);
      mountVolumes(withOwn(next));
      return next;
    },
  });
}

/**
 * Lays out the volumes of a pod's first container in a new folder, `root`. Gives the `program`, `args` and `env`
 * to run there, and `mountVolumes(cluster)` for a later change. It throws where a kubelet would keep the pod waiting.
 */
export function prepareContainer(owner, { containers: [container], volumes }, cluster) {
  const root = tempDir(owner);
  const { volumeMounts = [], command = [BINARY], args = [] } = container;
  const mounts = volumeMounts.map((mount) => mount.mountPath).filter((mount) => mount !== "/tmp");
  const moved = (text) => (mounts.length && typeof text === "string" ? text.replace(new RegExp(mounts.join("|"), "g"), (mount) => root + mount) : text);

  function mountVolumes(current) {
    for (const { name, mountPath } of volumeMounts) {
      const folder = root + mountPath;
      fs.mkdirSync(folder, { recursive: true });
      const files = contentOf(volumes.find((volume) => volume.name === name), current);
      if (files) project(folder, Object.fromEntries(Object.entries(files).map(([file, text]) => [file, moved(text)])));
    }
  }
  mountVolumes(cluster);

  const env = { ...variablesOf(container, cluster), TMPDIR: `${root}/tmp` };
  const [program, ...rest] = [...command, ...args].map((word) => moved(expand(word, env)));
  return { root, program, args: rest, env, mountVolumes };
}

/** `{ name: { key: content } }` of the objects of one `kind`, which is ConfigMap or Secret. */
export function contentsOf(objects, kind) {
  const decoded = (data = {}) => Object.entries(data).map(([key, text]) => [key, Buffer.from(text, "base64")]);
  const contentOfOne = ({ data, binaryData }) =>
    Object.fromEntries(kind === "Secret" ? decoded(data).map(([key, bytes]) => [key, String(bytes)]) : [...Object.entries(data ?? {}), ...decoded(binaryData)]);
  return Object.fromEntries(objects.filter((object) => object.kind === kind).map((object) => [object.metadata.name, contentOfOne(object)]));
}

function lookUp(objects = {}, name, { optional }) {
  if (!(name in objects) && !optional) throw new Error(`the pod refers to ${name}, which does not exist`);
  return objects[name];
}

/** The files of a ConfigMap or Secret volume; undefined for one that starts empty. */
function contentOf({ secret, configMap, projected }, cluster) {
  if (projected) return Object.assign({}, ...projected.sources.map((source) => contentOf(source, cluster)));
  const source = secret ?? configMap;
  if (!source) return undefined;
  const files = lookUp(secret ? cluster.secrets : cluster.configMaps, source.secretName ?? source.name, source) ?? {};
  if (!source.items) return files;
  return Object.fromEntries(source.items.map((item) => [item.path, lookUp(files, item.key, source)]).filter(([, text]) => text !== undefined));
}

/** Writes a new hidden folder and swaps the `..data` link to it, as the kubelet does. */
function project(folder, files) {
  const data = path.join(folder, "..data");
  const previous = fs.existsSync(data) && fs.realpathSync(data);
  const next = fs.mkdtempSync(path.join(folder, "..version_"));
  writeFiles(next, files);
  fs.symlinkSync(path.basename(next), `${data}_tmp`);
  fs.renameSync(`${data}_tmp`, data);
  const linked = fs.readdirSync(folder).filter((name) => !name.startsWith(".."));
  for (const name of Object.keys(files)) if (!linked.includes(name)) fs.symlinkSync(`..data/${name}`, path.join(folder, name));
  for (const name of linked) if (!(name in files)) fs.unlinkSync(path.join(folder, name));
  if (previous) fs.rmSync(previous, { recursive: true });
}

function variablesOf({ envFrom = [], env = [] }, cluster) {
  const variables = Object.assign({}, ...envFrom.map(({ secretRef, configMapRef }) => contentOf({ secret: secretRef, configMap: configMapRef }, cluster)));
  for (const { name, value = "", valueFrom: { secretKeyRef, configMapKeyRef } = {} } of env) {
    const reference = secretKeyRef ?? configMapKeyRef;
    const text = reference ? lookUp(contentOf({ secret: secretKeyRef, configMap: configMapKeyRef }, cluster), reference.key, reference) : expand(value, variables);
    if (text !== undefined) variables[name] = text;
  }
  return variables;
}

const expand = (text, variables) => text.replace(/\$\$|\$\((\w+)\)/g, (whole, name) => (name ? (variables[name] ?? whole) : "$"));
