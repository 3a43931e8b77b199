// The tables. A scenario gives its rows for the chosen contenders.
//
// A row is `{ name, measure, base, targets }`. Its figures are shown as ratios to the row named `base`.
// A target is `[figure, "≤" or "≥", bound]`, with "×" last if it bounds the ratio.

import { MISSES } from "./contenders.mjs";
import { SMALL } from "./load.mjs";
import { backlog, idle, latency, throughput } from "./measures.mjs";

const LARGE = 25_000;
const isBridge = (name) => !["floor", "node-red"].includes(name);
const onEmbedded = (name, targets) => (name === "embedded" ? targets : []);

const SPEED = {
  embedded: [["CPU µs", "≤", 2, "×"], ["events/s", "≥", 0.75, "×"], ["peak MiB", "≤", 40]],
  nats: [["CPU µs", "≤", 2.5, "×"]],
};

export const SCENARIOS = {
  throughput: {
    title: "Flat out: one pipeline with a condition, a template and an http step",
    contenders: ["floor", "node-red", "embedded", "nats", "amqp"],
    rows: (names, { seconds }) => names.map((name) => ({ name, base: "floor", measure: () => throughput(name, { seconds }), targets: SPEED[name] })),
  },

  latency: {
    title: "From request to delivery, each at half its own top rate",
    contenders: ["floor", "embedded"],
    rows: (names, { seconds }) =>
      names.map((name) => ({ name, base: "floor", measure: () => latency(name, { seconds }), targets: onEmbedded(name, [["p99 ms", "≤", 10, "×"]]) })),
  },

  body: {
    title: "A 25 KB body against the usual one",
    contenders: ["floor", "embedded"],
    rows: (names, { seconds }) =>
      names.flatMap((name) => [
        { name, measure: () => throughput(name, { seconds }) },
        {
          name: `${name}, 25 KB`,
          base: name,
          measure: () => throughput(name, { seconds, bytes: LARGE }),
          targets: onEmbedded(name, [["CPU µs", "≤", Math.floor(LARGE / SMALL), "×"]]),
        },
      ]),
  },

  pipelines: {
    title: "200 more pipelines, which do not match",
    contenders: ["embedded"],
    rows: (names, { seconds }) =>
      names.filter(isBridge).flatMap((name) => [
        { name, measure: () => throughput(name, { seconds }) },
        ...Object.keys(MISSES).map((idlers) => ({
          name: `${name}, by ${idlers}`,
          base: name,
          measure: () => throughput(name, { seconds, idlers }),
          targets: onEmbedded(name, [["CPU µs", "≤", 1.5, "×"]]),
        })),
      ]),
  },

  routing: {
    title: "On a broker, 20 more pipelines on the source, whose types do not match",
    contenders: ["nats", "amqp"],
    rows: (names, { seconds }) =>
      names.filter(isBridge).flatMap((name) => [
        { name, measure: () => throughput(name, { seconds }) },
        {
          name: `${name}, 21 pipelines`,
          base: name,
          measure: () => throughput(name, { seconds, idlers: "types", others: 20 }),
          targets: [["events/s", "≥", 0.8, "×"]],
        },
      ]),
  },

  backlog: {
    title: "With the sink down, then through kill -9, then drained",
    contenders: ["embedded"],
    rounds: 1,
    rows(names, options) {
      const sample = Math.ceil(options.backlog / 10);
      const label = (name, waiting) => `${name}, ${waiting.toLocaleString("en")} waiting`;
      const targets = [["peak MiB", "≤", 1.5, "×"], ["accepted/s", "≥", 0.8, "×"], ["restart ms", "≤", 1.5, "×"], ["% of disk left", "≤", 5]];
      return names.filter(isBridge).flatMap((name) => [
        { name: label(name, sample), measure: () => backlog(name, { waiting: sample, sample }) },
        {
          name: label(name, options.backlog),
          base: label(name, sample),
          measure: () => backlog(name, { waiting: options.backlog, sample }),
          targets: onEmbedded(name, targets),
        },
      ]);
    },
  },

  idle: {
    title: "Idle, after some traffic",
    contenders: ["embedded"],
    rounds: 1,
    rows: (names, { seconds }) =>
      names.filter(isBridge).flatMap((name) =>
        [undefined, "from"].map((idlers) => ({
          name: idlers ? `${name}, 201 pipelines` : name,
          measure: () => idle(name, { seconds, idlers }),
          targets: onEmbedded(name, [["% of a core", "≤", 1]]),
        })),
      ),
  },
};
