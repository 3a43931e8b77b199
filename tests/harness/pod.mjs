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
  const root = tempDir(owner);
  const mounts = container.volumeMounts.map((mount) => mount.mountPath).filter((mount) => mount !== "/tmp");
  const moved = (text) => (typeof text === "string" ? text.replace(new RegExp(mounts.join("|"), "g"), (mount) => root + mount) : text);

  function mountVolumes(current) {
    for (const { name, mountPath } of container.volumeMounts) {
      const folder = root + mountPath;
      fs.mkdirSync(folder, { recursive: true });
      const files = contentOf(current.pod.volumes.find((volume) => volume.name === name), current, cluster);
      if (files) project(folder, Object.fromEntries(Object.entries(files).map(([file, text]) => [file, moved(text)])));
    }
  }
  mountVolumes(release);

  const env = { ...variablesOf(container, cluster), TMPDIR: `${root}/tmp` };
  const urlOf = (name) => `http://127.0.0.1:${container.ports.find((port) => port.name === name).containerPort}`;
  // A kubelet names the pod's own address as the host, and has no token.
  const get = (port, route) => request(urlOf(port) + route, { headers: { host: "pod.example:8081" }, timeout: 5000 });
  const probe = async (kind) => (await get(container[kind].httpGet.port, container[kind].httpGet.path)).status;

  const pod = new Daemon(owner, {
    name: "the pod",
    program: BINARY,
    args: container.args.map((argument) => moved(expand(argument, env))),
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
    exec: (command) => run(BINARY, command, { env, cwd: root }),
    /** `helm upgrade` with more values, or a change of `cluster`, as it reaches the volumes. Gives the new release. */
    async update(more) {
      const next = await renderHere(more);
      mountVolumes(next);
      return next;
    },
  });
}

function lookUp(objects = {}, name) {
  if (!(name in objects)) throw new Error(`the pod refers to ${name}, which does not exist`);
  return objects[name];
}

/** The files of a ConfigMap or Secret volume; undefined for one that starts empty. */
function contentOf(volume, release, { secrets, configMaps }) {
  if (volume.secret) return lookUp(secrets, volume.secret.secretName);
  if (volume.projected) {
    const filesOf = ({ secret }) => secret.items.map((item) => [item.path, lookUp(lookUp(secrets, secret.name), item.key)]);
    return Object.fromEntries(volume.projected.sources.flatMap(filesOf));
  }
  if (!volume.configMap) return undefined;
  const own = release.find("ConfigMap", volume.configMap.name);
  if (!own) return lookUp(configMaps, volume.configMap.name);
  const decoded = Object.entries(own.binaryData ?? {}).map(([file, text]) => [file, Buffer.from(text, "base64")]);
  return { ...own.data, ...Object.fromEntries(decoded) };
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

function variablesOf(container, { secrets }) {
  const variables = Object.assign({}, ...(container.envFrom ?? []).map(({ secretRef }) => lookUp(secrets, secretRef.name)));
  for (const { name, value, valueFrom } of container.env) {
    const reference = valueFrom?.secretKeyRef;
    variables[name] = reference ? lookUp(lookUp(secrets, reference.name), reference.key) : expand(value, variables);
  }
  return variables;
}

const expand = (text, variables) => text.replace(/\$\((\w+)\)/g, (whole, name) => variables[name] ?? whole);
