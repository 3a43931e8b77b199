// What a process and its children use, from /proc, and what a folder holds.

import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";

const TICKS_A_SECOND = Number(execFileSync("getconf", ["CLK_TCK"]));
const MIB = 1 << 20;

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const read = (pid, file) => fs.readFileSync(`/proc/${pid}/${file}`, "utf8");
/** The fields of /proc/PID/stat from the third on: the second, the name, may hold spaces. */
const stat = (pid) => read(pid, "stat").replace(/^.*\) /s, "").split(" ").map(Number);

function family(pid) {
  const isChild = (other) => {
    try {
      return stat(other)[1] === pid;
    } catch {
      return false;
    }
  };
  return [pid, ...fs.readdirSync("/proc").filter((name) => /^\d+$/.test(name) && isChild(name))];
}

/** `user` and `cpu` in seconds, `memory` and `peak` in MiB resident, and open `descriptors`. */
export function usage({ pid }) {
  const total = (measure) => sum(pids.map(measure));
  const pids = family(pid);
  const resident = (field) => total((each) => (read(each, "status").match(new RegExp(`^${field}:\\s*(\\d+)`, "m"))?.[1] ?? 0) / 1024);
  const user = total((each) => stat(each)[11]) / TICKS_A_SECOND;
  return {
    user,
    cpu: user + total((each) => stat(each)[12]) / TICKS_A_SECOND,
    memory: resident("VmRSS"),
    peak: resident("VmHWM"),
    descriptors: fs.readdirSync(`/proc/${pid}/fd`).length,
  };
}

/** The MiB that the files in a folder take on disk. */
export function diskUsed(dir) {
  const blocks = (name) => fs.statSync(path.join(dir, name), { throwIfNoEntry: false })?.blocks ?? 0;
  return (sum(fs.readdirSync(dir, { recursive: true }).map(blocks)) * 512) / MIB;
}

export function quantile(numbers, share) {
  const sorted = Float64Array.from(numbers).sort();
  const place = (sorted.length - 1) * share;
  return (sorted[Math.floor(place)] + sorted[Math.ceil(place)]) / 2;
}

export const median = (numbers) => quantile(numbers, 0.5);

/** Runs `work` with an owner for the harness, and ends whatever it started. */
export async function owning(work) {
  const endings = [];
  try {
    return await work({ after: (ending) => endings.push(ending) });
  } finally {
    for (const ending of endings) await ending();
  }
}
