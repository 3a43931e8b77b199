// What the tests of the delivery rules under stalls, edits, crashes, clocks and damage share, beyond
// delivery/support.mjs.

import assert from "node:assert/strict";
import { describe } from "node:test";
import { forEachBus, until } from "../harness/index.mjs";
import { call, pipeline, range } from "./delivery/support.mjs";

/** These tests mostly wait, so those of a file run at once. */
export const together = (title, suite) => describe(title, { concurrency: true }, suite);

/** SQLite writes many records at once, and NATS one at a time. RabbitMQ brings no store of its own. */
export const onEachStore = (suite) => forEachBus(suite, { buses: ["embedded", "nats"], concurrency: 4 });

/** Options of `setUp` under which an event's key and number are its id. */
export const WITH_IDS = { event: { id: "{{data.key}}-{{data.n}}" } };

/** A pipeline that sends the numbers of each digest's events, for `digests` to read. */
export const digesting = (digest, more) => pipeline({ digest, steps: [call("a", { json: { list: "{{#each events}}{{data.n}} {{/each}}" } })], ...more });

export const digests = (requests) => requests.map(({ json }) => json.list.trim().split(" ").map(Number));

export const ascending = (numbers) => numbers.toSorted((a, b) => a - b);

export const repeatsIn = (numbers) => numbers.length - new Set(numbers).size;

/** A reply that is held until `release` is called. */
export function heldReply() {
  let release;
  const reply = new Promise((resolve) => (release = () => resolve(200)));
  return { reply, release };
}

/** Waits until the sink has answered `count` requests with 2xx. */
export function untilAccepted(sink, count, timeout) {
  return until(() => sink.accepted.length >= count, { what: () => `${count} deliveries, not ${sink.accepted.length}`, timeout });
}

/** Waits until `count` events of the pipeline are off the bus, and wait in the state store. */
export function untilWaiting(bridge, count, name = "p") {
  let row;
  const isThere = async () => (row = (await bridge.admin("/api/status")).json.pipelines.find((each) => each.name === name)).waiting === count && row.backlog === count;
  return until(isThere, () => `${count} waiting events, not ${JSON.stringify(row)}`);
}

/** Runs `send` again and again, in `senders` loops at once, for as long as `work` runs. */
export async function underLoad(senders, send, work) {
  let isWorking = true;
  const loops = range(senders).map(async (index) => {
    while (isWorking) await send(index);
  });
  const [result] = await Promise.all([work().finally(() => (isWorking = false)), ...loops]);
  return result;
}

/** The console's "retry now", for every waiting event. */
export async function retryNow(bridge) {
  assert.equal((await bridge.admin("/api/waiting/retry", { body: { all: true } })).status, 200);
}
