// RabbitMQ policies that make the broker drop what the bridge has accepted.

import assert from "node:assert/strict";
import { test } from "node:test";
import { HANG, until } from "../../harness/index.mjs";
import { call, numbers, pipeline, range } from "../delivery/support.mjs";
import { REDECLARED, prepare, start } from "./support.mjs";

export function policies(server) {
  const setPolicy = async (name, pattern, definition) => (await server()).ctl("set_policy", name, pattern, JSON.stringify(definition), "--apply-to", "queues");
  const clearPolicy = async (name) => (await server()).ctl("clear_policy", name);

  /** The number of messages in each of a namespace's queues, by the rest of its name. */
  async function queues(namespace) {
    const all = JSON.parse(await (await server()).ctl("list_queues", "name", "messages", "--formatter", "json"));
    return Object.fromEntries(all.filter(({ name }) => name.startsWith(namespace)).map(({ name, messages }) => [name.slice(namespace.length + 1), messages]));
  }

  test("what a delivery-limit drops becomes dead letters, whose replay resumes at the step that was due", async (t) => {
    const { bridge, sink, send, namespace } = await prepare(t, (await server()).url, { pipelines: { p: pipeline({ steps: [call("a"), call("b")] }) } });
    await setPolicy(namespace, `^${namespace}\\.`, { "delivery-limit": 2 });
    sink.reply = ({ path }) => (path === "/b" ? HANG : 200);
    const hung = () => sink.requests.filter(({ path }) => path === "/b").length;
    await bridge.start();
    for (const n of range(50)) await send(n, { key: `k${n}` });
    for (const round of [1, 2, 3]) {
      await until(() => hung() >= 50 * round, `every event to be taken ${round} times`);
      await bridge.restart();
    }
    const letters = await bridge.deadLetters(50);
    assert.equal(letters.length, 50);
    assert.match(letters[0].error, /RabbitMQ dropped it for the delivery-limit/);

    sink.reply = 200;
    await bridge.cli(["dead", "replay", "--all"], { check: true });
    await until(() => sink.accepted.length >= 100, "the replays");
    for (const step of ["/a", "/b"]) assert.deepEqual(numbers(sink.accepted.filter(({ path }) => path === step)).sort((a, b) => a - b), range(50));
  });

  test("what message-ttl drops while the bridge is away becomes dead letters", async (t) => {
    const { bridge, sink, send, namespace } = await prepare(t, (await server()).url);
    await setPolicy(namespace, `^${namespace}\\.pipelines\\.`, { "message-ttl": 1000 });
    sink.reply = HANG;
    await bridge.start();
    await send(1);
    await sink.received(1);
    await bridge.kill();
    await until(async () => (await queues(namespace)).dropped === 1, { what: "the event to expire", every: 1000 });
    await bridge.start();
    const [letter] = await bridge.deadLetters(1);
    assert.match(letter.error, /message-ttl/);
  });

  test("a policy's dead-letter-routing-key does not change whose dead letter an event is", async (t) => {
    const pipelines = { p: pipeline({ steps: [call("p")] }), q: pipeline({ steps: [call("q")] }) };
    const { bridge, sink, send, namespace } = await prepare(t, (await server()).url, { pipelines });
    const definition = { "message-ttl": 1000, "dead-letter-exchange": `${namespace}.dropped`, "dead-letter-routing-key": "corp.dead" };
    await setPolicy(namespace, `^${namespace}\\.(pipelines|dropped)\\.`, definition);
    sink.reply = HANG;
    await bridge.start();
    await send(1);
    await sink.received(2);
    await bridge.kill();
    const haveExpired = (counts) => counts["pipelines.p"] + counts["pipelines.q"] === 0 && counts.dropped >= 2;
    await until(async () => haveExpired(await queues(namespace)), { what: "the copies to expire", every: 1000 });
    await bridge.start();
    assert.deepEqual((await bridge.deadLetters(2)).map((letter) => letter.pipeline).sort(), ["p", "q"]);
  });

  test("drop-head on all the queues gives 503s until it is taken off, and refuses a start", async (t) => {
    const { bridge, sink, namespace } = await start(t, (await server()).url);
    const answers = (status) => until(async () => (await bridge.post("in", { key: "k", n: status })).status === status, { what: `a ${status}`, every: 500 });
    const dropHead = () => setPolicy(namespace, `^${namespace}\\.`, { "max-length": 100, overflow: "drop-head" });
    await dropHead();
    await answers(503);
    await bridge.untilMetric("hookspan_bus_up", {}, 0);
    await bridge.logged(/ERROR.*overflow: drop-head/);

    await setPolicy(namespace, `^${namespace}\\.`, { "max-length": 100 });
    await answers(200);
    await sink.received(1, ({ json }) => json.n === 200);

    await bridge.stop();
    await dropHead();
    bridge.spawn();
    await until(() => bridge.exit, "a refusal to start");
    assert.match(bridge.stderr, /^error: .*overflow: drop-head/m);
  });

  test("a policy that makes every queue's messages expire is reported at the next start, and only then", async (t) => {
    const { bridge, namespace } = await start(t, (await server()).url);
    const untilCanary = (count) => until(async () => (await queues(namespace))["dropped.canary"] === count, { what: `${count} canaries`, every: 1000 });
    await untilCanary(1);
    await setPolicy(namespace, `^${namespace}\\.`, { "message-ttl": 1000 });
    await bridge.stop();
    await bridge.start();
    await untilCanary(0);
    assert.doesNotMatch(bridge.output, /damaged/);
    await bridge.restart();
    await bridge.untilMetric("hookspan_damaged_total", { place: "bus" }, 1);
    await bridge.logged(/Take message-ttl off/);
  });

  test("a queue that expires while the bridge is away is reported at the next start", async (t) => {
    const { bridge, namespace } = await start(t, (await server()).url);
    await bridge.stop();
    await setPolicy(namespace, `^${namespace}\\.pipelines\\.`, { expires: 1000 });
    await until(async () => !("pipelines.p" in (await queues(namespace))), { what: "the queue to expire", every: 1000 });
    await clearPolicy(namespace);
    await bridge.start();
    assert.equal(await bridge.metric(REDECLARED), 1);
  });
}
