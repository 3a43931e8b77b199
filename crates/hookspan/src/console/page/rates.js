// Rates, worked out from the counters on /metrics.

import { call } from "./api.js";
import { el, svg } from "./dom.js";

const POINTS = 30;
const SERIES = /^hookspan_(events_received|deliveries)_total\{(.*)\} (\S+)$/gm;

/** @type {{ at: number, totals: Map<string, number> }[]} */
const samples = [];

/** Notes the totals by `source:NAME` (accepted) and `pipeline:NAME` (delivered). */
export async function sample() {
  const totals = new Map();
  for (const [, , labels, value] of (await call("metrics")).matchAll(SERIES)) {
    const [, kind, name] = /(source|pipeline)="([^"]*)"/.exec(labels) ?? [];
    const key = `${kind}:${name}`;
    if (/outcome="(accepted|unrouted|delivered)"/.test(labels)) totals.set(key, (totals.get(key) ?? 0) + Number(value));
  }
  samples.push({ at: performance.now() / 1000, totals });
  samples.splice(0, samples.length - POINTS - 1);
}

/** Events a second between two samples. A restart makes a counter fall. @param {string} key @param {number} from @param {number} to */
function between(key, from, to) {
  const [before, after] = [samples[from], samples[to]];
  return Math.max(0, (after.totals.get(key) ?? 0) - (before.totals.get(key) ?? 0)) / (after.at - before.at) || 0;
}

/** The rate over about the last ten seconds. @param {string} key */
export const rate = (key) => (samples.length > 1 ? between(key, Math.max(0, samples.length - 6), samples.length - 1) : 0);

/** A sparkline and the rate. @param {string} key */
export function meter(key) {
  const rates = samples.slice(1).map((_, index) => between(key, index, index + 1));
  const highest = Math.max(...rates) || 1;
  const points = rates.map((value, index) => `${(64 * index) / Math.max(1, rates.length - 1)},${17 - (16 * value) / highest}`);
  const now = rate(key);
  const title = `${samples.at(-1)?.totals.get(key) ?? 0} ${key.startsWith("source") ? "accepted" : "delivered"} since this replica started`;
  return [
    rates.some(Boolean) && svg("svg", { class: "spark", "aria-hidden": "true" }, svg("polyline", { points: points.join(" ") })),
    el("span", { className: now ? "rate" : "rate soft", title }, `${now.toLocaleString([], { maximumFractionDigits: now < 10 ? 1 : 0 })}/s`),
  ];
}
