// What the tests of replicas, the fault tests and the soak share: a fleet of bridges, numbered events
// that are sent until they get 200, and a ledger of what reached the sink.

import assert from "node:assert/strict";
import http from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { request, startBridge, until } from "../harness/index.mjs";

/** For each name, a source and a pipeline that posts to `$SINK`. Events of the first source carry ids. */
export function relays(names, settings = {}) {
  const event = (name) => ({ subject: "{{data.key}}", ...(name === names[0] && { id: "{{data.key}}-{{data.n}}" }) });
  const step = (name) => ({
    type: "http",
    connection: "sink",
    json: { key: "{{data.key}}", n: "{{data.n}}", pipeline: name, by: "${REPLICA}" },
  });
  const each = (value) => Object.fromEntries(names.map((name) => [name, value(name)]));
  return {
    connections: { sink: { type: "http", url: "${SINK}", timeout: "2m" } },
    sources: each((name) => ({ type: "webhook", verify: "none", event: event(name) })),
    pipelines: each((name) => ({ from: name, retry: { delay: "100ms", max_delay: "1s" }, steps: [step(name)], ...settings })),
  };
}

/** A bridge whose `name` is also its `${REPLICA}`. */
export function startReplica(t, name, { sink, env, ...options }) {
  return startBridge(t, { name, env: { REPLICA: name, SINK: sink?.url, ...env }, ...options });
}

export function startFleet(t, count, options) {
  return Promise.all(Array.from({ length: count }, (_, index) => startReplica(t, `replica-${index}`, options)));
}

/** The pipelines that a replica says it owns. */
export async function owned(replica) {
  const samples = await replica.metrics();
  return samples.filter(({ name, value }) => name === "hookspan_pipeline_owner" && value === 1).map(({ labels }) => labels.pipeline);
}

/** Waits until exactly one of `replicas` owns `pipeline`, and returns it. */
export function ownerOf(replicas, pipeline) {
  return until(async () => {
    const claims = await Promise.all(replicas.map(owned));
    const owners = replicas.filter((_, index) => claims[index].includes(pipeline));
    return owners.length === 1 && owners[0];
  }, `one owner of ${pipeline}`);
}

/** Waits until each replica owns `each` pipelines, and no two the same. */
export function untilSpread(replicas, each) {
  let claims;
  const isSpread = async () => {
    claims = await Promise.all(replicas.map(owned));
    return claims.every((names) => names.length === each) && new Set(claims.flat()).size === each * replicas.length;
  };
  return until(isSpread, { what: () => `${each} pipelines on each replica, not ${JSON.stringify(claims)}`, every: 250 });
}

/**
 * Sends events 1, 2, 3… on each key, each to one of `replicas` (which may be changed), and the next only
 * after a 200. Give `receive` each delivery that the sink accepts.
 */
export class Traffic {
  sent = 0;
  /** Requests made again because they got no 200. Each may have put a copy on the bus. */
  resent = 0;
  delivered = 0;
  repeats = 0;
  disorder = [];
  #keys;
  #turn = 0;
  #ended = false;
  #agent = new http.Agent({ keepAlive: true, timeout: 4000 });

  constructor(owner, replicas, { sources, keys, ordered = true }) {
    Object.assign(this, { replicas, ordered });
    // `done` is the last of the unbroken run that has arrived, and `early` holds those past a gap.
    this.#keys = Array.from({ length: keys }, (_, key) => ({ key, source: sources[key % sources.length], sent: 0, done: 0, early: new Set() }));
    owner?.after(() => (this.#ended = true));
  }

  /** Sends `each` more events on every key. */
  async send(each) {
    await Promise.all(
      this.#keys.map(async (lane) => {
        for (let left = each; left > 0; left--) await this.#sendOne(lane);
      }),
    );
  }

  /** Keeps sending while `work` runs, `pace` ms apart on a key, and gives its result. */
  async during(work, pace = 50) {
    let working = true;
    const senders = this.#keys.map(async (lane) => {
      while (working && !this.#ended) await Promise.all([this.#sendOne(lane), sleep(pace)]);
    });
    try {
      return await work();
    } finally {
      working = false;
      await Promise.all(senders);
    }
  }

  async #sendOne(lane) {
    const body = { key: lane.key, n: lane.sent + 1 };
    const deadline = Date.now() + 120_000;
    while (!this.#ended) {
      const { url } = this.replicas[this.#turn++ % this.replicas.length];
      const reply = await request(`${url}/hooks/${lane.source}`, { body, agent: this.#agent, timeout: 20_000 }).catch((error) => ({ text: error.message }));
      if (reply.status === 200) {
        lane.sent++;
        this.sent++;
        return;
      }
      assert.ok([undefined, 503].includes(reply.status) && Date.now() < deadline, `${url} answers ${reply.status}: ${reply.text}`);
      this.resent++;
      await sleep(500);
    }
  }

  receive({ key, n }) {
    const lane = this.#keys[key];
    if (n <= lane.done || lane.early.has(n)) {
      this.repeats++;
      return 200;
    }
    if (this.ordered && n !== lane.done + 1) this.disorder.push(`key ${key}: ${n} came before ${lane.done + 1}`);
    this.delivered++;
    lane.early.add(n);
    while (lane.early.delete(lane.done + 1)) lane.done++;
    return 200;
  }

  /** Waits for every event that got 200, and checks that each key's first arrivals were in order. */
  async arrived() {
    const behind = () => this.#keys.filter((lane) => lane.done < lane.sent).map((lane) => `${lane.source} key ${lane.key} n ${lane.done + 1}`);
    await until(() => behind().length === 0, { what: () => `${this.sent - this.delivered} more events, such as ${behind().slice(0, 5)}`, timeout: 120_000 });
    assert.deepEqual(this.disorder.slice(0, 10), []);
  }

  /** Waits until no replica has anything left to deliver, after which no repeat can come. */
  async drained() {
    await this.arrived();
    for (const replica of this.replicas) await replica.untilMetric("hookspan_backlog", {}, 0);
  }
}
