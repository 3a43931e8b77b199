// The real binary: HOOKSPAN_BIN, else the workspace's debug build.
//
// A bridge runs `hookspan run pipelines` in a folder of its own, with its data in `data`, on two
// ports that stay the same across restarts. It is a Daemon (process.mjs), so it has `stop`, `kill`,
// `pause`, `resume`, `start`, `restart`, `signal`, `exited`, `output` and `logged`.

import http from "node:http";
import path from "node:path";
import { CYCLE_SECRET, cycleSignature } from "./cycle.mjs";
import { ROOT, tempDir, writeFiles } from "./files.mjs";
import { parseJson, request } from "./http.mjs";
import { parseMetrics, sumOf } from "./metrics.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram, run } from "./process.mjs";
import { until } from "./until.mjs";

export const BINARY = path.resolve(process.env.HOOKSPAN_BIN ?? path.join(process.env.CARGO_TARGET_DIR ?? path.join(ROOT, "target"), "debug/hookspan"));

const binary = () => findProgram(BINARY, "run `cargo build`, or set HOOKSPAN_BIN");

/** Runs one command of the binary, with the options and result of `run` (process.mjs). */
export function hookspan(args, options) {
  return run(binary(), args, options);
}

/**
 * A bridge that is not started yet. All options are optional:
 *
 *   config      the content of pipelines/main.yaml, as text or as an object
 *   files       more files, by their path in the bridge's folder (see `writeFiles`)
 *   paths       what `run` reads, in place of ["pipelines"]
 *   env, flags  more variables, and more arguments: ["--max-body", "1MiB"]
 *   bus         from `forEachBus`, or any `{ flags }`; bridges given the same one are replicas
 *   adminToken  sets --admin-token, which `admin` and `cli` then send
 *   dataDir     in place of its own, to use another bridge's
 *   release     another binary to run; `cli` still uses the one under test
 *   wrapper     a command to run it under: ["prlimit", "--fsize=1000000"]
 *   name        for failure messages
 */
export async function newBridge(owner, options = {}) {
  return new Bridge(owner, options, await freePort(), await freePort());
}

/** A new bridge, started and ready. */
export async function startBridge(owner, options) {
  return (await newBridge(owner, options)).start();
}

class Bridge extends Daemon {
  #agent;

  constructor(owner, options, port, adminPort) {
    const { config, files, paths = ["pipelines"], env, flags = [], bus, adminToken, wrapper = [], release = binary(), name } = options;
    const dir = tempDir(owner, { ...(config && { "pipelines/main.yaml": config }), ...files });
    const dataDir = options.dataDir ?? path.join(dir, "data");
    const [program, ...args] = [
      ...[...wrapper, release, "run", ...paths],
      ...["--listen", `127.0.0.1:${port}`, "--admin-listen", `127.0.0.1:${adminPort}`, "--data-dir", dataDir],
      ...(bus?.flags ?? []),
      ...flags,
    ];
    super(owner, {
      name: name ?? `hookspan on port ${port}`,
      program,
      args,
      cwd: dir,
      env: { CYCLE_SECRET, ...(adminToken && { HOOKSPAN_ADMIN_TOKEN: adminToken }), ...env },
      ready: async (bridge) => (await bridge.admin("/readyz", { timeout: 5000 })).status === 200,
    });
    Object.assign(this, { dir, dataDir, port, adminPort, adminToken });
    this.url = `http://127.0.0.1:${port}`;
    this.adminUrl = `http://127.0.0.1:${adminPort}`;
  }

  spawn() {
    // Connections to the previous run are dead.
    this.#agent?.destroy();
    this.#agent = new http.Agent({ keepAlive: true, timeout: 4000 });
    return super.spawn();
  }

  /** Changes files in its folder, as `writeFiles` does. */
  write(files) {
    writeFiles(this.dir, files);
  }

  /** Replaces pipelines/main.yaml. */
  configure(config) {
    this.write({ "pipelines/main.yaml": config });
  }

  /** Posts to /hooks/`source`, with the result of `request` (http.mjs). Only an object gets a content type. */
  post(source, body, headers) {
    return request(`${this.url}/hooks/${source}`, { method: "POST", body, headers, agent: this.#agent });
  }

  /** Posts `payload` signed as Cycle does. */
  postCycle(source, payload, secret) {
    const body = typeof payload === "string" ? payload : JSON.stringify(payload);
    return this.post(source, body, { "content-type": "application/json", "cycle-signature": cycleSignature(body, secret) });
  }

  /** A request to the admin port, with the options of `request`. */
  admin(route, { headers, ...options } = {}) {
    const authorization = this.adminToken && { authorization: `Bearer ${this.adminToken}` };
    return request(this.adminUrl + route, { headers: { ...authorization, ...headers }, ...options });
  }

  /** Every sample on /metrics, as `{ name, labels, value }`. */
  async metrics() {
    return parseMetrics((await this.admin("/metrics")).text);
  }

  /** The sum of the series of `name` that carry `labels`; undefined if there is none. */
  async metric(name, labels) {
    return sumOf(await this.metrics(), name, labels);
  }

  /** Waits until `metric(name, labels)` is `expected`. */
  async untilMetric(name, labels, expected) {
    let value;
    const what = () => `${name}${JSON.stringify(labels)} to be ${expected}, not ${value}`;
    await until(async () => (value = await this.metric(name, labels)) === expected, what);
  }

  /** The log as objects, for a bridge with `--log-format json`. */
  records() {
    return this.output.split("\n").map(parseJson).filter(Boolean);
  }

  #commandOptions(env) {
    return { cwd: this.dir, env: { ...this.env, HOOKSPAN_ADMIN_URL: this.adminUrl, ...env } };
  }

  /** Runs a command against this bridge, in its folder and with its variables: `cli(["dead", "replay", "--all"])`. */
  cli(args, { env, ...options } = {}) {
    return hookspan(args, { ...this.#commandOptions(env), ...options });
  }

  /** The same for a command that keeps running, such as `tail` or `login`: returns its Daemon. */
  spawnCli(args, { env } = {}) {
    const name = `hookspan ${args[0]}`;
    return new Daemon(this.settings.owner, { name, program: binary(), args, ...this.#commandOptions(env) }).spawn();
  }

  /** What `dead list --json` prints, once it has at least `count` entries. */
  async deadLetters(count = 0) {
    let letters;
    const list = async () => (letters = JSON.parse((await this.cli(["dead", "list", "--json"], { check: true })).stdout));
    await until(async () => (await list()).length >= count, { what: () => `${count} dead letters, not ${letters?.length}`, every: 300 });
    return letters;
  }
}
