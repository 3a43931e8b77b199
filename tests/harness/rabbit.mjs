// A RabbitMQ node, with an epmd of its own, all on loopback. It is a Daemon (process.mjs) with `url`,
// `port` and `dir`. It takes seconds to start, so tests that do it no harm share one (buses.mjs).

import path from "node:path";
import { tempDir } from "./files.mjs";
import { request } from "./http.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram, run } from "./process.mjs";

// Debian's commands on PATH are wrappers that switch to the system's node and user.
const program = (name) => findProgram(name, "install Debian's rabbitmq-server", ["/usr/lib/rabbitmq/bin"]);

const ERLANG = "+sbwt none +sbwtdcpu none +sbwtdio none +stbt u -kernel inet_dist_use_interface {127,0,0,1}";

/**
 * Options: `config` (more lines of rabbitmq.conf), `management: true`, and `start: false`.
 * `ctl("list_queues")` runs rabbitmqctl and gives its output. With `management`,
 * `api("/queues", options)` is a `request` (http.mjs) to the HTTP API.
 */
export async function startRabbit(owner, { config = "", management = false, start = true } = {}) {
  const script = program("rabbitmq-server");
  const [port, distPort, epmdPort, apiPort] = [await freePort(), await freePort(), await freePort(), await freePort()];
  const api = management ? `management.tcp.ip = 127.0.0.1\nmanagement.tcp.port = ${apiPort}\n` : "";
  const dir = tempDir(owner, {
    "rabbitmq.conf": `listeners.tcp.1 = 127.0.0.1:${port}\n${api}${config}\n`,
    plugins: management ? "[rabbitmq_management]." : "[].",
  });
  const env = {
    HOME: dir,
    ERL_EPMD_ADDRESS: "127.0.0.1",
    ERL_EPMD_PORT: epmdPort,
    RABBITMQ_NODENAME: `test${port}@localhost`,
    RABBITMQ_DIST_PORT: distPort,
    RABBITMQ_CONF_ENV_FILE: path.join(dir, "none"),
    RABBITMQ_CONFIG_FILE: path.join(dir, "rabbitmq.conf"),
    RABBITMQ_ENABLED_PLUGINS_FILE: path.join(dir, "plugins"),
    RABBITMQ_MNESIA_BASE: path.join(dir, "data"),
    RABBITMQ_LOG_BASE: path.join(dir, "log"),
    RABBITMQ_LOGS: "-",
    RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: ERLANG,
    RABBITMQ_CTL_ERL_ARGS: ERLANG,
    // Makes the script exec the VM, so that signals reach the broker itself.
    RABBITMQ_ALLOW_INPUT: "true",
  };

  // Left to itself, Erlang would start an epmd that nobody stops.
  const epmd = findProgram("epmd", "install Debian's rabbitmq-server");
  const answers = async () => (await run(epmd, ["-names"], { env })).code === 0;
  await new Daemon(owner, { program: epmd, env, ready: answers }).start();

  const ready = (daemon) => daemon.outputSinceStart.includes("Server startup complete");
  const server = new Daemon(owner, { name: `RabbitMQ on port ${port}`, program: script, args: ["-noinput"], env, cwd: dir, ready });
  Object.assign(server, {
    url: `amqp://guest:guest@127.0.0.1:${port}`,
    port,
    dir,
    ctl: async (...args) => (await run(program("rabbitmqctl"), ["--quiet", ...args], { env, cwd: dir, check: true })).stdout,
    api: (route, options) => request(`http://127.0.0.1:${apiPort}/api${route}`, { auth: "guest:guest", ...options }),
  });
  return start ? server.start() : server;
}
