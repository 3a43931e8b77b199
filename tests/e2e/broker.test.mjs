// The bridge on NATS and RabbitMQ, while the broker is late, down, full or tampered with. One file, so
// that one RabbitMQ serves all of it.

import { describe } from "node:test";
import { accessOnNats, accessOnRabbit } from "./broker/access.mjs";
import { faults, faultsOnRabbit } from "./broker/faults.mjs";
import { policies } from "./broker/policies.mjs";
import { nats, rabbit } from "./broker/support.mjs";

describe("a broker", { concurrency: true }, () => {
  for (const version of ["old", "current"]) {
    describe(`NATS (${version})`, { concurrency: 1 }, () => faults(nats(version)));
  }
  describe("NATS logins and TLS", { concurrency: 1 }, accessOnNats);
  describe("RabbitMQ", { concurrency: 1 }, () => {
    const kind = rabbit();
    accessOnRabbit(kind);
    faultsOnRabbit(kind);
    faults(kind);
    policies(kind.server);
  });
});
