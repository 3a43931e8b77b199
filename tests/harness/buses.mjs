// Runs the same tests on every bus. HOOKSPAN_TEST_BUSES=embedded,nats narrows that while developing.
//
//   forEachBus((test) => {
//     test("a retry resumes at the failed step", async (t, bus) => {
//       const bridge = await startBridge(t, { bus, config });
//     });
//   });
//
// The tests of a file share one server of each kind, each test in a namespace of its own. A test that
// harms its server starts one for itself.

import { randomBytes } from "node:crypto";
import { describe, test } from "node:test";
import { startNats } from "./nats.mjs";
import { startPostgres } from "./postgres.mjs";
import { startRabbit } from "./rabbit.mjs";

export const BUSES = ["embedded", "nats", "amqp"];

function shared(start) {
  let server;
  return () => (server ??= start());
}

export const sharedPostgres = shared(() => startPostgres(null));

/** Each test's namespace reserves room that it never fills, and by default NATS lends only what the disk has free. */
const ROOMY = { jetstream: "max_file_store: 10TB" };

const SERVERS = {
  embedded: () => undefined,
  nats: shared(() => startNats(null, ROOMY)),
  "nats-old": shared(() => startNats(null, { version: "old", ...ROOMY })),
  amqp: shared(() => startRabbit(null)),
};

export function freshNamespace() {
  return `test${randomBytes(5).toString("hex")}`;
}

/**
 * A fresh namespace on "embedded", "nats", "nats-old" or "amqp": `{ name, url, namespace, server, flags }`.
 * AMQP keeps its state in SQLite, or with `replicas: true` in PostgreSQL.
 */
export async function busNamed(name, { replicas = false } = {}) {
  const server = await SERVERS[name]();
  const url = server?.url ?? "embedded";
  const namespace = freshNamespace();
  const state = replicas && name === "amqp" ? ["--state", (await sharedPostgres()).url] : [];
  return { name, url, namespace, server, flags: ["--bus", url, "--namespace", namespace, ...state] };
}

/**
 * Calls `suite(test, name)` for each bus. Options: `buses`, `replicas` (see `busNamed`; it leaves out
 * the embedded bus), and `concurrency`, the number of a bus's tests that run at once.
 */
export function forEachBus(suite, { replicas = false, buses = replicas ? ["nats", "amqp"] : BUSES, concurrency = 1 } = {}) {
  const wanted = process.env.HOOKSPAN_TEST_BUSES?.split(",") ?? buses;
  const unknown = wanted.find((name) => !(name in SERVERS));
  if (unknown !== undefined) throw new Error(`no bus is named "${unknown}"; there are ${Object.keys(SERVERS).join(", ")}`);

  for (const name of buses.filter((bus) => wanted.includes(bus))) {
    describe(`on ${name}`, { concurrency }, () => {
      suite((title, body) => test(title, async (t) => body(t, await busNamed(name, { replicas }))), name);
    });
  }
}
