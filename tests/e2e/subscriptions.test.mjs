// graphql.subscription, against the real npm servers.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { describe, test } from "node:test";
import { busNamed, makeCertificates, seededRandom, startBridge, startProxy, startSink, until } from "../harness/index.mjs";
import { SERVERS, startServer } from "./subscriptions-server.mjs";

const OLD = "graphql-ws 4.5.1";
const TOKEN = "subscription-test-token";
const UPLOADS = `subscription viewUploadAssetIngestionStateSubscription($workspaceId: String!) {
  item: commands(workspaceId: $workspaceId) {
    ... on UploadAssetCommand{ workspaceId elementId elementType ingestionState }
  }
}`;

function configFor(url, sink, { connection, source, sources } = {}) {
  const base = { type: "graphql.subscription", connection: "bluescape", variables: { workspaceId: "w1" }, event: { subject: "all" } };
  const all = Object.entries(sources ?? { uploads: { query: UPLOADS, ...source } });
  const step = { type: "http", connection: "sink", json: { event: "{{event}}", data: "{{data}}" } };
  return {
    connections: { bluescape: { type: "bluescape", url, ...(connection ?? { token: TOKEN }) }, sink: { type: "http", url: sink.url } },
    sources: Object.fromEntries(all.map(([name, more]) => [name, { ...base, ...more }])),
    pipelines: { echo: { from: all.map(([name]) => name), steps: [step] } },
  };
}

/** A server, a proxy before it, a sink and a bridge. */
async function start(t, kind, { server: serverOptions, prepare, flags, ...settings } = {}) {
  const server = await startServer(t, kind, serverOptions);
  prepare?.(server);
  const [proxy, sink] = [await startProxy(t, server.port), await startSink(t)];
  const config = (changes) => configFor(proxy.through(server.url), sink, { ...settings, ...changes });
  const bridge = await startBridge(t, { config: config(), flags });
  const ids = async (count) => (await sink.received(count)).map(({ json }) => json.event.id);
  return { server, proxy, sink, bridge, config, ids };
}

const isUp = (bridge, value) => bridge.untilMetric("hookspan_source_up", { source: "uploads" }, value);
const errors = (bridge, reason) => bridge.metric("hookspan_source_errors_total", { source: "uploads", reason });
const cursors = (count) => Array.from({ length: count }, (_, n) => `c${n + 1}`);

describe("on each server", { concurrency: 3 }, () => {
  for (const kind of Object.keys(SERVERS)) {
    test(`${kind}: 2,000 commands through 20 cut connections and 5 kills all arrive, in order`, async (t) => {
      const { server, proxy, sink, bridge, ids } = await start(t, kind, { server: { inclusive: kind === OLD } });
      const random = seededRandom(3);
      const emit = (count) => Array.from({ length: count }, () => server.emit());
      await server.started(1);
      emit(25);
      await ids(25);
      for (const fault of random.shuffle([...Array(20).fill("cut"), ...Array(5).fill("kill")])) {
        const [before, starts, arrived] = [random.int(1, 78), server.starts.length, sink.requests.length];
        emit(before);
        await sink.received(arrived + 1);
        if (fault === "cut") proxy.cut();
        else await bridge.kill();
        emit(79 - before);
        if (fault === "kill") await bridge.start();
        await server.started(starts + 1);
      }
      const latest = () => sink.requests.at(-1).json.event.id;
      await until(() => latest() === "c2000", { what: () => `the last command, not ${latest()} of ${sink.requests.length}`, timeout: 240_000 });
      assert.deepEqual([...new Set(await ids(2000))], cursors(2000));
      // Only a call that a kill interrupted may repeat, and then it is the same event's call.
      assert.equal(new Set(sink.requests.map(({ headers }) => headers["idempotency-key"])).size, 2000);
      assert.equal(await errors(bridge, "gap"), 0);
      t.diagnostic(`${sink.requests.length - 2000} calls repeated`);
    });

    test(`${kind}: a refused query shows, and an edit mends it`, async (t) => {
      const { server, bridge, config, ids } = await start(t, kind, { source: { query: UPLOADS.replace("elementId", "elementID") } });
      await bridge.logged(/refused the query: .*Cannot query field .{1,2}elementID/);
      assert.ok((await errors(bridge, "query")) > 0);
      await isUp(bridge, 0);
      bridge.configure(config({ source: {} }));
      await isUp(bridge, 1);
      server.emit();
      assert.deepEqual(await ids(1), ["c1"]);
    });

    test(`${kind}: a refused cursor is a gap that shows, and new events flow`, async (t) => {
      const { server, proxy, bridge, ids } = await start(t, kind);
      await server.started(1);
      server.emit();
      await ids(1);
      await proxy.stop();
      server.emit();
      server.oldest = 2;
      await proxy.start();
      await server.started(2);
      server.emit();
      assert.deepEqual(await ids(2), ["c1", "c3"]);
      await bridge.logged(/gap: the server refused the cursor .*c1.*has expired/);
      assert.deepEqual([await errors(bridge, "cursor"), await errors(bridge, "gap")], [3, 1]);
      assert.equal(await bridge.metric("hookspan_source_up"), 0);
    });

    test(`${kind}: each connection_init has a fresh token once the last was refused`, async (t) => {
      let issued = 0;
      const tokens = await startSink(t, () => ({ json: { access_token: `access-token-${++issued}`, expires_in: 3600 } }));
      const oauth = { client_id: "id", client_secret: "client-secret", refresh_token: "refresh-token", token_url: tokens.url };
      const { server, bridge, ids } = await start(t, kind, { connection: { oauth } });
      await server.started(1);
      server.accepts = (token) => token !== "Bearer access-token-1";
      for (const socket of server.sockets) socket.close(1001);
      await server.started(2);
      for (const socket of server.sockets) socket.close(4403, "Forbidden");
      await server.started(3);
      assert.deepEqual(server.inits, [1, 1, 2, 3].map((n) => `Bearer access-token-${n}`));
      server.emit();
      assert.deepEqual(await ids(1), ["c1"]);
      assert.doesNotMatch(bridge.output, /access-token/);
    });
  }
});

describe("subscriptions", { concurrency: 3 }, () => {
  test("each of Bluescape's documented queries works as it stands, and what matches no fragment makes no event", async (t) => {
    const created = "... on CreateElementCommand { element { id type: __typename } }";
    const sources = {
      uploads: { query: UPLOADS },
      moved: {
        query: `subscription imageElementUpdated($workspaceId: String!) { commands(workspaceId: $workspaceId) {
          ... on UpdateElementCommand { workspaceId id data { ... on UpdateImage { transform { x y } } } } } }`,
      },
      created: { query: `subscription($workspaceId: String!) { commands(workspaceId: $workspaceId) { ${created} } }` },
      cursored: { query: `subscription($workspaceId: String!) { commands(workspaceId: $workspaceId) { cursor __typename ${created} } }` },
      resumed: {
        query: `subscription($workspaceId: String!, $lastKnownCursor: ID!) {
          commands(workspaceId: $workspaceId, cursor: $lastKnownCursor) { cursor ${created} } }`,
        variables: { workspaceId: "w1", lastKnownCursor: "<last_known_cursor_value>" },
      },
    };
    const { server, sink, bridge } = await start(t, OLD, { sources });
    await server.started(5);
    assert.deepEqual(server.starts, Array(5).fill({ workspaceId: "w1" }));
    assert.deepEqual(server.inits, Array(5).fill(`Bearer ${TOKEN}`));
    server.emit();
    server.emit({ __typename: "UpdateElementCommand", id: "i1", data: { __typename: "UpdateImage", transform: { x: 1.5, y: -2 } } });
    server.emit({ __typename: "CreateElementCommand", element: { id: "i2" } });
    await sink.received(5);
    // The saved cursor also moves past commands that made no event.
    await until(async () => {
      await bridge.stop();
      const before = server.starts.length;
      await bridge.start();
      await server.started(before + 5);
      return server.starts.slice(-5).every(({ cursor }) => cursor === "c3");
    });
    const element = { id: "i2", type: "Image" };
    assert.deepEqual(Object.fromEntries(sink.requests.map(({ json }) => [json.event.source, [json.event.type, json.data]])), {
      uploads: ["commands", { cursor: "c1", workspaceId: "w1", elementId: "e1", elementType: "Image", ingestionState: "complete_success" }],
      moved: ["commands", { cursor: "c2", workspaceId: "w1", id: "i1", data: { transform: { x: 1.5, y: -2 } } }],
      created: ["commands", { cursor: "c3", element }],
      cursored: ["CreateElementCommand", { cursor: "c3", __typename: "CreateElementCommand", element }],
      resumed: ["commands", { cursor: "c3", element }],
    });
    assert.equal(sink.requests.length, 5);
  });

  test("a quiet server that answers pings is kept, and a mute one is left", async (t) => {
    const { server, proxy, ids, bridge } = await start(t, OLD, { source: { ping_every: "3s" } });
    await server.started(1);
    let pings = 0;
    for (const socket of server.sockets) socket.on("ping", () => pings++);
    server.emit();
    await until(() => pings >= 2);
    assert.equal(proxy.connections, 1);
    proxy.stall({ onlyOpen: true });
    server.emit();
    assert.deepEqual(await ids(2), cursors(2));
    await bridge.logged(/did not answer a ping/);
  });

  test("a server fault that does not name the cursor never costs it", async (t) => {
    const { server, proxy, bridge, ids } = await start(t, OLD);
    await server.started(1);
    server.emit();
    await ids(1);
    server.failure = "the database is away";
    proxy.cut();
    await until(async () => (await errors(bridge, "query")) >= 4);
    server.emit();
    server.failure = undefined;
    assert.deepEqual(await ids(2), cursors(2));
    await isUp(bridge, 1);
  });

  /** Two refusals, an outage that counts under `reason`, and a third refusal are not three in a row. */
  async function keepsItsCursor({ server, proxy, bridge, ids }, reason, begin, end) {
    async function another(kind) {
      const before = await errors(bridge, kind);
      await until(async () => (await errors(bridge, kind)) > before, `another ${kind} error`);
    }
    await server.started(1);
    server.emit();
    await ids(1);
    server.oldest = 2;
    proxy.cut();
    await until(async () => (await errors(bridge, "cursor")) >= 2);
    server.emit();
    await begin();
    await another(reason);
    await Promise.all([another("cursor"), end()]);
    server.oldest = 0;
    assert.deepEqual(await ids(2), cursors(2));
    assert.equal(server.starts[1].cursor, "c1");
  }

  test("an outage of the network does not count against the cursor", async (t) => {
    const rig = await start(t, OLD);
    await keepsItsCursor(rig, "connection", () => rig.proxy.stop(), () => rig.proxy.start());
  });

  test("an outage of the token endpoint does not count against the cursor", async (t) => {
    let [issued, isAway] = [0, false];
    const tokens = await startSink(t, () => (isAway ? 503 : { json: { access_token: `access-token-${++issued}`, expires_in: 1 } }));
    const oauth = { client_id: "id", client_secret: "client-secret", refresh_token: "refresh-token", token_url: tokens.url };
    const rig = await start(t, OLD, { connection: { oauth } });
    await keepsItsCursor(rig, "credentials", () => (isAway = true), () => (isAway = false));
  });

  test("with on_refused: wait, a refused cursor keeps the source down until it is taken", async (t) => {
    const { server, proxy, bridge, ids } = await start(t, OLD, { source: { resume: { on_refused: "wait" } } });
    await server.started(1);
    server.emit();
    await ids(1);
    server.oldest = 2;
    proxy.cut();
    await until(async () => (await errors(bridge, "cursor")) >= 4);
    server.emit();
    server.oldest = 0;
    assert.deepEqual(await ids(2), cursors(2));
  });

  test("a command that the server cannot render is reported, and those behind it arrive", async (t) => {
    const { server, bridge, ids } = await start(t, OLD);
    await server.started(1);
    server.emit({ elementId: null });
    server.emit();
    assert.deepEqual(await ids(1), ["c2"]);
    await bridge.logged(/errors in place of a result: .*non-nullable/);
  });

  test("with resume: none the query goes as written, and a reconnect or a restart is a reported gap", async (t) => {
    const { server, proxy, sink, bridge } = await start(t, OLD, { source: { resume: "none" } });
    await server.started(1);
    server.emit();
    assert.equal((await sink.received(1))[0].json.data.cursor, undefined);
    proxy.cut();
    await bridge.logged(/gap: there is no cursor/);
    await bridge.restart();
    await bridge.untilMetric("hookspan_source_errors_total", { reason: "gap" }, 1);
  });

  test("a reload leaves an untouched subscription connected, and only another workspace starts afresh", async (t) => {
    const { server, sink, bridge, config, ids } = await start(t, OLD);
    await server.started(1);
    server.emit();
    await ids(1);
    const edited = config();
    edited.pipelines.echo.steps[0].path = "/edited";
    bridge.configure(edited);
    await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, 1);
    server.emit();
    assert.equal((await sink.received(2))[1].path, "/edited");
    bridge.configure(config({ source: { query: UPLOADS.replace("elementType", "") } }));
    await server.started(2);
    bridge.configure(config({ source: { variables: { workspaceId: "w2" } } }));
    await server.started(3);
    assert.deepEqual(server.starts, [{ workspaceId: "w1" }, { workspaceId: "w1", cursor: "c2" }, { workspaceId: "w2" }]);
  });

  test("while the bus is full it keeps the socket alive, and loses nothing", async (t) => {
    const { server, proxy, sink, bridge, ids } = await start(t, OLD, { server: { keepAlive: 3000 }, flags: ["--bus-max-size", "1MiB"] });
    await server.started(1);
    let release;
    const released = new Promise((resolve) => (release = resolve));
    sink.reply = () => released;
    let pongs = 0;
    for (const socket of server.sockets) socket.on("pong", () => pongs++);
    for (let n = 0; n < 70; n++) server.emit({ elementType: "x".repeat(100_000) });
    await bridge.logged(/results are waiting/);
    await until(() => pongs >= 14, "pongs beyond the server's patience");
    release(200);
    assert.deepEqual([...new Set(await ids(70))], cursors(70));
    assert.equal(proxy.connections, 1);
  });

  test("connection_init replaces the payload that carries the token, and stays out of the log", async (t) => {
    const connection_init = { apiKey: "${KEY:-an-api-key}", headers: { version: 2 } };
    const { server, bridge } = await start(t, OLD, { connection: { token: TOKEN, connection_init }, prepare: (server) => (server.failure = "no an-api-key") });
    await bridge.logged(/GraphQL error: no |code \d+ no /);
    assert.deepEqual(server.lastInit, { apiKey: "an-api-key", headers: { version: 2 } });
    assert.doesNotMatch(bridge.output, /an-api-key/);
  });

  test("half an emoji in a result reads as it does in a webhook", async (t) => {
    const { server, sink } = await start(t, OLD);
    await server.started(1);
    server.emit({ elementType: "cut \ud83d" });
    assert.equal((await sink.received(1))[0].json.data.elementType, "cut \ufffd");
  });

  test("wss checks the certificate, against a private CA if one is given", async (t) => {
    const { ca, server: pair } = await makeCertificates(t);
    const tls = { cert: readFileSync(pair.cert), key: readFileSync(pair.key) };
    const { server, bridge, config, ids } = await start(t, "graphql-ws 6", { server: { tls } });
    await bridge.logged(/certificate/i);
    assert.deepEqual(server.inits, []);
    bridge.configure(config({ connection: { token: TOKEN, ca: readFileSync(ca, "utf8") } }));
    await server.started(1);
    server.emit();
    assert.deepEqual(await ids(1), ["c1"]);
  });

  test("of two replicas one subscribes, the other takes over at its cursor, and a result too large for the bus is a dead letter", async (t) => {
    const [server, sink, bus] = [await startServer(t, OLD), await startSink(t), await busNamed("nats")];
    const config = configFor(server.url, sink);
    const first = await startBridge(t, { config, bus });
    await server.started(1);
    server.emit();
    await sink.received(1);
    const second = await startBridge(t, { config, bus });
    await isUp(second, 1);
    await until(() => server.sockets.size === 1, "one socket");
    server.emit({ elementType: "x".repeat(2 * 1024 * 1024) });
    server.emit();
    await sink.received(2);
    await first.stop();
    server.emit();
    assert.deepEqual((await sink.received(3)).map(({ json }) => json.event.id), ["c1", "c3", "c4"]);
    const [letter, ...others] = await second.deadLetters(1);
    assert.match(letter.error, /the bus takes at most/);
    assert.deepEqual(others, []);
  });
});
