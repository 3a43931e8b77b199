// Reading and writing another program's NATS and RabbitMQ. That program is the brokers' own npm clients.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { gzipSync } from "node:zlib";
import amqplib from "amqplib";
import { connect, headers } from "nats";
import { ROOT, busNamed, freshNamespace, makeCertificates, startBridge, startNats, startProxy, startSink, until } from "../harness/index.mjs";
import { bodies, forwarding } from "./feeds-support.mjs";

const numbers = (count, from = 0) => Array.from({ length: count }, (_, n) => from + n);
const isUp = (bridge, source, value) => bridge.untilMetric("hookspan_source_up", { source }, value);
const outcomes = (bridge, outcome, count) => bridge.untilMetric("hookspan_deliveries_total", { outcome }, count);

/** A NATS server with the stream ORDERS, and a client of it. */
async function startShop(t, options) {
  const server = await startNats(t, options);
  const client = await connect({ servers: server.url, maxReconnectAttempts: -1, reconnectTimeWait: 100 });
  t.after(() => client.close());
  const manager = await client.jetstreamManager();
  await manager.streams.add({ name: "ORDERS", subjects: ["orders.>"] });
  const store = (subject, body, more) => client.jetstream().publish(subject, Buffer.isBuffer(body) ? body : JSON.stringify(body), more);
  return { server, client, manager, store, connection: { type: "nats", url: server.url } };
}

/** A confirming channel to the shared RabbitMQ, and a new queue there. */
async function startBilling(t, queue = freshNamespace()) {
  const { url, server } = await busNamed("amqp");
  const link = await amqplib.connect(url);
  t.after(() => link.close().catch(() => {}));
  const channel = await link.on("error", () => {}).createConfirmChannel();
  await channel.assertQueue(queue);
  function send(body, options) {
    channel.sendToQueue(queue, Buffer.isBuffer(body) ? body : Buffer.from(JSON.stringify(body)), options);
    return channel.waitForConfirms();
  }
  const take = (name = queue) => until(() => channel.get(name, { noAck: true }), `a message in ${name}`);
  return { server, channel, queue, send, take, connection: { type: "amqp", url } };
}

function publishing(connection, step) {
  return {
    connections: { broker: connection },
    sources: { in: { type: "webhook", verify: "none" } },
    pipelines: { out: { from: "in", retry: { delay: "100ms", max_delay: "300ms" }, steps: [{ connection: "broker", json: "{{data}}", ...step }] } },
  };
}

describe("NATS", { concurrency: 3 }, () => {
  for (const version of ["old", "current"]) {
    test(`${version}: a stream is read from its start, in order and once, through a stop and a change of subject`, async (t) => {
      const [{ store, manager, connection }, sink] = [await startShop(t, { version }), await startSink(t)];
      const configFor = (subject) => {
        const placed = { type: "nats.consume", connection: "shop", stream: "ORDERS", subject, event: { workspace: '{{default headers.x-shop ""}}' } };
        return forwarding(sink, { placed }, { shop: connection });
      };
      for (const n of numbers(300)) await store("orders.placed", { n });
      const bridge = await startBridge(t, { config: configFor("orders.placed") });
      await bodies(sink, "placed", 300);
      await bridge.stop();
      const named = headers();
      named.set("X-Shop", "north");
      await store("orders.placed", gzipSync('{"n":300}'), { headers: named });
      await store("orders.placed", Buffer.from("not JSON"));
      await store("orders.placed", Buffer.from([0xff, 0xfe, 0xfd]));
      await bridge.start();
      const got = await bodies(sink, "placed", 301);
      assert.deepEqual(got.map(({ data }) => data.n), numbers(301));
      assert.deepEqual([got[300].event.id, got[300].event.type, got[300].event.workspace], ["ORDERS-301", "orders.placed", "north"]);
      assert.deepEqual((await bridge.deadLetters(2)).map(({ event }) => event.data), ["not JSON", "//79"]);

      bridge.configure(configFor("orders.*"));
      if (version === "old") return void (await bridge.logged(/needs NATS 2.10 to change/));
      await until(async () => (await manager.consumers.info("ORDERS", "hookspan-placed")).config.filter_subject === "orders.*");
      await store("orders.sent", { n: 301 });
      assert.deepEqual((await bodies(sink, "placed", 302)).slice(301).map(({ event }) => event.type), ["orders.sent"]);
    });
  }

  test("a source says what it lacks and waits for it, and a subject needs no stream", async (t) => {
    const [{ client, manager, store, connection }, sink] = [await startShop(t), await startSink(t)];
    const sources = {
      late: { type: "nats.consume", connection: "shop", stream: "LATE" },
      live: { type: "nats.consume", connection: "shop", subject: "live.>", text: true },
    };
    const bridge = await startBridge(t, { config: forwarding(sink, sources, { shop: connection }) });
    await bridge.logged(/stream LATE: stream not found/);
    await manager.streams.add({ name: "LATE", subjects: ["late"] });
    await store("late", { n: 1 });
    await bodies(sink, "late", 1);
    await isUp(bridge, "live", 1);
    client.publish("live.a.b", "hello");
    assert.equal((await bodies(sink, "live", 1))[0].data, "hello");
  });

  test("a publish waits for a stream or a listener, and no value adds a token or a wildcard", async (t) => {
    const { client, manager, connection } = await startShop(t);
    const bridge = await startBridge(t, { config: publishing(connection, { type: "nats.publish", subject: "{{data.to}}.{{data.key}}", headers: { "x-key": "{{data.key}}" } }) });
    await bridge.post("in", { to: "orders", key: "a.b *\r\nPUB >" });
    await outcomes(bridge, "delivered", 1);
    const stored = await manager.streams.getMessage("ORDERS", { seq: 1 });
    assert.deepEqual([stored.subject, stored.header.get("X-Key"), stored.header.get("Nats-Msg-Id").length], ["orders.a_b____PUB__", "a.b *  PUB >", 32]);

    await bridge.post("in", { to: "live", key: "k" });
    await bridge.logged(/no stream and no subscriber/);
    const heard = [];
    client.subscribe("live.*", { callback: (_, message) => heard.push(message.json()) });
    await outcomes(bridge, "delivered", 2);
    await until(() => heard.length > 0);
    assert.deepEqual(heard, [{ to: "live", key: "k" }]);

    await bridge.post("in", { to: "orders", key: "" });
    await bridge.post("in", { to: "orders", key: "k", text: "x".repeat(2 << 20) });
    const errors = (await bridge.deadLetters(2)).map(({ error }) => error).sort();
    assert.match(errors.join(), /max_payload.*empty token/);
  });

  test("a publish that the user may not make is kept, over TLS with a client certificate", async (t) => {
    const { ca, server, client } = await makeCertificates(t);
    const tls = `tls { cert_file: "${server.cert}", key_file: "${server.key}", ca_file: "${ca}", verify: true }`;
    const users = 'authorization { users: [{ user: ops, password: "a-nats-password", permissions: { publish: { deny: "secret.>" } } }] }';
    const { port } = await startNats(t, { config: `${tls}\n${users}` });
    const files = { ca: `\${file:${ca}}`, cert: `\${file:${client.cert}}`, cert_key: `\${file:${client.key}}` };
    const connection = { type: "nats", url: `tls://ops:a-nats-password@127.0.0.1:${port}`, ...files };
    const bridge = await startBridge(t, { config: publishing(connection, { type: "nats.publish", subject: "secret.a" }) });
    await bridge.post("in", {});
    await bridge.logged(/the connection is down.*lacks a permission/);
    assert.equal(await bridge.metric("hookspan_deliveries_total", { outcome: "delivered" }), 0);
    assert.doesNotMatch(bridge.output, /a-nats-password/);
  });

  test("a dry run overhears a stream, makes no consumer and publishes nothing", async (t) => {
    const { manager, store, connection } = await startShop(t);
    const config = publishing(connection, { type: "nats.publish", subject: "orders.copy" });
    config.sources.in = { type: "nats.consume", connection: "broker", stream: "ORDERS", subject: "orders.placed" };
    const bridge = await startBridge(t, { config, flags: ["--dry-run"] });
    await isUp(bridge, "in", 1);
    await until(async () => (await store("orders.placed", { n: 7 })) && /PUBLISH nats:\/orders.copy[^]*"n":7/.test(bridge.output));
    const { state } = await manager.streams.info("ORDERS", { subjects_filter: ">" });
    assert.deepEqual([state.consumer_count, Object.keys(state.subjects)], [0, ["orders.placed"]]);
  });
});

describe("RabbitMQ", { concurrency: 3 }, () => {
  test("a queue is read in order through a cut connection, and messages that share an id are not repeats", async (t) => {
    const [{ server, queue, send, connection }, sink] = [await startBilling(t), await startSink(t)];
    const proxy = await startProxy(t, server.port);
    const billed = { type: "amqp.consume", connection: "billing", queue, event: { workspace: '{{default headers.x-shop ""}}' } };
    await Promise.all(numbers(100).map((n) => send({ n }, { messageId: "same" })));
    const bridge = await startBridge(t, { config: forwarding(sink, { billed }, { billing: { ...connection, url: proxy.through(connection.url) } }) });
    await bodies(sink, "billed", 50);
    proxy.cut();
    await send(Buffer.from("not JSON"));
    await send({ n: 100 }, { type: "invoice.made", headers: { "X-Shop": "north" } });
    const got = await bodies(sink, "billed", 101);
    assert.deepEqual(got.map(({ data }) => data.n), numbers(101));
    assert.deepEqual([got[0].event.type, got[100].event.type, got[100].event.workspace], [queue, "invoice.made", "north"]);
    assert.match((await bridge.deadLetters(1))[0].error, /kept as text, because the body is not valid JSON/);
  });

  test("a message stays on its queue while the bus is full, and a dry run takes none", async (t) => {
    const [{ channel, queue, send, connection }, sink] = [await startBilling(t), await startSink(t)];
    const config = forwarding(sink, { billed: { type: "amqp.consume", connection: "billing", queue } }, { billing: connection });
    await send({ text: "x".repeat(2 << 20) });
    for (const [flags, says] of [[["--bus-max-size", "1MiB"], /results are waiting.*full/], [["--dry-run"], /takes nothing off a queue/]]) {
      const bridge = await startBridge(t, { config, flags });
      await bridge.logged(says);
      await bridge.kill();
      await until(async () => (await channel.checkQueue(queue)).messageCount === 1, "the message to be back");
    }
  });

  test("a publish that reaches no exchange or no queue has failed, and succeeds once it does", async (t) => {
    const [{ channel, queue, take, connection }, exchange] = [await startBilling(t), freshNamespace()];
    const step = { type: "amqp.publish", exchange, routing_key: "{{data.key}}", headers: { "X-Key": "{{data.key}}" } };
    const bridge = await startBridge(t, { config: publishing(connection, step) });
    await bridge.post("in", { key: "a.b" });
    await bridge.logged(/no exchange/);
    await channel.assertExchange(exchange, "topic");
    await bridge.logged(/no queue takes/);
    await channel.bindQueue(queue, exchange, "a.*");
    const { content, properties } = await take();
    assert.deepEqual([`${content}`, properties.contentType, properties.deliveryMode, properties.headers], ['{"key":"a.b"}', "application/json", 2, { "x-key": "a.b" }]);
    await outcomes(bridge, "delivered", 1);
    await bridge.post("in", { key: "a".repeat(256) });
    assert.match((await bridge.deadLetters(1))[0].error, /255 bytes/);
  });
});

test("the example between-brokers loses no message on three replicas that are killed in turn", async (t) => {
  const [shop, billing, bus] = [await startShop(t), await startBilling(t, "invoices"), await busNamed("nats")];
  await billing.channel.assertQueue("to-bill");
  await billing.channel.consume("to-bill", (message) => billing.send(message.content), { noAck: true });
  const billed = new Set();
  shop.client.subscribe("orders.billed.*", { callback: (_, message) => billed.add(message.json().order) });
  const config = fs.readFileSync(path.join(ROOT, "pipelines/between-brokers/pipeline.yaml"), "utf8");
  const env = { SHOP_NATS: shop.connection.url, BILLING_AMQP: billing.connection.url };
  const replicas = await Promise.all([0, 1, 2].map(() => startBridge(t, { config, env, bus })));
  for (const [round, victims] of [[0, 1], [2], []].entries()) {
    await Promise.all(numbers(150, round * 150).map((id) => shop.store("orders.placed", { id, total: 1 })));
    if (round === 0) await until(() => billed.size > 0, "the first invoice");
    await Promise.all(victims.map((index) => replicas[index].restart()));
  }
  await until(() => billed.size === 450, { what: () => `450 invoices, not ${billed.size}`, timeout: 120_000 });
});
