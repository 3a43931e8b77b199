// A real Kubernetes control plane on loopback: etcd, the API server and the controllers. It has no
// scheduler and no kubelet, so its Pods are made and admitted, and stay pending.

import { generateKeyPairSync, randomUUID } from "node:crypto";
import fs from "node:fs";
import https from "node:https";
import path from "node:path";
import readline from "node:readline";
import { makeCertificates } from "./certificates.mjs";
import { ROOT, tempDir, writeFiles } from "./files.mjs";
import { readMessage } from "./http.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram } from "./process.mjs";

const CONTROLLERS = "deployment,replicaset,statefulset,job,serviceaccount,garbagecollector,disruption,pvc-protection,horizontalpodautoscaling";

/** A program in one of the environments that tests/setup-platform installs. */
export function platformTool(name, environment = "kubernetes") {
  return findProgram(path.join(ROOT, "tests/.tools/platform", environment, "bin", name), "run `tests/setup-platform`");
}

/**
 * Gives `{ kubeconfig, api, watch }`. `api(method, route, body)` gives `{ status, json, text }`, and a PATCH is a
 * merge patch. `watch(route, listener)` calls the listener with each object that is added or changed.
 */
export async function startKubernetes(owner) {
  const { ca, server } = await makeCertificates(owner);
  const [client, peer, secure] = [await freePort(), await freePort(), await freePort()];
  const [store, peers, url] = [`http://127.0.0.1:${client}`, `http://127.0.0.1:${peer}`, `https://127.0.0.1:${secure}`];
  const token = randomUUID();
  const dir = tempDir(owner);
  const kubeconfig = path.join(dir, "kubeconfig");
  writeFiles(dir, {
    tokens: `${token},admin,1,"system:masters"\n`,
    "accounts.key": generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ type: "pkcs1", format: "pem" }),
    kubeconfig: {
      apiVersion: "v1",
      kind: "Config",
      clusters: [{ name: "test", cluster: { server: url, "certificate-authority": ca } }],
      users: [{ name: "test", user: { token } }],
      contexts: [{ name: "test", context: { cluster: "test", user: "test" } }],
      "current-context": "test",
    },
  });
  fs.chmodSync(kubeconfig, 0o600);

  const agent = new https.Agent({ ca: fs.readFileSync(ca), keepAlive: true });
  function send(method, route, body) {
    const headers = { authorization: `Bearer ${token}`, "content-type": `application/${method === "PATCH" ? "merge-patch+" : ""}json` };
    return new Promise((resolve, reject) => https.request(url + route, { method, headers, agent }, resolve).on("error", reject).end(JSON.stringify(body)));
  }
  async function api(method, route, body) {
    const reply = await send(method, route, body);
    return { status: reply.statusCode, ...(await readMessage(reply)) };
  }
  async function watch(route, listener) {
    const reply = await send("GET", `${route}?watch=true`);
    reply.socket.unref();
    // The stream breaks when the server is killed at the end.
    readline.createInterface({ input: reply }).on("error", () => {}).on("line", (line) => {
      const { type, object } = JSON.parse(line);
      if (type === "ERROR") throw new Error(`the watch of ${route} failed: ${object.message}`);
      if (type === "ADDED" || type === "MODIFIED") listener(object);
    });
  }

  function start(name, flags, ready) {
    const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
    return new Daemon(owner, { program: platformTool(name), args, cwd: dir, ready }).start();
  }
  await start("etcd", {
    "data-dir": "etcd",
    "unsafe-no-fsync": true,
    "listen-client-urls": store,
    "advertise-client-urls": store,
    "listen-peer-urls": peers,
    "initial-advertise-peer-urls": peers,
    "initial-cluster": `default=${peers}`,
  }, ({ output }) => output.includes("ready to serve client requests"));
  await start("kube-apiserver", {
    "etcd-servers": store,
    "bind-address": "127.0.0.1",
    "advertise-address": "127.0.0.1",
    "secure-port": secure,
    // The default one refuses a loopback address.
    "endpoint-reconciler-type": "none",
    // With conda-forge's etcd the cache lags, and a new watch times out.
    "watch-cache": false,
    "tls-cert-file": server.cert,
    "tls-private-key-file": server.key,
    "token-auth-file": "tokens",
    "authorization-mode": "RBAC",
    "service-cluster-ip-range": "10.96.0.0/16",
    "service-account-key-file": "accounts.key",
    "service-account-signing-key-file": "accounts.key",
    "service-account-issuer": url,
  }, async () => (await api("GET", "/readyz")).status === 200);
  await start("kube-controller-manager", {
    kubeconfig,
    controllers: CONTROLLERS,
    "leader-elect": false,
    "secure-port": 0,
    "flex-volume-plugin-dir": "flex",
    "kube-api-qps": 200,
    "kube-api-burst": 400,
  }, async () => (await api("GET", "/api/v1/namespaces/default/serviceaccounts/default")).status === 200);
  return { kubeconfig, api, watch };
}
