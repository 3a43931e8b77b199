// The public port: each way to verify a sender, the forms a body comes in, the limits, and `hookspan send`.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import { after, describe, test } from "node:test";
import { deflateSync, gzipSync } from "node:zlib";
import { CloudEvent, HTTP } from "cloudevents";
import { Webhook } from "standardwebhooks";
import { hookspan, request, startBridge, startSink, until } from "../harness/index.mjs";

const KEY = "bridge-test-key";
const STANDARD = `whsec_${Buffer.from("a key of thirty-two bytes, or so").toString("base64")}`;
const URL_SECRET = "b/ard s3cret+";
const MIB = 1024 * 1024;

const webhook = (verify, more) => ({ type: "webhook", verify, secret: KEY, ...more });
const SOURCES = {
  open: { type: "webhook", verify: "none" },
  alerts: { type: "webhook", verify: "none", split: "data.alerts", event: { subject: "{{payload.groupKey}}", type: "alert.{{data.status}}" } },
  github: webhook("github", { secret: "It's a Secret to Everybody" }),
  stripe: webhook("stripe"),
  patient: webhook("stripe", { tolerance: "1h" }),
  slack: webhook("slack"),
  standard: webhook("standard", { secret: STANDARD }),
  shopify: webhook("shopify"),
  linear: webhook("linear"),
  gitlab: webhook("gitlab", { secret: [KEY, STANDARD] }),
  hmac: webhook("hmac"),
  custom: webhook("hmac", { header: "X-Sig", prefix: "v2:", algorithm: "sha512", encoding: "base64" }),
  token: webhook("token"),
  keyed: webhook("token", { header: "X-Api-Key" }),
  cycle: { type: "cycle.webhook", secret: [KEY, "the-old-cycle-key", "${UNSET:-}"] },
  board: { type: "bluescape.listener", secret: [URL_SECRET, ""] },
};

/** A bridge that hands each event to a sink, with the payload as JSON text. */
async function start(owner, flags) {
  const sink = await startSink(owner);
  const step = { type: "http", connection: "sink", json: { event: "{{event}}", data: "{{data}}" } };
  const config = {
    connections: { sink: { type: "http", url: sink.url } },
    sources: SOURCES,
    pipelines: { echo: { from: Object.keys(SOURCES), steps: [step] } },
  };
  const bridge = await startBridge(owner, { config, flags });
  /** The requests that the events of a reply became. */
  async function delivered(reply) {
    assert.equal(reply.status, 200, reply.text);
    const { ids } = reply.json;
    return sink.received(ids.length, ({ json }) => ids.includes(json.event.id));
  }
  return { bridge, sink, delivered };
}

const { bridge, sink, delivered } = await start(null);
after(() => sink.stop());

const mac = (text, encoding = "hex", key = KEY) => createHmac("sha256", key).update(text).digest(encoding);
const now = () => Math.floor(Date.now() / 1000);

function refused(reply, status, reason) {
  assert.equal(reply.status, status, reply.text);
  assert.match(reply.json.error, reason);
}

function standardHeaders(prefix, id, body, seconds = now()) {
  const signature = new Webhook(STANDARD).sign(id, new Date(seconds * 1000), body);
  return { [`${prefix}-id`]: id, [`${prefix}-timestamp`]: seconds, [`${prefix}-signature`]: `v1a,AAAA v1,AAAA ${signature}` };
}

/** A connection that has sent `text`, and collects its answer. */
async function raw(port, text) {
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  socket.answer = "";
  socket.on("data", (bytes) => (socket.answer += bytes));
  await once(socket, "connect");
  socket.write(text);
  return socket;
}

const head = (length) => `POST /hooks/open HTTP/1.1\r\nhost: a\r\ncontent-length: ${length}\r\n\r\n`;

describe("signatures", () => {
  test("GitHub's published vector passes the check, and with one digit changed it does not", async () => {
    const signature = "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17";
    const post = (value) => bridge.post("github", "Hello, World!", { "x-hub-signature-256": value });
    refused(await post(signature), 400, /not valid JSON/);
    refused(await post(signature.replace(/7$/, "8")), 401, /does not match/);
    refused(await post(signature.slice(0, -2)), 401, /is not sha256=SIGNATURE/);
    refused(await bridge.post("github", "{}"), 401, /x-hub-signature-256 header is missing/);
  });

  test("vectors made with another HMAC library pass", async () => {
    const body = '{"type":"doc.create","id":"d1"}';
    const base64 = "P4IDWaaazTDc48vgl4PP6tlTKQyGIkc/XWhkTE4sJV0=";
    const hex = "3f820359a69acd30dce3cbe09783cfead953290c8622473f5d68644c4e2c255d";
    for (const [source, headers] of [
      ["cycle", { "cycle-signature": base64 }],
      ["shopify", { "x-shopify-hmac-sha256": base64 }],
      ["linear", { "linear-signature": hex }],
      ["hmac", { "x-signature": `sha256=${hex}` }],
      ["hmac", { "x-signature": base64 }],
      ["custom", { "x-sig": `v2:${createHmac("sha512", KEY).update(body).digest("base64")}` }],
    ]) {
      assert.equal((await bridge.post(source, body, headers)).status, 200, source);
      refused(await bridge.post(source, `${body} `, headers), 401, /does not match/);
    }
    // Only a request whose signature matches is told its age.
    const stripe = { "stripe-signature": "t=1700000000,v1=44ca6025031f44e6dc1ced8cc031ec3e81658eabf0464a9c3be71d62fc9e685f" };
    refused(await bridge.post("stripe", body, stripe), 401, /in the past/);
    refused(await bridge.post("stripe", `${body} `, stripe), 401, /does not match/);
  });

  test("the npm signer's signature passes under either set of names, and a resend is a duplicate", async () => {
    for (const [source, prefix] of [["standard", "webhook"], ["standard", "svix"], ["gitlab", "webhook"]]) {
      const post = (id) => bridge.post(source, "{}", { ...standardHeaders(prefix, `msg_${prefix}`, "{}"), [`${prefix}-id`]: id });
      assert.deepEqual((await post(`msg_${prefix}`)).json, { ids: [`msg_${prefix}`], status: "accepted" });
      assert.equal((await post(`msg_${prefix}`)).json.status, "duplicate");
      refused(await post("msg_other"), 401, /does not match/);
    }
  });

  test("a signed time counts only within its window, on either side", async () => {
    const linear = (time) => JSON.stringify({ webhookTimestamp: time * 1000 });
    for (const [source, window, sign] of [
      ["stripe", 300, (time) => ["{}", { "stripe-signature": `t=${time},v1=${mac("old")},v1=${mac(`${time}.{}`)}` }]],
      ["patient", 3600, (time) => ["{}", { "stripe-signature": `t=${time},v1=${mac(`${time}.{}`)}` }]],
      ["slack", 300, (time) => ["{}", { "x-slack-request-timestamp": time, "x-slack-signature": `v0=${mac(`v0:${time}:{}`)}` }]],
      ["standard", 300, (time) => ["{}", standardHeaders("webhook", `msg_${time}`, "{}", time)]],
      ["linear", 60, (time) => [linear(time), { "linear-signature": mac(linear(time)) }]],
    ]) {
      assert.equal((await bridge.post(source, ...sign(now() - window + 30))).status, 200, source);
      refused(await bridge.post(source, ...sign(now() - window - 30)), 401, /in the past/);
      refused(await bridge.post(source, ...sign(now() + window + 30)), 401, /in the future/);
    }
  });

  test("Slack's challenge is answered only when it is signed", async () => {
    const [body, time] = [JSON.stringify({ type: "url_verification", challenge: "c-1" }), now()];
    const headers = { "x-slack-request-timestamp": time, "x-slack-signature": `v0=${mac(`v0:${time}:${body}`)}` };
    assert.deepEqual((await bridge.post("slack", body, headers)).json, { challenge: "c-1" });
    refused(await bridge.post("slack", body), 401, /missing/);
  });

  test("each secret in a list passes, and an empty one never does", async () => {
    const statuses = [];
    for (const key of [KEY, "the-old-cycle-key", "another-key", ""]) statuses.push((await bridge.postCycle("cycle", {}, key)).status);
    assert.deepEqual(statuses, [200, 200, 401, 401]);
    for (const path of ["board", "board/", "board/wrong"]) refused(await bridge.post(path, {}), 401, /secret is (missing|wrong)/);
  });

  test("a token passes wherever its source looks for it", async () => {
    const basic = (token) => `Basic ${Buffer.from(`anyone:${token}`).toString("base64")}`;
    for (const place of [
      (token) => ["token", { authorization: `Bearer ${token}` }],
      (token) => ["token", { authorization: basic(token) }],
      (token) => [`token/${token}`],
      (token) => [`token?a=1&token=${token}`],
      (token) => ["keyed", { "x-api-key": token }],
      (token) => ["gitlab", { "x-gitlab-token": token }],
    ]) {
      const post = ([path, headers]) => bridge.post(path, {}, headers);
      assert.equal((await post(place(KEY))).status, 200, String(place));
      refused(await post(place(KEY.slice(0, -1))), 401, /secret is wrong/);
    }
    refused(await bridge.post("keyed", {}, { authorization: `Bearer ${KEY}` }), 401, /x-api-key/);
  });
});

describe("bodies", () => {
  const signed = (body, headers) => bridge.post("hmac", body, { "x-signature": mac(body), ...headers });

  test("the signature covers the bytes as received, and digits survive", async () => {
    const [{ text }] = await delivered(await signed('{ "b":1.50, "a":"\\u00e9" }\n'));
    assert.match(text, /"data":\{"b":1\.50,"a":"é"\}/);
  });

  test("a form's payload, any content type and compression give the same event", async () => {
    const json = '{"a":"x y"}';
    for (const [body, headers] of [
      ["payload=%7B%22a%22%3A%22x+y%22%7D", { "content-type": "application/x-www-form-urlencoded" }],
      [json, { "content-type": "application/json; charset=UTF-8" }],
      [json, { "content-type": "text/plain" }],
      [json, { "transfer-encoding": "chunked" }],
      [gzipSync(json), { "content-encoding": "gzip" }],
      [gzipSync(json), {}],
      [deflateSync(json), { "content-encoding": "deflate" }],
    ]) {
      assert.deepEqual((await delivered(await signed(body, headers)))[0].json.data, { a: "x y" });
    }
  });

  test("compression that is cut short, unknown, or expands past the limit is refused", async () => {
    const gzip = { "content-encoding": "gzip" };
    refused(await signed(gzipSync("{}").subarray(0, -3), gzip), 400, /cut short/);
    refused(await signed("{}", { "content-encoding": "br" }), 400, /"br" is not supported/);
    refused(await signed(gzipSync(Buffer.alloc(5 * MIB + 1, " ")), gzip), 413, /decompressed body .* 5MiB \(--max-body\)/);
  });

  test("a Bluescape delivery is normalized, and TEST_HOOK makes no event", async () => {
    const path = `board/${encodeURIComponent(URL_SECRET)}`;
    assert.deepEqual((await bridge.post(path, { event: { id: "t", type: "TEST_HOOK" } })).json, { status: "ok" });
    const event = { id: "5b452d36a7b544001319ed04", created_at: "2019-07-23T12:34:00.000Z", type: "CREATE_NOTE" };
    const [{ json }] = await delivered(await bridge.post(path, { workspace_id: "w1", event, note: { id: "n1", text: "hi" } }));
    assert.deepEqual(json.event, { id: event.id, source: "board", type: "note.create", subject: "n1", time: event.created_at, workspace: "w1" });
  });

  test("the CloudEvents SDK's binary and structured messages, and a batch, give the same event", async () => {
    const fields = { type: "com.example.made", subject: "s1", time: "2024-05-01T10:00:00.000Z" };
    const made = (id) => new CloudEvent({ id, source: "/producer", ...fields, data: { n: 1 } });
    const batch = { headers: { "content-type": "application/cloudevents-batch+json" }, body: JSON.stringify([made("ce-3"), made("ce-4")]) };
    const ids = [];
    for (const { headers, body } of [HTTP.binary(made("ce-1")), HTTP.structured(made("ce-2")), batch]) {
      for (const { json } of await delivered(await bridge.post("open", body, headers))) {
        ids.push(json.event.id);
        assert.deepEqual(json, { event: { id: ids.at(-1), source: "open", workspace: "", ...fields }, data: { n: 1 } });
      }
    }
    assert.deepEqual(ids, ["ce-1", "ce-2", "ce-3", "ce-4"]);
  });

  test("split makes an event of each item, in order, and a failed template is counted", async () => {
    const alerts = [{ status: "firing" }, { status: "resolved" }, {}];
    const requests = await delivered(await bridge.post("alerts", { groupKey: "g", alerts }));
    assert.deepEqual(requests.map(({ json }) => json.data), alerts);
    assert.deepEqual(requests.map(({ json }) => json.event.type), ["alert.firing", "alert.resolved", "webhook"]);
    assert.equal(await bridge.metric("hookspan_source_errors_total", { source: "alerts", reason: "template" }), 1);
    await bridge.logged(/event\.type falls back to its default/);
    assert.deepEqual((await bridge.post("alerts", { alerts: [] })).json, { ids: [], status: "empty" });
  });
});

describe("refusals", () => {
  test("each says why, and is counted under its source", async () => {
    const count = (outcome) => bridge.metric("hookspan_events_received_total", { source: "token", outcome });
    const before = [await count("unauthorized"), await count("invalid")];
    refused(await bridge.post("token", {}), 401, /secret is missing/);
    refused(await bridge.post(`token/${KEY}`, "{"), 400, /not valid JSON/);
    refused(await bridge.post("nobody", {}), 404, /no webhook source is named "nobody"/);
    refused(await bridge.post("open/more", {}), 404, /nothing after its name/);
    refused(await request(`${bridge.url}/metrics`), 404, /\/hooks\/SOURCE/);
    refused(await request(`${bridge.url}/hooks/open`), 405, /POST/);
    assert.equal((await request(`${bridge.url}/hooks/open`, { body: {}, headers: { long: "x".repeat(33 * 1024) } })).status, 431);
    assert.deepEqual([await count("unauthorized"), await count("invalid")], before.map((n) => n + 1));
    assert.ok(!bridge.output.includes(KEY));
  });

  test("a body at the limit is delivered, and one byte more is refused, announced or not", async () => {
    const sized = (size) => JSON.stringify({ a: "x".repeat(size - 8) });
    assert.equal((await delivered(await bridge.post("open", sized(5 * MIB))))[0].json.data.a.length, 5 * MIB - 8);
    for (const headers of [{}, { "transfer-encoding": "chunked" }]) {
      refused(await bridge.post("open", sized(5 * MIB + 1), headers), 413, /5MiB \(--max-body\)/);
    }
  });

  test("a request that is sent too slowly gets 408, in its head or in its body", async (t) => {
    const { bridge: strict } = await start(t, ["--request-timeout", "1s"]);
    for (const socket of [await raw(strict.port, "POST /hooks/open HTTP/1.1\r\n"), await raw(strict.port, `${head(2)}{`)]) {
      await until(() => /^HTTP\/1.1 408[^]*1s \(--request-timeout\)/.test(socket.answer), () => `408, not ${socket.answer}`);
    }
  });

  test("large bodies that pile up are refused, while small ones pass", async () => {
    const most = Buffer.concat([Buffer.from(head(5 * MIB)), Buffer.alloc(5 * MIB - 1, " ")]);
    const sockets = await Promise.all(Array.from({ length: 12 }, () => raw(bridge.port, most)));
    await until(() => sockets.filter(({ answer }) => /^HTTP\/1.1 503[^]*40MiB on the bodies held/.test(answer)).length >= 4, "four refusals");
    await delivered(await bridge.post("open", {}));
    for (const socket of sockets) socket.destroy();
    await until(async () => (await bridge.post("open", { a: "x".repeat(MIB) })).status === 200, "room for a large body");
  });

  test("a connection past the limit is told so, and is served once others have closed", async (t) => {
    const { bridge: crowded } = await start(t, ["--request-timeout", "5m"]);
    const sockets = [];
    t.after(() => sockets.forEach((socket) => socket.destroy()));
    while (sockets.length < 2048) sockets.push(await raw(crowded.port, "POST"));
    const post = () => request(`${crowded.url}/hooks/open`, { body: {} });
    refused(await post(), 503, /2048 open connections/);
    sockets.pop().destroy();
    await until(async () => (await post()).status === 200, "a free connection");
  });
});

test("on SIGTERM readiness fails first, the port drains, and every 200 is delivered", async (t) => {
  const { bridge: stopping, sink: own } = await start(t, ["--drain-delay", "3s"]);
  const accepted = [];
  async function postUntilClosed() {
    for (let reply; (reply = await stopping.post("open", {}).catch(() => undefined)); ) {
      assert.equal(reply.status, 200);
      accepted.push(...reply.json.ids);
    }
  }
  const halfSent = await raw(stopping.port, `${head(2)}{`);
  const posting = Promise.all([postUntilClosed(), postUntilClosed()]);
  await own.received(10);
  stopping.signal("SIGTERM");
  await until(async () => (await stopping.admin("/readyz")).status === 503);
  assert.equal((await stopping.post("open", {})).status, 200);
  await posting;
  halfSent.write("}");
  accepted.push(await until(() => /^HTTP\/1.1 200[^]*"ids":\["(\w+)"/.exec(halfSent.answer)?.[1], "the last request's 200"));
  assert.equal((await stopping.exited()).code, 0);
  await stopping.start();
  await until(() => {
    const arrived = new Set(own.requests.map(({ json }) => json.event.id));
    return accepted.every((id) => arrived.has(id));
  }, "every accepted event");
});

describe("hookspan send", () => {
  const send = (source, input, ...more) => bridge.cli(["send", "pipelines", source, "-", "--listen", `127.0.0.1:${bridge.port}`, ...more], { input });

  test("signs for every source", async () => {
    for (const source of Object.keys(SOURCES).filter((name) => name !== "alerts")) {
      const { code, output } = await send(source, JSON.stringify({ sent: source, webhookTimestamp: 1 }), "-H", "X-GitHub-Event: push");
      assert.equal(code, 0, `${source}: ${output}`);
      const [{ json }] = await sink.received(1, (request) => request.json.data?.sent === source);
      if (source === "github") assert.equal(json.event.type, "push");
    }
  });

  test("warns when the header that gives the type is missing", async () => {
    assert.match((await send("github", "{}")).stderr, /add -H 'x-github-event: TYPE'/);
    assert.equal((await send("github", "{}", "-H", "X-GitHub-Event: push")).stderr, "");
  });

  test("says what is wrong, and needs no variable but its source's", async () => {
    const files = { "other.yaml": { sources: { cycle: { type: "cycle.webhook", secret: "${MINE}" }, b: { type: "cycle.webhook", secret: "${NOT_MINE}" } } }, "a.json": "{}" };
    bridge.write(files);
    const other = (env) => hookspan(["send", "other.yaml", "cycle", "a.json", "--url", bridge.url], { cwd: bridge.dir, env });
    assert.equal((await other({ MINE: KEY })).code, 0);
    for (const [result, reason] of [
      [await other({ MINE: "not-the-key" }), /401 Unauthorized: the signature does not match/],
      [await other({}), /secret of source "cycle" names a variable/],
      [await send("cycel", "{}"), /no source is named "cycel"/],
    ]) {
      assert.equal(result.code, 1);
      assert.match(result.stderr, reason);
    }
  });
});
