// What every connection does: credentials, addresses, limits, TLS, proxies, signing and redaction.

import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import https from "node:https";
import path from "node:path";
import { describe, test } from "node:test";
import { Webhook } from "standardwebhooks";
import { HANG, busNamed, findProgram, run, startBridge, startSink, tempDir, until } from "../harness/index.mjs";
import { calling, send } from "./connections-support.mjs";

/** A sink, and a bridge that calls it under /api. */
async function start(t, settings = {}, steps = [], options = {}) {
  const sink = await startSink(t);
  const config = calling({ type: "http", url: `${sink.url}/api`, ...settings }, ...steps);
  return { sink, config, bridge: await startBridge(t, { config, ...options }) };
}

const up = (bridge, value) => bridge.untilMetric("hookspan_connection_up", { connection: "api" }, value);

describe("a connection", { concurrency: 3 }, () => {
  test("sends its credentials and headers, and a step's header wins over its own", async (t) => {
    const settings = { basic: { username: "ada", password: "pass:wörd" }, headers: { "X-Team": "connection", "X-Key": "k" } };
    const { sink, bridge } = await start(t, settings, [{ headers: { "x-team": "step" } }]);
    await send(bridge);
    const [{ headers }] = await sink.received(1);
    assert.equal(headers.authorization, `Basic ${Buffer.from("ada:pass:wörd").toString("base64")}`);
    assert.deepEqual([headers["x-team"], headers["x-key"]], ["step", "k"]);
  });

  test("lets no event climb out of its path", async (t) => {
    const { sink, bridge } = await start(t, {}, [{ path: "items/{{data.id}}/notes" }]);
    const refused = ["..", ".", "../../admin", ""];
    for (const id of [...refused, "a/b?x=1#y", "%2e%2e"]) await send(bridge, 1, { id });
    for (const letter of await bridge.deadLetters(refused.length)) assert.match(letter.error, /segment/);
    const urls = (await sink.received(2)).map((request) => request.url).sort();
    assert.deepEqual(urls, ["/api/items/%252e%252e/notes", "/api/items/a%2Fb%3Fx%3D1%23y/notes"]);
  });

  test("follows no redirect, and says so", async (t) => {
    const { sink, bridge } = await start(t);
    sink.reply = { status: 307, headers: { location: `${sink.url}/elsewhere` } };
    await send(bridge);
    assert.match((await bridge.deadLetters(1))[0].error, /307.*elsewhere.*redirects are not followed/);
    assert.equal(sink.requests.length, 1);
  });

  test("does not read a reply over 10 MiB, says so by name, and still retries a 503 of that size", async (t) => {
    const { sink, bridge } = await start(t, {}, [{ id: "big" }, { json: "{{steps.big.body}}" }]);
    const body = Buffer.alloc(10 * 1024 * 1024 + 1, "x");
    sink.script({ status: 503, body }, { body });
    await send(bridge);
    assert.match((await bridge.deadLetters(1))[0].error, /max_reply.*10MiB/);
    assert.equal(sink.requests.length, 2);
  });

  test("tries again after its timeout", async (t) => {
    const { sink, bridge } = await start(t, { timeout: "1s" });
    sink.script(HANG);
    await send(bridge);
    await until(() => sink.accepted.length > 0);
  });

  test("is down while it cannot connect or its token is refused, and keeps its events", async (t) => {
    const { sink, config, bridge } = await start(t, { token: "wrong-token" });
    sink.reply = (request) => (request.headers.authorization === "Bearer right-token" ? 200 : 401);
    await up(bridge, 1);
    await sink.stop();
    await send(bridge, 3);
    await up(bridge, 0);
    await sink.start();
    await sink.received(1);
    assert.equal(await bridge.metric("hookspan_connection_up"), 0);

    config.connections.api.token = "right-token";
    bridge.configure(config);
    await until(() => sink.accepted.length === 3);
    await up(bridge, 1);
  });

  test("keeps its secrets out of dead letters and logs when the service quotes them", async (t) => {
    const sink = await startSink(t, (request) => ({ status: 400, json: [request.url, request.headers] }));
    const headers = { "X-Auth": "Key hidden-header", "X-Other": "hidden-7f3a9c01", "X-Team": "design" };
    const connection = { type: "http", url: `${sink.url}/api?sig=hidden-in-query`, token: "hidden-token", headers };
    const bridge = await startBridge(t, { config: calling(connection) });
    await send(bridge);
    const [letter] = await bridge.deadLetters(1);
    assert.match(letter.error, /Bearer \[redacted\]/);
    assert.match(letter.error, /"x-team":"design"/);
    assert.doesNotMatch(JSON.stringify(letter) + bridge.output, /hidden/);
  });

  test("signs as Standard Webhooks with each secret, and keeps the id through a retry", async (t) => {
    const secrets = ["first", "second"].map((word) => `whsec_${Buffer.from(word.repeat(5)).toString("base64")}`);
    const { sink, bridge } = await start(t, { signing_secret: secrets }, [{ json: { text: "{{data.text}}" } }]);
    sink.script(500);
    await send(bridge, 1, { text: "é \"quoted\"" });
    const requests = await sink.received(2);
    for (const { text, headers } of requests) {
      for (const secret of secrets) assert.deepEqual(new Webhook(secret).verify(text, headers), { text: "é \"quoted\"" });
    }
    assert.equal(requests[0].headers["webhook-id"], requests[1].headers["webhook-id"]);
  });

  test("prints its requests in a dry run, without secrets, and calls nobody", async (t) => {
    const sink = await startSink(t);
    const oauth = { client_id: "id", client_secret: "hidden-secret", token_url: `${sink.url}/token` };
    const config = calling({ type: "http", url: sink.url, oauth }, { path: "notes", json: { n: "{{data.n}}", leak: "hidden-secret" } });
    const bridge = await startBridge(t, { config, flags: ["--dry-run"] });
    await send(bridge);
    await until(() => bridge.stdout.includes('{"n":0,"leak":"[redacted]"}'));
    assert.ok(bridge.stdout.includes(`POST ${sink.url}/notes`));
    assert.deepEqual(sink.requests, []);
  });

  test("goes through the proxy in HTTP_PROXY, and needs no CA certificates for plain HTTP", async (t) => {
    const proxy = await startSink(t);
    const empty = tempDir(t, { "none.pem": "" });
    const env = { HTTP_PROXY: proxy.url, NO_PROXY: "", no_proxy: "", SSL_CERT_FILE: path.join(empty, "none.pem"), SSL_CERT_DIR: empty };
    const { sink, bridge } = await start(t, {}, [], { env });
    await send(bridge);
    assert.equal((await proxy.received(1))[0].url, `${sink.url}/api`);
  });

  test("trusts a private CA only when it is given", async (t) => {
    const dir = tempDir(t);
    const openssl = (args) => run(findProgram("openssl", "install openssl"), args.split(" "), { cwd: dir, check: true });
    const newKey = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    await openssl(`${newKey} -subj /CN=ca -keyout ca.key -out ca.pem`);
    await openssl(`${newKey} -subj /CN=api -keyout key -out cert -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE`);
    const [key, cert] = ["key", "cert"].map((name) => fs.readFileSync(path.join(dir, name)));
    const server = https.createServer({ key, cert }, (_, response) => response.end());
    await once(server.listen(0, "127.0.0.1"), "listening");
    t.after(() => server.close().closeAllConnections());

    const connection = { type: "http", url: `https://127.0.0.1:${server.address().port}` };
    const bridge = await startBridge(t, { config: calling(connection) });
    await send(bridge);
    await bridge.logged(/set the connection's `ca`/);
    bridge.configure(calling({ ...connection, ca: `\${file:${dir}/ca.pem}` }));
    await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 1);
  });
});

// Each lower bound is measured from before the first event was sent, so a slow machine cannot fail it.
describe("a rate limit", { concurrency: 3 }, () => {
  for (const [name, replicas] of [["embedded", 1], ["nats", 2]]) {
    async function startAll(t, settings) {
      const bus = await busNamed(name, { replicas: true });
      const { sink, config, bridge } = await start(t, settings, [], { bus });
      return { sink, bridges: replicas === 1 ? [bridge] : [bridge, await startBridge(t, { config, bus })] };
    }

    test(`holds for all calls together on ${name}`, async (t) => {
      const { sink, bridges } = await startAll(t, { rate_limit: "10/s" });
      const began = Date.now();
      await send(bridges, 24);
      const requests = await sink.received(24);
      for (const [n, { at }] of requests.entries()) assert.ok(at - began >= n * 100 - 5, `call ${n} came after ${at - began} ms`);
      assert.equal(requests.length, 24);
    });

    test(`from a 429 rests the whole connection on ${name}`, async (t) => {
      const { sink, bridges } = await startAll(t);
      sink.script({ status: 429, headers: { "retry-after": "3" } });
      await send(bridges);
      await until(async () => (await Promise.all(bridges.map((bridge) => bridge.metric("hookspan_step_attempts_total", { outcome: "throttled" })))).some(Boolean));
      await send(bridges, 8);
      const [refused, ...rest] = await sink.received(10);
      for (const { at } of rest) assert.ok(at - refused.at >= 2990, `a call came ${at - refused.at} ms into the rest`);
    });
  }

  test("with no Retry-After rests longer each time", async (t) => {
    const { sink, bridge } = await start(t);
    sink.script(429, 429);
    await send(bridge);
    const [first, second, third] = (await sink.received(3)).map((request) => request.at);
    assert.ok(second - first >= 745 && third - second >= 1495, `rests of ${second - first} and ${third - second} ms`);
  });
});
