// State in PostgreSQL as it is hosted: on several hosts, through a failover, and behind PgBouncer.

import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import { busNamed, freePort, postgresUrl, startPgBouncer, startPostgres, startPostgresPair, startProxy, startSink, until } from "../harness/index.mjs";
import { ownerOf, relays, startFleet, Traffic, untilSpread } from "./replica-support.mjs";

const PIPELINES = ["a", "b"];
const KEYS = 6;

/** Replicas with their state at `url`, and traffic for them. */
async function setUp(t, url, count = 1) {
  const [sink, bus] = [await startSink(t), await busNamed("nats")];
  const replicas = await startFleet(t, count, { bus, sink, flags: ["--state", url], config: relays(PIPELINES) });
  const traffic = new Traffic(t, replicas, { sources: PIPELINES, keys: KEYS });
  const accept = ({ json }) => traffic.receive(json);

  /** Sends events that the sink fails, and returns once all wait in the store. */
  async function sendFailing() {
    sink.reply = 500;
    await traffic.send(3);
    await until(async () => (await replicas[0].admin("/api/waiting")).json.total === 3 * KEYS, "the events to wait");
  }

  /** Sends events through a retry, so that each needs the store, and waits until all have arrived in order. */
  async function relay() {
    await sendFailing();
    sink.reply = accept;
    await traffic.send(3);
    await traffic.drained();
  }
  return { sink, replicas, traffic, accept, sendFailing, relay };
}

function severalHosts() {
  let pair;
  before(async () => (pair = await startPostgresPair(null)));

  async function silentHost(t) {
    const proxy = await startProxy(t, pair.primary.port);
    proxy.stall();
    return proxy;
  }

  const firstHosts = {
    "says nothing": [silentHost],
    "refuses connections": [async () => ({ port: await freePort() })],
    "is a standby": [() => pair.standby],
    "is a standby, with target_session_attrs=read-write": [() => pair.standby, "?target_session_attrs=read-write"],
  };
  for (const [trouble, [firstHost, query = ""]] of Object.entries(firstHosts)) {
    test(`the second host is used when the first ${trouble}`, async (t) => {
      const { relay } = await setUp(t, postgresUrl(await firstHost(t), pair.primary) + query);
      await relay();
    });
  }

  test("the second host is used when the first goes silent under a running bridge", async (t) => {
    const first = await startProxy(t, pair.primary.port);
    const { sink, traffic, accept, sendFailing, relay } = await setUp(t, postgresUrl(first, pair.primary));
    await sendFailing();
    assert.ok(first.open > 0);
    first.stall();
    sink.reply = accept;
    await traffic.drained();
    await relay();
  });

  test("waiting events, dead letters and leases come through a failover", async (t) => {
    const { url, failOver } = await startPostgresPair(t);
    const { sink, replicas, traffic, accept, sendFailing, relay } = await setUp(t, url, 2);
    await untilSpread(replicas, 1);
    sink.reply = 400;
    assert.equal((await replicas[0].post("a", { key: "refused", n: 1 })).status, 200);
    const letters = await replicas[0].deadLetters(1);
    await sendFailing();

    await failOver();
    sink.reply = accept;
    await traffic.send(3);
    await traffic.drained();
    await untilSpread(replicas, 1);
    assert.deepEqual(await replicas[1].deadLetters(1), letters);

    sink.reply = 200;
    await replicas[1].cli(["dead", "replay", "--all"], { check: true });
    await until(() => sink.accepted.some(({ json }) => json.key === "refused"), "the dead letter to run");

    await replicas.pop().stop();
    for (const name of PIPELINES) await ownerOf(replicas, name);
    await relay();
  });
}

const SETTINGS = "current_setting('statement_timeout') || ' ' || current_setting('synchronous_commit')";
const NOT_DURABLE = { config: "synchronous_commit = off" };

/** Has the server run `statement` with each write to the bridge's table. */
const onWrite = (postgres, statement) =>
  postgres.sql(`
    CREATE OR REPLACE FUNCTION on_write() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${statement}; RETURN NULL; END $$;
    CREATE OR REPLACE TRIGGER on_write AFTER INSERT OR UPDATE OR DELETE ON hookspan_state EXECUTE FUNCTION on_write()`);

/** The settings that the bridge's writes ran under during `work`, each once. */
async function settingsDuring(postgres, work) {
  await postgres.sql("CREATE TABLE seen (settings text)");
  await onWrite(postgres, `INSERT INTO seen VALUES (${SETTINGS})`);
  await work();
  return (await postgres.sql("SELECT DISTINCT settings FROM seen")).split("\n");
}

function pooled() {
  test("two replicas share two server connections, and one takes over from the other", async (t) => {
    const bouncer = await startPgBouncer(t, await startPostgres(t));
    const { replicas, traffic, relay } = await setUp(t, bouncer.url, 2);
    await untilSpread(replicas, 1);
    await relay();
    await replicas.pop().stop();
    await relay();
    assert.equal(traffic.repeats, 0);
  });

  test("statement mode, which allows no transaction, works too", async (t) => {
    const bouncer = await startPgBouncer(t, await startPostgres(t), { config: "pool_mode = statement" });
    const { relay, traffic } = await setUp(t, bouncer.url);
    await relay();
    assert.equal(traffic.repeats, 0);
  });

  test("another client of the same server connection never sees the bridge's settings", async (t) => {
    const bouncer = await startPgBouncer(t, await startPostgres(t, NOT_DURABLE), { size: 1 });
    const { relay } = await setUp(t, bouncer.url);
    assert.equal(await bouncer.sql(`SELECT ${SETTINGS}`), "0 off");
    await relay();
    assert.equal(await bouncer.sql(`SELECT ${SETTINGS}`), "0 off");
  });

  const upsets = {
    "is replaced": (bouncer) => bouncer.admin("RECONNECT").then(() => bouncer.admin("WAIT_CLOSE")),
    "is reset after each transaction": (bouncer) => bouncer.admin("SET server_reset_query_always = 1"),
    "keeps another client's settings": (bouncer) => bouncer.sql("SET statement_timeout = '1h'; SET synchronous_commit = off"),
  };
  for (const [upset, apply] of Object.entries(upsets)) {
    test(`writes are durable and have a time limit when the server connection ${upset}`, async (t) => {
      const postgres = await startPostgres(t, NOT_DURABLE);
      const bouncer = await startPgBouncer(t, postgres, { size: 1 });
      const { relay } = await setUp(t, bouncer.url);
      await relay();
      await apply(bouncer);
      assert.deepEqual(await settingsDuring(postgres, relay), ["4s on"]);
    });
  }

  test("a synchronous_commit that is stricter than on is kept", async (t) => {
    const postgres = await startPostgres(t, { config: "synchronous_commit = remote_apply" });
    const { relay } = await setUp(t, (await startPgBouncer(t, postgres)).url);
    assert.deepEqual(await settingsDuring(postgres, relay), ["4s remote_apply"]);
  });

  // A statement that sets its own statement_timeout shows the value, and is not bound by it.
  test("the server ends a write that hangs, on a server connection that was reset", async (t) => {
    const postgres = await startPostgres(t);
    const bouncer = await startPgBouncer(t, postgres, { config: "server_reset_query_always = 1" });
    const { relay } = await setUp(t, bouncer.url);
    await onWrite(postgres, "PERFORM pg_sleep(600)");
    await postgres.logged(/canceling statement due to statement timeout/);
    await onWrite(postgres, "NULL");
    await relay();
  });
}

describe("several hosts", { concurrency: 3 }, severalHosts);
describe("behind PgBouncer in transaction mode", { concurrency: 3 }, pooled);
