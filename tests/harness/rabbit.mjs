// RabbitMQ nodes, with an epmd of their own, all on loopback. Each is a Daemon (process.mjs) with `url`,
// `port` and `dir`. One takes seconds to start, so tests that do it no harm share one (buses.mjs).

import path from "node:path";
import { ROOT, tempDir } from "./files.mjs";
import { request } from "./http.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram, run } from "./process.mjs";

const FOUR = path.join(ROOT, "tests/.tools/platform/rabbitmq");

const INSTALLS = {
  // Debian's commands on PATH are wrappers that switch to the system's node and user.
  3: { program: (name) => findProgram(name, "install Debian's rabbitmq-server", ["/usr/lib/rabbitmq/bin"]), env: {} },
  4: {
    program: (name) => findProgram(path.join(FOUR, name === "epmd" ? "bin" : "lib/rabbitmq/sbin", name), "run `tests/setup-platform`"),
    env: { PATH: `${FOUR}/bin:${process.env.PATH}` },
  },
};

const ERLANG = "+sbwt none +sbwtdcpu none +sbwtdio none +stbt u -kernel inet_dist_use_interface {127,0,0,1}";

const nameOf = (port) => `test${port}@localhost`;

/** Gives the variables that lead to it. Left to itself, Erlang would start an epmd that nobody stops. */
async function startEpmd(owner, version) {
  const program = INSTALLS[version].program("epmd");
  const env = { ...INSTALLS[version].env, ERL_EPMD_ADDRESS: "127.0.0.1", ERL_EPMD_PORT: await freePort() };
  await new Daemon(owner, { program, env, ready: async () => (await run(program, ["-names"], { env })).code === 0 }).start();
  return env;
}

async function newNode(owner, { version, port, config, management, erlang = "", env: common }) {
  const { program } = INSTALLS[version];
  const [distPort, apiPort] = [await freePort(), await freePort()];
  const api = management ? `management.tcp.ip = 127.0.0.1\nmanagement.tcp.port = ${apiPort}\n` : "";
  const dir = tempDir(owner, {
    "rabbitmq.conf": `listeners.tcp.1 = 127.0.0.1:${port}\n${api}${config}\n`,
    plugins: management ? "[rabbitmq_management]." : "[].",
  });
  const env = {
    ...common,
    HOME: dir,
    RABBITMQ_NODENAME: nameOf(port),
    RABBITMQ_DIST_PORT: distPort,
    RABBITMQ_CONF_ENV_FILE: path.join(dir, "none"),
    RABBITMQ_CONFIG_FILE: path.join(dir, "rabbitmq.conf"),
    RABBITMQ_ENABLED_PLUGINS_FILE: path.join(dir, "plugins"),
    RABBITMQ_MNESIA_BASE: path.join(dir, "data"),
    RABBITMQ_LOG_BASE: path.join(dir, "log"),
    RABBITMQ_LOGS: "-",
    RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: `${ERLANG} ${erlang}`,
    RABBITMQ_CTL_ERL_ARGS: `${ERLANG} ${erlang}`,
    // Makes the script exec the VM, so that signals reach the broker itself.
    RABBITMQ_ALLOW_INPUT: "true",
  };
  const ready = (daemon) => daemon.outputSinceStart.includes("Server startup complete");
  const server = new Daemon(owner, { name: `RabbitMQ on port ${port}`, program: program("rabbitmq-server"), args: ["-noinput"], env, cwd: dir, ready });
  return Object.assign(server, {
    url: `amqp://guest:guest@127.0.0.1:${port}`,
    node: nameOf(port),
    port,
    dir,
    ctl: async (...args) => (await run(program("rabbitmqctl"), ["--quiet", ...args], { env, cwd: dir, check: true })).stdout,
    api: (route, options) => request(`http://127.0.0.1:${apiPort}/api${route}`, { auth: "guest:guest", ...options }),
  });
}

/**
 * Options: `version` (3 is Debian's, and 4 is for `tests/run platform`), `config` (more lines of rabbitmq.conf),
 * `management: true`, and `start: false`. `ctl("list_queues")` runs rabbitmqctl and gives its output. With
 * `management`, `api("/queues", options)` is a `request` (http.mjs) to the HTTP API.
 */
export async function startRabbit(owner, { version = 3, config = "", management = false, start = true } = {}) {
  const server = await newNode(owner, { version, config, management, port: await freePort(), env: await startEpmd(owner, version) });
  return start ? server.start() : server;
}

/** Three nodes of RabbitMQ 4: `{ nodes, url }`, where `url` lists them all. `config` is more lines for each. */
export async function startRabbitCluster(owner, { config = "" } = {}) {
  const [env, ports] = [await startEpmd(owner, 4), [await freePort(), await freePort(), await freePort()]];
  const peers = ports.map((port, index) => `cluster_formation.classic_config.nodes.${index + 1} = ${nameOf(port)}`);
  config = ["cluster_formation.peer_discovery_backend = classic_config", ...peers, config].join("\n");
  const erlang = `+S 1:1 -setcookie cluster${ports[0]}`;
  const nodes = await Promise.all(ports.map(async (port) => (await newNode(owner, { version: 4, port, config, erlang, env })).start()));
  return { nodes, url: nodes.map((node) => node.url).join(",") };
}
