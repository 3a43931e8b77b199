// What real senders and the proxies in front do: their signatures, their bodies and their connections.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import { after, describe, test } from "node:test";
import { gzipSync } from "node:zlib";
import { forEachBus, request, startBridge, startNginx, startProxy, startSink, until } from "../harness/index.mjs";

const KEY = "bridge-test-key";
const NDJSON = { "content-type": "application/x-ndjson" };
const open = (more) => ({ type: "webhook", verify: "none", ...more });
const signed = (verify, more) => ({ type: "webhook", verify, secret: KEY, ...more });
const mac = (text, encoding = "hex", key = KEY) => createHmac("sha256", key).update(text).digest(encoding);
const lines = (count, fields) => Array.from({ length: count }, (_, n) => JSON.stringify({ n, ...fields })).join("\n");

/** A bridge with one pipeline for all the sources, and `more` of them by their settings. */
async function start(owner, sources, { more = {}, ...options } = {}) {
  const sink = await startSink(owner);
  const pipeline = (name, { json = { event: "{{event}}", data: "{{data}}" }, ...settings }) => [
    name,
    { ...settings, steps: [{ type: "http", connection: "sink", path: `/${name}`, json }] },
  ];
  const pipelines = Object.entries({ all: { from: Object.keys(sources) }, ...more }).map(([name, settings]) => pipeline(name, settings));
  const config = { connections: { sink: { type: "http", url: sink.url } }, sources, pipelines: Object.fromEntries(pipelines) };
  const bridge = await startBridge(owner, { config, ...options });
  const got = async (name, count) => (await sink.received(count, ({ path }) => path === `/${name}`)).map(({ json }) => json);
  /** The events of a reply, in its order. */
  async function eventsOf({ status, text, json }) {
    assert.equal(status, 200, text);
    const found = await sink.received(json.ids.length, (request) => request.path === "/all" && json.ids.includes(request.json.event.id));
    return json.ids.map((id) => found.find((request) => request.json.event.id === id).json);
  }
  return { bridge, sink, got, eventsOf };
}

const { bridge, sink, eventsOf } = await start(null, {
  open: open(),
  text: open({ text: true }),
  queried: signed("token", { event: { type: "{{query.kind}}", subject: "{{query}}" } }),
  hmac: signed("hmac", { header: "X-Sig" }),
  prefixed: signed("hmac", { header: "X-Sig", prefix: "v1=" }),
  shopify: signed("shopify"),
  gitea: signed("gitea"),
  linear: signed("linear", { tolerance: "8h" }),
}, { flags: ["--max-body", "1MiB"] });
after(() => sink.stop());

function refused({ status, json }, expected, reason) {
  assert.deepEqual([status, reason.test(json.error)], [expected, true], json.error);
}

describe("a signature", () => {
  test("passes if any one of several in the header matches", async () => {
    const [right, wrong] = [mac("{}"), mac("{}", "hex", "an old key")];
    const status = async (source, header) => (await bridge.post(source, "{}", { "x-sig": header })).status;
    for (const source of ["hmac", "prefixed"]) {
      for (const header of [`v1=${wrong},v1=${right}`, `v1=${right}, v1=${wrong}`, `t=1 v1=${mac("{}", "base64")}`, [`v1=${wrong}`, `v1=${right}`]]) {
        assert.equal(await status(source, header), 200, `${source}: ${header}`);
      }
      for (const header of [`v1=${wrong},v1=${wrong}`, "v1=,v1=", `v1=${right.slice(2)}`]) assert.equal(await status(source, header), 401, header);
    }
    assert.deepEqual([await status("hmac", `${wrong},${right}`), await status("prefixed", `v0=${right}`)], [200, 401]);
  });

  test("of Shopify's is read without the X- too", async () => {
    const headers = { "shopify-hmac-sha256": mac("{}", "base64"), "shopify-topic": "Product", "shopify-webhook-id": "s1" };
    const [{ event }] = await eventsOf(await bridge.post("shopify", "{}", headers));
    assert.deepEqual([event.id, event.type], ["s1", "Product"]);
  });

  test("of Gitea's or Forgejo's covers the JSON, also inside a form", async () => {
    const json = '{"action": "opened", "title": "a + b"}';
    const form = new URLSearchParams({ payload: json }).toString();
    const headers = (name) => ({ [`x-${name}-signature`]: mac(json), [`x-${name}-event`]: "issues", [`x-${name}-delivery`]: name });
    for (const [name, body] of [["gitea", json], ["forgejo", form]]) {
      const [{ event, data }] = await eventsOf(await bridge.post("gitea", body, headers(name)));
      assert.deepEqual([event.id, event.type, data.title], [name, "issues.opened", "a + b"]);
    }
    refused(await bridge.post("gitea", `${form}&admin=1`, headers("gitea")), 401, /does not match/);
  });

  test("of Linear's passes on a retry six hours later, with the tolerance of the docs", async () => {
    const body = JSON.stringify({ webhookTimestamp: Date.now() - 7.1 * 3600_000 });
    await eventsOf(await bridge.post("linear", body, { "linear-signature": mac(body) }));
  });
});

describe("a body", () => {
  async function multipart(entries, cut = 0) {
    const form = new FormData();
    for (const entry of entries) form.append(...entry);
    const encoded = new Response(form);
    const bytes = Buffer.from(await encoded.arrayBuffer());
    return bridge.post("open", bytes.subarray(0, bytes.length - cut), { "content-type": encoded.headers.get("content-type") });
  }

  test("of NDJSON makes an event of each line, however it was saved", async () => {
    const text = '{"n":1.50}\r\n\r\n[2]\n"cut \\ud83d"\n';
    for (const body of [text, gzipSync(text), Buffer.from(`\ufeff${text}`, "utf16le")]) {
      assert.deepEqual((await eventsOf(await bridge.post("open", body, NDJSON))).map(({ data }) => data), [{ n: 1.5 }, [2], "cut \ufffd"]);
    }
    assert.deepEqual((await eventsOf(await bridge.post("open", '{\n"n": 1\n}', NDJSON)))[0].data, { n: 1 });
  });

  test("of NDJSON is refused whole, for one bad line or past a limit", async () => {
    const before = await bridge.metric("hookspan_events_received_total", { source: "open", outcome: "accepted" });
    refused(await bridge.post("open", '{}\n\n{"n":\n{}', NDJSON), 400, /line 3/);
    refused(await bridge.post("open", `{}\n${"[".repeat(200)}${"]".repeat(200)}`, NDJSON), 400, /line 2.*128/);
    refused(await bridge.post("open", " \n", NDJSON), 400, /empty/);
    refused(await bridge.post("open", "1\n".repeat(10_001), NDJSON), 413, /10000 events/);
    refused(await bridge.post("open", gzipSync("1\n".repeat(600_000)), NDJSON), 413, /--max-body/);
    assert.equal(await bridge.metric("hookspan_events_received_total", { source: "open", outcome: "accepted" }), before);
  });

  test("that is a multipart form gives its fields, and of a file its name, type and size", async () => {
    const file = ["file", new Blob([Buffer.alloc(200_000, 0xff)], { type: "image/png" }), "schéma.png"];
    const [{ data }] = await eventsOf(await multipart([["to", "Zoë"], ["to", "語"], ["empty", ""], file]));
    assert.deepEqual(data, { to: ["Zoë", "語"], empty: "", file: { name: "schéma.png", type: "image/png", size: 200_000 } });
    assert.deepEqual((await eventsOf(await multipart([["payload", '{"n":1}']])))[0].data, { n: 1 });

    refused(await multipart([["to", "a"], file], 100), 400, /cut short/);
    refused(await multipart([["file", new Blob([Buffer.alloc(1 << 20)]), "big"]]), 413, /--max-body/);
    refused(await bridge.post("open", "--b--", { "content-type": "multipart/form-data" }), 400, /no boundary/);
    const latin = Buffer.from('--b\r\nContent-Disposition: form-data; name="to"\r\n\r\nZoë\r\n--b--\r\n', "latin1");
    refused(await bridge.post("open", latin, { "content-type": "multipart/form-data; boundary=b" }), 400, /"to".*not UTF-8/);
  });

  test("becomes text only where the source says so, and JSON and forms stay what they are", async () => {
    const dataOf = async (body, headers) => (await eventsOf(await bridge.post("text", body, headers)))[0].data;
    for (const body of ["disk full\n", "<a>b</a>", '{"n":', "\\ud83d"]) assert.equal(await dataOf(body), body);
    assert.deepEqual([await dataOf('{"n":1}'), await dataOf("n=1", { "content-type": "application/x-www-form-urlencoded" })], [{ n: 1 }, { n: "1" }]);
    refused(await bridge.post("open", "disk full"), 400, /not valid JSON/);
    refused(await bridge.post("text", Buffer.from("Zoë", "latin1")), 400, /not UTF-8/);
    refused(await bridge.post("text", ""), 400, /empty/);
    refused(await bridge.post("text", "[".repeat(200) + "]".repeat(200)), 400, /128/);
  });
});

test("event: templates see the query, without the secret", async () => {
  const [{ event }] = await eventsOf(await bridge.post(`queried?token=${KEY}&kind=a+b%21`, {}));
  assert.deepEqual([event.type, event.subject], ["a b!", '{"kind":"a b!"}']);
});

forEachBus((test) => {
  test("a GitLab release matches its action, and its bare type as before", async (t, bus) => {
    const more = Object.fromEntries(["release", "release.create", "release.update"].map((type) => [type.replace(".", "-"), { from: "lab", types: [type] }]));
    const { bridge, got } = await start(t, { lab: signed("gitlab") }, { bus, more });
    for (const action of ["create", "update"]) await bridge.post("lab", { object_kind: "release", action }, { "x-gitlab-token": KEY });
    await got("release", 2);
    for (const action of ["create", "update"]) assert.deepEqual((await got(`release-${action}`, 1)).map(({ data }) => data.action), [action]);
  });

  test("a kept payload reaches conditions, steps and digests, through a retry and a crash", async (t, bus) => {
    const more = {
      kept: { from: "alerts", when: "payload.group.key == 'g'", retry: { delay: "200ms" }, json: "{{payload}}" },
      summed: { from: "alerts", digest: { every: "1h", max: 2 }, retry: { delay: "200ms" }, json: "{{#each events}}{{payload.group.key}}{{/each}}" },
    };
    const { bridge, sink } = await start(t, { alerts: open({ split: "data.group.alerts.filter(a, a > 0)", keep_payload: true }) }, { bus, more });
    sink.reply = ({ path }) => (path === "/all" ? 200 : 503);
    await bridge.post("alerts", { group: { key: "g", alerts: [0, 1, 2] }, tags: ["a"] });
    await sink.received(1, ({ path }) => path === "/kept");
    await bridge.restart();
    sink.reply = 200;
    const bodies = (name) => sink.accepted.filter(({ path }) => path === name).map(({ json }) => json);
    await until(() => bodies("/kept").length >= 2 && bodies("/summed").length > 0, "both pipelines to deliver");
    assert.deepEqual([bodies("/kept")[0], bodies("/summed")[0]], [{ group: { key: "g" }, tags: ["a"] }, "gg"]);
  });

  test("the lines of one request run in their order, and a resend of it repeats none", async (t, bus) => {
    const { bridge, got } = await start(t, { logs: open({ event: { id: "{{headers.x-id}}", subject: "all" } }) }, { bus });
    // Some are larger than any before them, which a broker's publisher sends apart.
    const body = lines(600).replace(/"n":(\d*50)}/g, (_, n) => `"n":${n},"more":"${"x".repeat(Number(n))}"}`);
    const post = async () => (await bridge.post("logs", body, { ...NDJSON, "x-id": "r" })).json;
    assert.deepEqual((await post()).ids.slice(0, 2), ["r-0", "r-1"]);
    await post();
    await bridge.post("logs", { n: 600 }, { "x-id": "last" });
    assert.deepEqual((await got("all", 601)).map(({ data }) => data.n), Array.from({ length: 601 }, (_, n) => n));
  });
});

test("a request whose events do not all fit on the embedded bus stores none of them", async (t) => {
  const { bridge, got } = await start(t, { logs: open({ respond: { text: "stored" } }) }, { flags: ["--bus-max-size", "1MiB"] });
  refused(await bridge.post("logs", lines(200, { text: "x".repeat(10_000) }), NDJSON), 503, /full/);
  await until(async () => (await bridge.post("logs", { n: "small" })).text === "stored", "the bus to take a small event");
  assert.deepEqual((await got("all", 1)).map(({ data }) => data.n), ["small"]);
});

test("a split of 10,000 is stored with fewer writes than it has items", async (t) => {
  const { bridge, sink } = await start(t, { logs: open({ split: "data.items" }) });
  const writes = () => Number(/syscw: (\d+)/.exec(fs.readFileSync(`/proc/${bridge.pid}/io`, "utf8"))[1]);
  const before = writes();
  const { json } = await bridge.post("logs", { items: Array.from({ length: 10_000 }, (_, n) => ({ n })) });
  assert.equal(json.ids.length, 10_000);
  assert.ok(writes() - before < 10_000, `${writes() - before} writes`);
  await sink.received(1);
});

describe("an idle connection", { concurrency: 2 }, () => {
  const HEAD = "HEAD /hooks/open HTTP/1.1\r\nhost: a\r\n\r\n";

  /** A connection that has had one answer. */
  async function used(port) {
    const socket = net.connect(port, "127.0.0.1").on("error", () => {});
    socket.heard = "";
    socket.on("data", (bytes) => (socket.heard += bytes)).write(HEAD);
    await once(socket, "data");
    return socket;
  }

  test("of nginx's outlasts the time that a request may take, which still holds for its next request", async (t) => {
    const { bridge, eventsOf } = await start(t, { open: open() }, { flags: ["--request-timeout", "1s"] });
    const counter = await startProxy(t, bridge.port);
    const nginx = await startNginx(t, {
      http: `upstream bridge { server 127.0.0.1:${counter.port}; keepalive 4; }`,
      server: 'location / { proxy_pass http://bridge; proxy_http_version 1.1; proxy_set_header Connection ""; }',
    });
    const post = async () => eventsOf(await request(`${nginx.url}/hooks/open`, { body: {} }));
    await post();
    const slow = await used(bridge.port);
    slow.write("POST /hooks/open HTTP/1.1\r\n");
    await once(slow, "end");
    assert.match(slow.heard, /408 Request Timeout/);
    await post();
    assert.equal(counter.connections, 1);
  });

  test("is closed without a word at --idle-timeout", async (t) => {
    const { bridge } = await start(t, { open: open() }, { flags: ["--idle-timeout", "1s", "--request-timeout", "10m"] });
    const socket = await used(bridge.port);
    await until(() => socket.readableEnded, "the connection to be closed");
    assert.equal(socket.heard.match(/HTTP\/1.1/g).length, 1);
  });
});
