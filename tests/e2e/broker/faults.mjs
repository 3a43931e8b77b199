// What the bridge does when its broker fails it.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { HTTP } from "cloudevents";
import { freePort, startProxy, until } from "../../harness/index.mjs";
import { call, configOf, numbers, pipeline, range } from "../delivery/support.mjs";
import { REDECLARED, prepare, start } from "./support.mjs";

const to = (path) => (request) => request.path === path;

export function faults(kind) {
  const url = async () => (await kind.server()).url;

  test("another program gets an envelope that the CloudEvents SDK accepts", async (t) => {
    const { bridge, namespace } = await start(t, await url());
    const announcement = await kind.listen(t, namespace, "in");
    assert.equal((await bridge.post("in", '{"key":"doc-1", "price":1.50}')).status, 200);
    const body = await announcement();
    const event = HTTP.toEvent({ headers: { "content-type": "application/cloudevents+json" }, body });
    assert.equal(event.validate(), true);
    assert.deepEqual([event.specversion, event.source, event.type, event.subject], ["1.0", "in", "webhook", "doc-1"]);
    assert.ok(body.endsWith('"data":{"key":"doc-1", "price":1.50}}'), body);
  });

  test("a body over the broker's limit gets 413 naming it, and the connection survives", async (t) => {
    const { bridge, sink, send } = await start(t, await url());
    const reply = await bridge.post("in", { padding: "x".repeat(2 << 20) });
    assert.equal(reply.status, 413);
    assert.match(reply.text, kind.sizeSetting);
    await send(1);
    assert.deepEqual(numbers(await sink.received(1)), [1]);
    assert.doesNotMatch(bridge.output, /reconnecting/);
  });

  test("a full bus gives 503, and every event that got 200 is delivered", async (t) => {
    const { bridge, sink } = await start(t, await url(), { flags: ["--bus-max-size", "1MiB"] });
    // A removed pipeline collects, and nothing reads it.
    await bridge.stop();
    bridge.configure(configOf(sink, { other: pipeline({ types: ["none"] }) }));
    await bridge.start();
    let accepted = 0;
    let reply;
    while ((reply = await bridge.post("in", { n: accepted, padding: "x".repeat(50_000) })).status === 200) assert.ok(++accepted < 100);
    assert.equal(reply.status, 503);
    assert.match(reply.text, /full/);
    bridge.configure(configOf(sink, { p: pipeline() }));
    await until(() => range(accepted).every((n) => numbers(sink.requests).includes(n)), `${accepted} events`);
  });

  test("a deleted consumer or binding, one of two, is declared again and counted, and nothing is lost", async (t) => {
    const { bridge, sink, send, namespace } = await start(t, await url(), { pipelines: { p: pipeline(), q: pipeline({ steps: [call("b")] }) } });
    assert.equal(await bridge.metric(REDECLARED), 0);
    await kind.deleteReader(t, namespace, "p");
    for (const n of [1, 2, 3]) await send(n);
    for (const path of ["/a", "/b"]) assert.deepEqual(numbers(await sink.received(3, to(path))), [1, 2, 3]);
    await bridge.untilMetric(REDECLARED, {}, 1);
  });

  test("a deleted stream or queue is declared again and counted, and later events arrive", async (t) => {
    const { bridge, sink, send, namespace } = await start(t, await url());
    await kind.deleteStorage(t, namespace);
    for (const n of [1, 2, 3]) await send(n);
    assert.deepEqual(numbers(await sink.received(3)), [1, 2, 3]);
    assert.ok((await bridge.metric(REDECLARED)) >= 1);
  });

  test("of several addresses, one that answers is used", async (t) => {
    const { port, url: live } = await kind.server();
    const { sink, send } = await start(t, `${live.replace(port, await freePort())},${live}`);
    await send(1);
    await sink.received(1);
  });

  test("a second replica on SQLite state is refused with the reason, and a restart after kill -9 is not", async (t) => {
    const flags = ["--state", "sqlite"];
    const { bridge, sink, send, namespace } = await start(t, await url(), { flags });
    const { bridge: second } = await prepare(t, await url(), { namespace, flags });
    assert.equal((await second.spawn().exited()).code, 1);
    assert.match(second.output, /another replica.*SQLite.*--state/);
    await bridge.restart();
    await send(1);
    await sink.received(1);
  });

  test("a step that outlasts the ack wait is called once", async (t) => {
    const pipelines = { p: pipeline({ order_by: "none" }) };
    await kind.shortenAckWait?.();
    const { bridge, sink, send } = await start(t, await url(), { pipelines, connection: { timeout: "60s" } });
    sink.reply = () => sleep(kind.ackWait + 2000, 200);
    await send(1);
    await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 1);
    sink.reply = 200;
    await send(2);
    await sink.received(2);
    await bridge.untilMetric("hookspan_backlog", {}, 0);
    assert.deepEqual(numbers(sink.requests), [1, 2]);
  });

  test("a mute or dead broker gives 503; when it is back, a late bridge starts and consuming resumes", async (t) => {
    const server = await kind.server();
    const { bridge, sink, send } = await start(t, server.url);
    const { bridge: late, sink: lateSink, send: sendLate } = await prepare(t, server.url);
    await send(1);
    await sink.received(1);
    await bridge.untilMetric("hookspan_backlog", {}, 0);

    server.pause();
    const unanswered = await bridge.post("in", { key: "k", n: 2 });
    await server.kill();
    assert.equal(unanswered.status, 503);
    await bridge.untilMetric("hookspan_bus_up", {}, 0);
    const refused = await bridge.post("in", { key: "k", n: 3 });
    assert.equal(refused.status, 503);
    assert.match(refused.text, /not connected/);

    await late.spawn().logged(/cannot be reached/);
    assert.equal((await late.admin("/healthz")).status, 200);
    assert.equal((await late.admin("/readyz")).status, 503);

    await server.start();
    await Promise.all([late.ready(), bridge.untilMetric("hookspan_bus_up", {}, 1)]);
    // A broker takes connections a moment before its queues have leaders.
    await Promise.all([until(() => send(4).then(() => true)), sendLate(5)]);
    await Promise.all([sink.received(1, ({ json }) => json.n === 4), lateSink.received(1)]);
    assert.ok(!numbers(sink.requests).includes(3));
    await bridge.logged(/is (up|connected) again/);
  });
}

export function faultsOnRabbit(kind) {
  test("delivery resumes when one of its two connections breaks and the other goes mute", async (t) => {
    const broker = await kind.server();
    const proxy = await startProxy(t, broker.port);
    const { bridge, sink, send } = await start(t, proxy.through(broker.url));
    await send(1);
    await sink.received(1);
    await bridge.untilMetric("hookspan_backlog", {}, 0);
    proxy.cutNewestAndMuteOthers();
    await until(() => send(2).then(() => true), "an event to be accepted");
    await sink.received(1, ({ json }) => json.n === 2);
  });

  test("a memory alarm gives 503 until it clears, and what was accepted is still delivered and acked", async (t) => {
    const server = await kind.server();
    const { bridge, sink, send } = await start(t, server.url, { connection: { timeout: "60s" } });
    let answer;
    sink.script(() => new Promise((resolve) => (answer = resolve)));
    await send(1);
    await sink.received(1);

    await server.ctl("set_vm_memory_high_watermark", "0");
    try {
      await until(async () => /alarm/.test((await bridge.post("in", { n: 2 })).text), "a refusal that names the alarm");
      await bridge.untilMetric("hookspan_bus_up", {}, 0);
      answer(200);
      await bridge.untilMetric("hookspan_backlog", {}, 0);
    } finally {
      await server.ctl("set_vm_memory_high_watermark", "0.4");
    }
    await bridge.untilMetric("hookspan_bus_up", {}, 1);
    await send(3);
    await sink.received(1, ({ json }) => json.n === 3);
  });
}
