// Steady traffic to a flaky sink, in short cycles that each have a reload and end drained.
//
// In the first 40% of the time every cycle also has a kill -9. Then the processes are left to live, and
// what they use at the end is compared with what they used early on.

import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { choose, readOptions, useBinary } from "../bench/command.mjs";
import { median, owning, usage } from "../bench/usage.mjs";

const HELP = `tests/soak/run [OPTION...]     Linux only

  --bus A,B       embedded, nats, amqp (all, one after another); a broker gets three replicas
  --seconds N     for each bus (600)
  --seed N        (1)
  --binary PATH   (HOOKSPAN_BIN, else a release build is made)

It exits with 1 if an event is lost or out of order, or if memory, descriptors or state creep.`;

const options = readOptions(HELP, { bus: "embedded,nats,amqp", seconds: 600, seed: 1, binary: undefined });
const buses = choose(options.bus, ["embedded", "nats", "amqp"]);
useBinary(options.binary);
const { CUT, seededRandom, startNats, startPostgres, startRabbit, startSink, until } = await import("../harness/index.mjs");
const { relays, startFleet, Traffic } = await import("../e2e/replica-support.mjs");

const CYCLE = Math.min(10_000, (options.seconds * 1000) / 10);

/** A figure creeps if it ends more than a quarter, and this much, above where it began. */
const SLACK = { "memory MiB": 4, descriptors: 32, "state MiB": 2 };

/** Each gives the flags, the number of replicas, and a way to read the bytes of state. */
const SET_UPS = {
  embedded: () => ({ flags: [], count: 1, stateBytes: ([bridge]) => fs.statSync(path.join(bridge.dataDir, "state.db")).size }),

  async nats(owner) {
    const nats = await startNats(owner);
    const stateBytes = async () => {
      const streams = (await nats.monitor("/jsz?streams=1")).account_details.flatMap((account) => account.stream_detail);
      return streams.filter(({ name }) => name.startsWith("KV_")).reduce((sum, { state }) => sum + state.bytes, 0);
    };
    return { flags: ["--bus", nats.url], count: 3, stateBytes };
  },

  async amqp(owner) {
    const [rabbit, postgres] = await Promise.all([startRabbit(owner), startPostgres(owner)]);
    const stateBytes = () => postgres.sql("SELECT sum(length(key) + length(value)) FROM hookspan_state");
    return { flags: ["--bus", rabbit.url, "--state", postgres.url], count: 3, stateBytes };
  },
};

// An id is remembered for an hour, which would look like creep. So the source that has ids stays quiet.
const SOURCES = ["a", "b", "c"];
const files = (cycle) => relays(["quiet", ...SOURCES], { when: `data.n != -${cycle + 1}` });

async function reload(replicas, cycle) {
  for (const replica of replicas) {
    const reloads = () => replica.metric("hookspan_config_reloads_total", { outcome: "ok" });
    const before = await reloads();
    replica.configure(files(cycle));
    replica.signal("SIGHUP");
    await until(async () => (await reloads()) > before, `${replica.name} to reload`);
  }
}

async function soak(owner, bus) {
  const [random, flaky] = [seededRandom(options.seed), seededRandom(`${options.seed} sink`)];
  const { flags, count, stateBytes } = await SET_UPS[bus](owner);
  const sink = await startSink(owner);
  const replicas = await startFleet(owner, count, { flags, sink, config: files(0) });
  const traffic = new Traffic(owner, replicas, { sources: SOURCES, keys: 60 });
  sink.reply = ({ json }) => (flaky.chance(0.01) ? flaky.pick([500, 503, CUT]) : traffic.receive(json));

  const [start, calm] = [Date.now(), []];
  const progress = () => (Date.now() - start) / 1000 / options.seconds;
  for (let cycle = 1; progress() < 1 || calm.length < 3; cycle++) {
    const kills = progress() < 0.4;
    await traffic.during(async () => {
      const moment = random.int(0, CYCLE);
      await sleep(moment);
      await reload(replicas, cycle);
      if (kills) await random.pick(replicas).restart();
      await sleep(CYCLE - moment);
    }, 100);
    await traffic.drained();
    sink.requests.length = 0;

    const total = (figure) => replicas.reduce((sum, replica) => sum + usage(replica)[figure], 0) / count;
    const sample = { "memory MiB": total("memory"), descriptors: total("descriptors"), "state MiB": (await stateBytes(replicas)) / 2 ** 20 };
    if (!kills) calm.push(sample);
    const figures = Object.entries(sample).map(([figure, value]) => `${value.toFixed(1)} ${figure}`);
    console.error(`  ${bus} ${Math.round(progress() * 100)}%: ${traffic.delivered} delivered, ${traffic.repeats} repeats, ${figures.join(", ")}`);
  }

  console.log(`${bus}: all ${traffic.sent} events arrived in order, with ${traffic.repeats} repeats`);
  const third = Math.floor(calm.length / 3);
  for (const [figure, slack] of Object.entries(SLACK)) {
    const [early, late] = [calm.slice(0, third), calm.slice(-third)].map((samples) => median(samples.map((sample) => sample[figure])));
    const creeps = late > early * 1.25 + slack;
    console.log(`  ${figure}: ${early.toFixed(1)} early, ${late.toFixed(1)} late${creeps ? ": CREEPS" : ""}`);
    if (creeps) process.exitCode = 1;
  }
}

for (const bus of buses) await owning((owner) => soak(owner, bus));
