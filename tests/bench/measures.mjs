// One measurement each, on processes that are started for it. Each gives an object of figures.

import { setTimeout as sleep } from "node:timers/promises";
import { freePort, until } from "../harness/index.mjs";
import { CONTENDERS } from "./contenders.mjs";
import { load } from "./load.mjs";
import { startCountingSink } from "./nginx.mjs";
import { startTimingSink } from "./timing-sink.mjs";
import { diskUsed, median, owning, quantile, usage } from "./usage.mjs";

const seconds = (since) => (performance.now() - since) / 1000;

function untilDelivered(sink, count) {
  return until(async () => (await sink.delivered()) >= count, { what: `${count} deliveries`, timeout: 120_000 + count, every: 10 });
}

/** Pipelines that do not match may still be reading events. Asking /metrics would add its own cost to the figure. */
function untilQuiet(subject) {
  const isQuiet = async () => {
    const { cpu } = usage(subject);
    await sleep(300);
    return usage(subject).cpu - cpu < 0.025;
  };
  return until(isQuiet, { what: `${subject.name} to go quiet`, timeout: 300_000 });
}

/** Loads `subject`, and gives how many events there were, and the time from the first send to the last delivery. */
async function relay(subject, sink, options) {
  const before = await sink.delivered();
  const sent = await load(subject.url, options);
  const ended = performance.now();
  await untilDelivered(sink, before + sent.accepted);
  const elapsed = sent.seconds + seconds(ended);
  await untilQuiet(subject);
  return { events: (await sink.delivered()) - before, elapsed };
}

export const throughput = (name, options) =>
  owning(async (owner) => {
    const sink = await startCountingSink(owner);
    const subject = await CONTENDERS[name](owner, { ...options, sink });
    await relay(subject, sink, { seconds: 1 });
    const read = () => [usage(subject), subject.broker && usage(subject.broker)];
    const [before, brokerBefore] = read();
    const { events, elapsed } = await relay(subject, sink, options);
    const [after, brokerAfter] = read();
    const each = (spent) => (spent * 1e6) / events;
    return {
      "CPU µs": each(after.cpu - before.cpu),
      "user µs": each(after.user - before.user),
      "events/s": events / elapsed,
      "peak MiB": after.peak,
      ...(subject.broker && { "broker µs": each(brokerAfter.cpu - brokerBefore.cpu) }),
    };
  });

/** From request to delivery, at half of the contender's own top rate. */
export async function latency(name, options) {
  const rate = (await throughput(name, { seconds: Math.min(2, options.seconds) }))["events/s"] / 2;
  return owning(async (owner) => {
    const sink = await startTimingSink(owner);
    const subject = await CONTENDERS[name](owner, { sink });
    await relay(subject, sink, { rate, seconds: 1 });
    sink.delays.length = 0;
    const { events, elapsed } = await relay(subject, sink, { rate, seconds: options.seconds });
    return { "p99 ms": quantile(sink.delays, 0.99), "p50 ms": median(sink.delays), "events/s": events / elapsed };
  });
}

export const idle = (name, options) =>
  owning(async (owner) => {
    const sink = await startCountingSink(owner);
    const subject = await CONTENDERS[name](owner, { ...options, sink });
    await relay(subject, sink, { count: 1000, seconds: 60 });
    await sleep(3000);
    const [before, start] = [usage(subject), performance.now()];
    await sleep(2000 * options.seconds);
    const after = usage(subject);
    return { "% of a core": ((after.cpu - before.cpu) * 100) / seconds(start), MiB: after.memory };
  });

/** Fills the bus with the sink down, restarts, and drains. The rate is that of the last `sample` events. */
export const backlog = (name, { waiting, sample }) =>
  owning(async (owner) => {
    const port = await freePort();
    const bridge = await CONTENDERS[name](owner, { sink: { url: `http://127.0.0.1:${port}` } });
    const fill = (count) => load(bridge.url, { count, seconds: 900 });
    if (waiting > sample) await fill(waiting - sample);
    const filled = await fill(sample);
    const peaks = [usage(bridge).peak];

    const restarts = [];
    while (restarts.length < 5) {
      await bridge.kill();
      const start = performance.now();
      bridge.spawn();
      await until(async () => (await bridge.admin("/readyz")).status === 200, { what: "the restart", every: 2 });
      restarts.push(seconds(start) * 1000);
    }

    const disk = () => diskUsed(bridge.broker?.dir ?? bridge.dataDir);
    const full = disk();
    const sink = await startCountingSink(owner, port);
    await untilDelivered(sink, 1);
    const start = performance.now();
    await untilDelivered(sink, waiting);
    const drained = waiting / seconds(start);
    peaks.push(usage(bridge).peak);
    // Space that is not back by then shows in the figures.
    await until(() => disk() < full / 20, { timeout: 20_000, every: 500 }).catch(() => {});
    return {
      "accepted/s": sample / filled.seconds,
      "peak MiB": Math.max(...peaks),
      "restart ms": median(restarts),
      "drained/s": drained,
      "disk MiB": full,
      "% of disk left": (disk() * 100) / full,
    };
  });
