// Runs the scenarios in interleaved rounds, and prints the medians as Markdown tables.

import os from "node:os";
import { choose, readOptions, useBinary } from "./command.mjs";
import { median } from "./usage.mjs";

const HELP = `tests/bench/run [OPTION...]     Linux only; needs wrk and nginx, and installs Node-RED when it is chosen

  --scenarios A,B    throughput, latency, body, pipelines, routing, backlog, idle (all)
  --contenders A,B   floor, node-red, embedded, nats, amqp (each scenario's own choice)
  --rounds N         (5; backlog and idle run once)
  --seconds N        of load in one measurement (5)
  --backlog N        the larger backlog; the smaller is a tenth (1000000)
  --binary PATH      (HOOKSPAN_BIN, else a release build is made)

BRIDGE_FLAGS is added to \`hookspan run\`. Data goes under TMPDIR, which should be on a real disk.
It exits with 1 if a target is missed.`;

const options = readOptions(HELP, { scenarios: undefined, contenders: undefined, rounds: 5, seconds: 5, backlog: 1_000_000, binary: undefined });
useBinary(options.binary);
const { SCENARIOS } = await import("./scenarios.mjs");
const { CONTENDERS } = await import("./contenders.mjs");
const scenarios = choose(options.scenarios, Object.keys(SCENARIOS)) ?? Object.keys(SCENARIOS);
const contenders = choose(options.contenders, Object.keys(CONTENDERS));

const shown = (number) => number.toLocaleString("en", { maximumSignificantDigits: 3 });

/** The median of a figure, and of its ratio to the base row's in the same round. */
function summarize(row, rows, figure) {
  if (row.results[0][figure] === undefined) return {};
  const base = rows.find(({ name, results }) => name === row.base && name !== row.name && results[0][figure]);
  const values = row.results.map((result) => result[figure]);
  return { value: median(values), ratio: base && median(values.map((value, round) => value / base.results[round][figure])) };
}

function printTable(rows) {
  const figures = [...new Set(rows.flatMap(({ results }) => Object.keys(results[0])))];
  const cell = ({ value, ratio }) => (value === undefined ? "" : shown(value) + (ratio === undefined ? "" : ` (${shown(ratio)}×)`));
  const lines = [["", ...figures], ...rows.map((row) => [row.name, ...figures.map((figure) => cell(summarize(row, rows, figure)))])];
  const widths = lines[0].map((_, column) => Math.max(...lines.map((line) => line[column].length)));
  lines.splice(1, 0, widths.map((width) => "-".repeat(width)));
  for (const line of lines) console.log(`| ${line.map((text, column) => text.padEnd(widths[column])).join(" | ")} |`);
  console.log();
}

function judge(rows) {
  for (const row of rows) {
    for (const [figure, relation, bound, times = ""] of row.targets ?? []) {
      const found = summarize(row, rows, figure)[times ? "ratio" : "value"];
      if (found === undefined) continue;
      const met = relation === "≤" ? found <= bound : found >= bound;
      console.log(`- ${met ? "met" : "MISSED"}: ${row.name}: ${figure} ${shown(found)}${times}, target ${relation} ${bound}${times}`);
      if (!met) process.exitCode = 1;
    }
  }
}

console.log(`${os.availableParallelism()} cores of ${os.cpus()[0].model}; ${options.seconds} s of load a measurement`);
for (const scenario of scenarios.map((name) => SCENARIOS[name])) {
  const rows = scenario.rows(contenders ?? scenario.contenders, options).map((row) => ({ ...row, results: [] }));
  if (rows.length === 0) continue;
  const rounds = scenario.rounds ?? options.rounds;
  console.log(`\n## ${scenario.title}${rounds > 1 ? ` (medians of ${rounds} rounds)` : ""}\n`);
  for (let round = 1; round <= rounds; round++) {
    for (const row of rows) {
      const result = await row.measure();
      row.results.push(result);
      console.error(`  round ${round}, ${row.name}: ${Object.entries(result).map(([figure, value]) => `${shown(value)} ${figure}`).join(", ")}`);
    }
  }
  printTable(rows);
  judge(rows);
}
