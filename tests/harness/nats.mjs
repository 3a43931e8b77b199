// NATS servers with JetStream. Each is a Daemon (process.mjs) with `url`, `port` and `dir`.

import path from "node:path";
import { ROOT, tempDir } from "./files.mjs";
import { request } from "./http.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram } from "./process.mjs";
import { until } from "./until.mjs";

const PROGRAMS = {
  old: () => findProgram(process.env.NATS_SERVER_OLD ?? "nats-server", "install Debian's nats-server, or set NATS_SERVER_OLD"),
  current: () => findProgram(process.env.NATS_SERVER_CURRENT ?? path.join(ROOT, "tests/.tools/bin/nats-server"), "run `tests/run setup`, or set NATS_SERVER_CURRENT"),
};

/**
 * Options: `version` ("current", or "old" for the oldest supported), `config` (more lines of
 * nats-server.conf), `jetstream` (more lines of its jetstream block, or false for none), and `start: false`.
 * `monitor("/jsz?streams=1")` reads the monitoring port.
 */
export async function startNats(owner, { version = "current", config = "", jetstream = "", start = true } = {}) {
  const program = PROGRAMS[version]();
  const [port, monitorPort] = [await freePort(), await freePort()];
  const storage = jetstream === false ? "" : `jetstream {\nstore_dir: "store"\n${jetstream}\n}`;
  const dir = tempDir(owner, { "nats.conf": `listen: 127.0.0.1:${port}\nhttp: 127.0.0.1:${monitorPort}\n${storage}\n${config}\n` });
  const ready = (daemon) => daemon.outputSinceStart.includes("Server is ready");
  const server = new Daemon(owner, { name: `nats-server on port ${port}`, program, args: ["-c", "nats.conf"], cwd: dir, ready });
  const monitor = async (route) => (await request(`http://127.0.0.1:${monitorPort}${route}`, { timeout: 5000 })).json;
  Object.assign(server, { url: `nats://127.0.0.1:${port}`, port, dir, monitor });
  return start ? server.start() : server;
}

/**
 * A hub whose JetStream has the domain "hub", and a leaf node that is joined to it: `{ hub, leaf }`.
 * The leaf has JetStream only if it is given a `leafDomain`.
 */
export async function startNatsLeaf(owner, { version, leafDomain } = {}) {
  const address = `127.0.0.1:${await freePort()}`;
  const hub = await startNats(owner, { version, jetstream: "domain: hub", config: `leafnodes { listen: "${address}" }` });
  const jetstream = leafDomain ? `domain: ${leafDomain}` : false;
  const leaf = await startNats(owner, { version, jetstream, config: `leafnodes { remotes: [{ url: "nats://${address}" }] }` });
  const knowsHub = async () => (await leaf.monitor("/leafz?subs=1")).leafs[0].subscriptions_list.some((subject) => subject.startsWith("$JS.hub.API."));
  await until(knowsHub, "the leaf to learn of the hub's JetStream");
  return { hub, leaf };
}

/**
 * Three servers: `{ nodes, url, leader(stream) }`, where `url` lists them all. `leader` waits for
 * the node that leads the stream of that name, or with no name the cluster.
 */
export async function startNatsCluster(owner, { config = "", ...options } = {}) {
  const routes = [await freePort(), await freePort(), await freePort()].map((port) => `127.0.0.1:${port}`);
  const nodes = await Promise.all(
    routes.map((route, index) => {
      const cluster = `cluster { name: test, listen: "${route}", routes: [${routes.map((peer) => `"nats://${peer}"`)}] }`;
      return startNats(owner, { ...options, config: `server_name: n${index}\n${cluster}\n${config}` });
    }),
  );

  async function findLeader(stream) {
    for (const [index, node] of nodes.entries()) {
      const report = node.running && (await node.monitor("/jsz?streams=1"));
      const streams = (report.account_details ?? []).flatMap((account) => account.stream_detail ?? []);
      const group = stream ? streams.find(({ name }) => name === stream)?.cluster : report.meta_cluster;
      if (group?.leader === `n${index}`) return node;
    }
  }
  const leader = (stream) => until(() => findLeader(stream), `a leader of ${stream ?? "the NATS cluster"}`);

  const first = await leader();
  await until(async () => (await first.monitor("/jsz")).meta_cluster.replicas.filter((peer) => peer.current).length === 2, "all NATS nodes to join");
  return { nodes, url: nodes.map((node) => node.url).join(","), leader };
}
