// A Prometheus that scrapes loopback ports. It is a Daemon (process.mjs).

import { tempDir } from "./files.mjs";
import { request } from "./http.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram, run } from "./process.mjs";

const program = (name) => findProgram(name, "install Debian's prometheus");

/** Runs promtool, and fails with its output unless it is content. */
export function promtool(args, options) {
  return run(program("promtool"), args, { check: true, ...options });
}

/** `jobs` is `{ name: [port] }`. `query(promql)` gives `[{ labels, value }]`; `api(route)` gives any reply's data. */
export async function startPrometheus(owner, { jobs, ruleFiles = [] }) {
  const address = `127.0.0.1:${await freePort()}`;
  const scrape = ([name, ports]) => ({ job_name: name, static_configs: [{ targets: ports.map((port) => `127.0.0.1:${port}`) }] });
  const cwd = tempDir(owner, {
    "prometheus.yml": {
      global: { scrape_interval: "1s", evaluation_interval: "1s" },
      rule_files: ruleFiles,
      scrape_configs: Object.entries(jobs).map(scrape),
    },
  });
  const args = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", `--web.listen-address=${address}`];
  const ready = async () => (await request(`http://${address}/-/ready`)).status === 200;
  const server = await new Daemon(owner, { program: program("prometheus"), args, cwd, ready }).start();

  async function api(route) {
    const reply = await request(`http://${address}/api/v1/${route}`);
    if (reply.status !== 200) throw new Error(`${decodeURIComponent(route)}: ${reply.text}`);
    return reply.json.data;
  }
  async function query(promql) {
    const { result } = await api(`query?query=${encodeURIComponent(promql)}`);
    return result.map(({ metric, value }) => ({ labels: metric, value: Number(value[1]) }));
  }
  return Object.assign(server, { api, query });
}
