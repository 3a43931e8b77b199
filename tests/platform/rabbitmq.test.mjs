// RabbitMQ 4: a cluster that loses a node, and policies.

import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import { policies } from "../e2e/broker/policies.mjs";
import { relays, startReplica, Traffic } from "../e2e/replica-support.mjs";
import { freshNamespace, newBridge, sharedPostgres, startRabbitCluster, startSink, until } from "../harness/index.mjs";

/** A frozen node keeps what it holds for about this many seconds. RabbitMQ's default is 60. */
const TICK = Number(process.env.HOOKSPAN_TEST_NET_TICKTIME ?? 10);

let cluster;
before(async () => (cluster = await startRabbitCluster(null, { config: `net_ticktime = ${TICK}` })));

/** A bridge on the first node, under traffic that leaves it with events in hand at every moment. */
async function startRig(t, store) {
  const state = store === "postgres" ? (await sharedPostgres()).url : store;
  const flags = ["--bus", cluster.url, "--state", state, "--namespace", freshNamespace()];
  const sink = await startSink(t);
  const bridge = await startReplica(t, store, { sink, flags, config: relays(["a", "b"]) });
  const traffic = new Traffic(t, [bridge], { sources: ["a", "b"], keys: 6 });
  sink.reply = ({ json }) => new Promise((resolve) => setTimeout(resolve, 40, traffic.receive(json)));
  return { store, flags, bridge, traffic, sink };
}

/** Runs `change` under traffic, and gives the seconds until every event that was accepted after it had arrived. */
async function resumption(rigs, change) {
  const resumes = async ({ traffic }, changed) => {
    const began = await changed;
    const target = traffic.sent + 30;
    await until(() => traffic.delivered >= target && traffic.sent - traffic.delivered < 30, { what: "delivery to resume", timeout: 180_000 });
    return (Date.now() - began) / 1000;
  };
  const targets = rigs.map(({ traffic }) => traffic.delivered + 30);
  const isFlowing = () => rigs.every(({ traffic }, index) => traffic.delivered >= targets[index]);
  const changed = until(isFlowing, "events to flow").then(change).then(Date.now);
  const seconds = await Promise.all(rigs.map((rig) => rig.traffic.during(() => resumes(rig, changed), 200)));
  for (const { traffic } of rigs) await traffic.arrived();
  return Math.max(...seconds);
}

async function bringBack(node) {
  if (!node.running) await node.start();
}

describe("a cluster, with either state store", () => {
  const harms = {
    "is killed": [(node) => node.kill(), 30],
    "is stopped": [(node) => node.stop(), 30],
    // With room for a busy machine.
    freezes: [(node) => node.pause(), 2 * TICK + 40],
  };
  for (const [name, [harm, longest]] of Object.entries(harms)) {
    test(`delivery resumes in order when the bridge's node ${name}, and stays away`, async (t) => {
      const [node] = cluster.nodes;
      const rigs = await Promise.all(["sqlite", "postgres"].map((store) => startRig(t, store)));
      t.after(() => node.kill().then(() => bringBack(node)));
      const seconds = await resumption(rigs, () => harm(node));
      t.diagnostic(`resumed after ${seconds} s`);
      assert.ok(seconds < longest, `it took ${seconds} s`);

      await node.kill();
      // A start-up meets what the node left, and makes a new pipeline's queue without it.
      for (const { bridge } of rigs) bridge.configure(relays(["a", "b", "c"]));
      await resumption(rigs, () => Promise.all(rigs.map(({ bridge }) => bridge.restart())));
      await resumption(rigs, () => bringBack(node));
      for (const { bridge, traffic } of rigs) {
        await traffic.drained();
        assert.deepEqual(await bridge.deadLetters(), []);
        assert.doesNotMatch(bridge.output, /damaged|vanished/);
      }
    });
  }

  test("delivery resumes in order when the node that leads the queues freezes, and the bridge is on another", async (t) => {
    const [node, ...others] = cluster.nodes;
    const rig = await startRig(t, "postgres");
    await rig.bridge.stop();
    rig.bridge.args = rig.bridge.args.map((arg) => (arg === cluster.url ? others.map(({ url }) => url).join(",") : arg));
    await rig.bridge.start();
    t.after(() => node.kill().then(() => bringBack(node)));
    const seconds = await resumption([rig], () => node.pause());
    t.diagnostic(`resumed after ${seconds} s`);
  });

  test("a lock that has outlived its node keeps no replica on SQLite state out", async (t) => {
    const [node] = cluster.nodes;
    const rig = await startRig(t, "sqlite");
    t.after(() => bringBack(node));
    rig.bridge.pause();
    await node.kill();
    await rig.bridge.kill();
    // With another data folder, nothing shows that the lock was its own.
    rig.traffic.replicas = [await startReplica(t, "next", { sink: rig.sink, flags: rig.flags, config: relays(["a", "b"]) })];
    await rig.traffic.send(5);
    await rig.traffic.arrived();
  });

  test("a second replica on SQLite state is refused while the first one's node is away, and once it is back", async (t) => {
    const [node] = cluster.nodes;
    const rig = await startRig(t, "sqlite");
    const second = await newBridge(t, { flags: rig.flags, env: rig.bridge.env, config: relays(["a", "b"]) });
    async function assertRefused() {
      assert.equal((await second.spawn().exited()).code, 1);
      assert.match(second.outputSinceStart, /another replica already uses the namespace/);
    }
    t.after(() => bringBack(node));
    await resumption([rig], () => node.kill());
    await assertRefused();
    await bringBack(node);
    const lock = new RegExp(`^${rig.flags.at(-1)}\\.lock\\s+running`, "m");
    await until(async () => lock.test(await cluster.nodes[1].ctl("list_queues", "name", "state", "--local")), { what: "the lock to be taken again", every: 1000 });
    await assertRefused();
  });
});

describe("policies", { concurrency: true }, () => policies(() => cluster.nodes[1]));
