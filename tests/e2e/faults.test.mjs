// Replicas under traffic, through crashes, pauses and the loss of their broker.

import { describe, test } from "node:test";
import { startNats, startNatsCluster, startPostgres, startRabbit, until } from "../harness/index.mjs";
import { endure, REPLICA_FAULTS } from "./fault-support.mjs";

describe("every event that got 200 arrives, each key in order", () => {
  test("on NATS", async (t) => {
    const nats = await startNats(t);
    await endure(t, 1, ["--bus", nats.url], { ...REPLICA_FAULTS, "the broker is killed": () => nats.restart() });
  });

  test("on RabbitMQ with PostgreSQL", async (t) => {
    const [rabbit, postgres] = await Promise.all([startRabbit(t), startPostgres(t)]);
    await endure(t, 2, ["--bus", rabbit.url, "--state", postgres.url], {
      ...REPLICA_FAULTS,
      "the broker is killed": () => rabbit.restart(),
      "the database is killed": () => postgres.restart(),
    });
  });

  test("on a NATS cluster that loses its leaders", async (t) => {
    const cluster = await startNatsCluster(t);
    const killLeaderOf = (stream) =>
      async function ({ traffic }) {
        const leader = await cluster.leader(stream);
        await leader.kill();
        await cluster.leader(stream);
        await traffic.arrived();
        await leader.start();
        await until(async () => (await leader.monitor("/healthz")).status === "ok", "the node to catch up");
      };
    await endure(t, 3, ["--bus", cluster.url, "--bus-replicas", "3"], {
      "an owner is killed": REPLICA_FAULTS["an owner is killed"],
      "the leader of the events is killed": killLeaderOf("hookspan_events"),
      "the leader of the leases is killed": killLeaderOf("KV_hookspan_signals"),
    });
  });
});
