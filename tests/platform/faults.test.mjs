// Replicas under traffic, while their cluster and their database each lose a server for good.

import { test } from "node:test";
import { endure, REPLICA_FAULTS } from "../e2e/fault-support.mjs";
import { startPostgresPair, startRabbitCluster } from "../harness/index.mjs";

test("every event that got 200 arrives, each key in order, on a RabbitMQ 4 cluster and a PostgreSQL pair", async (t) => {
  const [cluster, postgres] = await Promise.all([startRabbitCluster(t), startPostgresPair(t)]);
  await endure(t, 4, ["--bus", cluster.url, "--bus-replicas", "3", "--state", postgres.url], {
    ...REPLICA_FAULTS,
    "the replicas' node is killed, and stays down": () => cluster.nodes[0].kill(),
    "the database fails over to its standby": () => postgres.failOver(),
  });
});
