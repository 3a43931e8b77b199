// Child processes: commands that run to their end, and daemons that a test starts and stops.

import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { atEnd, atExit } from "./cleanup.mjs";
import { Hopeless, until, witnesses } from "./until.mjs";

/** The first executable `name` on PATH or in `folders`. Fails with `advice` on how to get it. */
export function findProgram(name, advice, folders = []) {
  const places = [...folders, ...process.env.PATH.split(path.delimiter), "/usr/sbin"];
  const found = places.map((place) => path.resolve(place, name)).find((file) => fs.existsSync(file));
  if (!found) throw new Error(`this test needs ${name}: ${advice}`);
  return found;
}

/** False where there is no /proc to ask. */
function hasRunningThread(pid) {
  const isRunning = (thread) => !/\) [TZX] /.test(fs.readFileSync(`/proc/${pid}/task/${thread}/stat`, "utf8"));
  try {
    return fs.readdirSync(`/proc/${pid}/task`).some(isRunning);
  } catch {
    // A thread may have ended while it was being read.
    return fs.existsSync(`/proc/${pid}/task`);
  }
}

/** The environment without hookspan's own settings, which would reach the binary unasked. */
function environment(extra) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("HOOKSPAN_"));
  return { ...Object.fromEntries(inherited), ...extra };
}

/**
 * Runs a command to its end: `{ code, stdout, stderr, output }`. Options are `spawn`'s, `input`,
 * and `check`, which makes any exit but 0 an error.
 */
export async function run(program, args, { env, input, check, timeout = 120_000, ...options } = {}) {
  const child = spawn(program, args, { env: environment(env), timeout, killSignal: "SIGKILL", ...options });
  const forget = atExit(() => child.kill("SIGKILL"));
  const result = { stdout: "", stderr: "", output: "" };
  collect(child, result);
  // A command may exit without reading its input.
  child.stdin.on("error", () => {}).end(input);
  const [code, signal] = await once(child, "close").finally(forget);
  if (signal || (check && code !== 0)) {
    throw new Error(`${program} ${args.join(" ")} ended with ${signal ?? code}:\n${result.output}`);
  }
  return { code, ...result };
}

function collect(child, into) {
  for (const stream of ["stdout", "stderr"]) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      into[stream] += text;
      into.output += text;
    });
  }
}

/**
 * A long-running process. `stdout`, `stderr` and `output` (both) keep growing across restarts.
 * `args` and `env` may be changed between runs. `ready(daemon)` says when `start` may return.
 */
export class Daemon {
  stdout = "";
  stderr = "";
  output = "";
  /** How the last run ended, `{ code, signal }`; undefined while it runs. */
  exit;
  #child;
  #runStart = 0;
  #testified = false;

  constructor(owner, { name, program, args = [], env = {}, ready = () => true, killSignal = "SIGKILL", ...options }) {
    Object.assign(this, { name: name ?? path.basename(program), program, args, env });
    this.settings = { owner, ready, killSignal, options };
    if (owner) witnesses.add(this);
    atEnd(owner, async () => {
      await this.kill();
      witnesses.delete(this);
      if (owner.passed === false && !this.#testified) owner.diagnostic(this.testimony());
    });
  }

  get pid() {
    return this.#child?.pid;
  }

  get running() {
    return this.#child !== undefined && this.exit === undefined;
  }

  /** The output of the current run alone. */
  get outputSinceStart() {
    return this.output.slice(this.#runStart);
  }

  /** Starts the process without waiting for it. */
  spawn() {
    if (this.running) throw new Error(`${this.name} is running already`);
    const { owner, killSignal, options } = this.settings;
    const child = spawn(this.program, this.args, { env: environment(this.env), ...options });
    this.#child = child;
    this.#runStart = this.output.length;
    this.exit = undefined;
    collect(child, this);
    const forget = atExit(() => child.kill(killSignal) && child.kill("SIGCONT"));
    child.on("error", (error) => (this.output += `${error.message}\n`));
    child.on("close", (code, signal) => {
      forget();
      this.exit = { code, signal };
    });
    // A server that the whole file shares must not keep the file from finishing.
    if (!owner) for (const handle of [child, ...child.stdio]) handle?.unref();
    return this;
  }

  /** Writes to the process's standard input. */
  type(text) {
    this.#child.stdin.write(text);
  }

  /** Waits for `condition`, and fails at once if the process ends first. */
  async waitFor(condition, what = `${this.name} to meet ${condition}`) {
    const check = async () => {
      const exit = this.exit;
      if (!exit) return condition(this);
      throw new Hopeless(`${this.name} ended with ${exit.signal ?? exit.code} while waiting for ${what}\n${this.testimony()}`);
    };
    return until(check, { what, timeout: 180_000 });
  }

  /** Waits until the output, of any run, matches `pattern`, and returns the match. */
  logged(pattern) {
    return until(() => this.output.match(pattern), `${this.name} to log ${pattern}`);
  }

  async ready() {
    await this.waitFor(this.settings.ready, `${this.name} to be ready`);
    return this;
  }

  start() {
    return this.spawn().ready();
  }

  /** Waits for the process to end by itself: `{ code, signal }`. */
  exited() {
    return until(() => this.exit, `${this.name} to exit`);
  }

  signal(name) {
    if (this.running) this.#child.kill(name);
  }

  /** Asks it to stop, and waits: `{ code, signal }`. */
  stop() {
    return this.#end("SIGTERM");
  }

  /** Ends it as a crash would, and waits. */
  kill() {
    return this.#end(this.settings.killSignal);
  }

  async #end(signal) {
    if (!this.running) return this.exit;
    this.signal(signal);
    this.resume();
    return this.exited();
  }

  /** Returns once it has stopped. On a busy machine, its threads can go on answering for a while. */
  pause() {
    this.signal("SIGSTOP");
    const [deadline, nap] = [Date.now() + 10_000, new Int32Array(new SharedArrayBuffer(4))];
    while (hasRunningThread(this.pid) && Date.now() < deadline) Atomics.wait(nap, 0, 0, 1);
  }

  resume() {
    this.signal("SIGCONT");
  }

  /** Kills it if it runs, and starts it again with the same ports and data. */
  async restart() {
    await this.kill();
    return this.start();
  }

  /** The end of its output, for a failure's message. */
  testimony() {
    this.#testified = true;
    const state = this.running ? "running" : `ended with ${this.exit?.signal ?? this.exit?.code}`;
    const lines = this.output.slice(-20_000).trimEnd().split("\n").slice(-30);
    return [`--- ${this.name} (${state}) ---`, ...lines].join("\n");
  }
}
