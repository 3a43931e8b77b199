// A sender's check of the URL, and the answers that an operator writes. The recipes are those of the docs.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { after, describe, test } from "node:test";
import { parse } from "yaml";
import { ROOT, request, seededRandom, startBridge, startSink } from "../harness/index.mjs";

const SECRET = "the-handshake-secret";
const recipes = [...fs.readFileSync(path.join(ROOT, "docs/handshakes.md"), "utf8").matchAll(/```yaml\n(.*?)```/gs)];
const echo = (value) => ({ headers: { "X-Echo": `is ${value}` }, text: value });
const sources = Object.assign(
  {
    open: { type: "webhook", verify: "none" },
    slack: { type: "webhook", verify: "slack", secret: SECRET },
    board: { type: "bluescape.listener", secret: SECRET },
    echo: {
      type: "webhook",
      verify: "token",
      secret: SECRET,
      handshake: [{ when: 'method == "PUT"', json: { query: "{{query}}" } }, { when: "has(data.check)", ...echo("{{data.check}}") }],
      respond: echo("{{data.say}}"),
    },
    batch: { type: "webhook", verify: "none", split: "data.all", respond: { json: { first: "{{event.id}}", all: "{{data.all}}", q: "{{query.q}}" } } },
  },
  ...recipes.map(([, text]) => parse(text).sources),
);

const sink = await startSink(null);
after(() => sink.stop());
const bridge = await startBridge(null, {
  env: { SECRET, META_VERIFY_TOKEN: "a-made-up-token" },
  config: {
    connections: { sink: { type: "http", url: sink.url } },
    sources,
    pipelines: {
      echo: { from: Object.keys(sources), steps: [{ type: "http", connection: "sink", json: { event: "{{event}}", data: "{{data}}" } }] },
      old: { from: "slack", types: ["webhook"], steps: [{ type: "http", connection: "sink", json: { event: { source: "old" } } }] },
    },
  },
});

const ask = (method, route, options) => request(`${bridge.url}/hooks/${route}`, { method, ...options });
const events = async (source, count) => (await sink.received(count, ({ json }) => json.event.source === source)).map(({ json }) => json);
const accepted = (source) => bridge.metric("hookspan_events_received_total", { source, outcome: "accepted" });
const mac = (text, key = SECRET) => createHmac("sha256", key).update(text).digest("hex");

function postToSlack(source, fields) {
  const [body, time] = [new URLSearchParams(fields).toString(), Math.floor(Date.now() / 1000)];
  const signature = { "x-slack-request-timestamp": time, "x-slack-signature": `v0=${mac(`v0:${time}:${body}`)}` };
  return bridge.post(source, body, { "content-type": "application/x-www-form-urlencoded", ...signature });
}

describe("the recipe for", () => {
  test("Microsoft Graph echoes its token as text, to a URL with the secret only", async () => {
    const query = "?validationToken=Validation%3a+Testing+%3cb%3e";
    const { status, text, headers } = await ask("POST", `graph/${SECRET}${query}`, { headers: { "content-type": "text/plain; charset=utf-8" } });
    assert.deepEqual([status, text, headers["content-type"]], [200, "Validation: Testing <b>", "text/plain; charset=utf-8"]);
    for (const route of ["graph", "graph/wrong"]) assert.equal((await ask("POST", route + query)).status, 401);
    assert.equal(await bridge.metric("hookspan_handshakes_total", { source: "graph" }), 1);
    assert.equal(await accepted("graph"), 0);
    await bridge.post(`graph/${SECRET}`, { value: [{ changeType: "created" }] });
    assert.deepEqual((await events("graph", 1))[0].data, { changeType: "created" });
  });

  test("Meta answers an unsigned GET that has the verify token, and lets in no unsigned event", async () => {
    const route = (token) => `meta?hub.mode=subscribe&hub.challenge=1158201444&hub.verify_token=${token}`;
    assert.equal((await ask("GET", route("a-made-up-token"))).text, "1158201444");
    assert.equal((await ask("GET", route("another"))).status, 405);
    const body = JSON.stringify({ entry: [{ id: "1" }] });
    assert.equal((await bridge.post("meta", body)).status, 401);
    assert.equal((await bridge.post(route("a-made-up-token"), body, { "x-hub-signature-256": `sha256=${mac(body, "wrong")}` })).status, 401);
    assert.equal((await bridge.post(route("a-made-up-token"), body)).text, "1158201444");
    assert.equal(await accepted("meta"), 0);
    await bridge.post("meta", body, { "x-hub-signature-256": `sha256=${mac(body)}` });
    await events("meta", 1);
  });

  test("Asana echoes its header, and takes its empty heartbeat", async () => {
    const { status, headers, text } = await ask("POST", `asana/${SECRET}`, { headers: { "X-Hook-Secret": "b537207f" } });
    assert.deepEqual([status, headers["x-hook-secret"], text], [200, "b537207f", ""]);
    assert.equal((await bridge.post(`asana/${SECRET}`, { events: [] })).json.status, "empty");
    await bridge.post(`asana/${SECRET}`, { events: [{ action: "changed" }] });
    await events("asana", 1);
  });

  test("Event Grid returns its code", async () => {
    const post = (kind, data) => bridge.post(`grid?token=${SECRET}`, [{ id: "e1", eventType: "Made", subject: "s", data }], { "aeg-event-type": kind });
    assert.deepEqual((await post("SubscriptionValidation", { validationCode: "512d" })).json, { validationResponse: "512d" });
    assert.deepEqual((await post("Notification", {})).json.ids, ["e1"]);
    assert.equal((await events("grid", 1))[0].event.type, "Made");
  });

  test("a bare GET or an empty POST answers both", async () => {
    for (const method of ["GET", "POST"]) assert.equal((await ask(method, `plain/${SECRET}`)).text, "ok");
    assert.equal((await bridge.post(`plain/${SECRET}`, {})).json.status, "accepted");
  });

  test("a bare GET or an empty POST takes no event and no unreadable body for one", async () => {
    const cloudEvent = { "ce-specversion": "1.0", "ce-source": "s", "ce-type": "t", "content-type": "image/jpeg" };
    for (const [id, body] of [["empty", ""], ["binary", Buffer.from([0xff, 0xd8])]]) {
      assert.deepEqual((await bridge.post(`plain/${SECRET}`, body, { ...cloudEvent, "ce-id": id })).json.ids, [id]);
    }
    assert.equal((await bridge.post(`plain/${SECRET}`, Buffer.from('{"n":"José"}', "latin1"))).status, 400);
    assert.equal((await ask("OPTIONS", `plain/${SECRET}`)).headers["webhook-allowed-origin"], "*");
  });
});

describe("with no setting", () => {
  test("HEAD gets 200 unless its secret is wrong", async () => {
    const statuses = await Promise.all(["open", "slack", "board", `board/${SECRET}`, "board/wrong", "nothing"].map((route) => ask("HEAD", route)));
    assert.deepEqual(statuses.map(({ status }) => status), [200, 200, 200, 200, 401, 404]);
  });

  test("OPTIONS gets the consent that CloudEvents asks for, once the secret is shown", async () => {
    const options = { headers: { "WebHook-Request-Origin": "eventgrid.azure.net", "WebHook-Request-Rate": 120 } };
    const { status, headers } = await ask("OPTIONS", `grid?token=${SECRET}`, options);
    assert.deepEqual([status, headers["webhook-allowed-origin"], headers["webhook-allowed-rate"], headers.allow], [200, "eventgrid.azure.net", "*", "POST"]);
    assert.equal((await ask("OPTIONS", "grid", options)).status, 401);
  });

  test("a GET and an empty POST are refused, logged and counted", async () => {
    assert.deepEqual([(await ask("GET", "open?challenge=1")).status, (await ask("POST", "open")).status], [405, 400]);
    await bridge.logged(/405: .*no `handshake` is for this GET.*open/);
    await bridge.logged(/400: the body is empty/);
    assert.equal(await bridge.metric("hookspan_events_received_total", { source: "open", outcome: "invalid" }), 2);
  });

  test("Slack's commands and interactions get an empty 200, and its unsigned ssl_check makes no event", async () => {
    const check = await bridge.post("slack", "ssl_check=1&token=abc", { "content-type": "application/x-www-form-urlencoded" });
    const command = await postToSlack("slack", { command: "/deploy", text: "ssl_check=1" });
    const button = await postToSlack("slack", { payload: JSON.stringify({ type: "block_actions" }) });
    for (const { status, text } of [check, command, button]) assert.deepEqual([status, text], [200, ""]);
    assert.deepEqual((await events("slack", 2)).map(({ event }) => event.type).sort(), ["block_actions", "command"]);
    assert.equal(await accepted("slack"), 2);
    await events("old", 1);
  });
});

describe("an answer", () => {
  test("from respond is sent for an event that is durable, and sees the whole request", async () => {
    assert.deepEqual((await postToSlack("commands", { command: "/deploy" })).json, { text: "On it" });
    const { json } = await bridge.post("batch?q=1", { all: ["a", "b"] });
    const first = (await events("batch", 2)).find(({ data }) => data === "a").event.id;
    assert.deepEqual(json, { first, all: ["a", "b"], q: "1" });
  });

  test("that cannot be rendered costs no event", async () => {
    assert.equal((await bridge.post(`echo/${SECRET}`, { nothing: 1 })).json.status, "accepted");
    assert.equal(await bridge.metric("hookspan_source_errors_total", { source: "echo", reason: "template" }), 1);
  });

  test("never holds the secret of the query", async () => {
    assert.deepEqual((await ask("PUT", `echo?a=1&token=${SECRET}&a=%FF&b`)).json, { query: { a: ["1", "\ufffd"], b: "" } });
  });

  test("makes no value into markup or a header of its own", async () => {
    const pieces = ["\r\n", "\n", "\r", "\r\n\r\n", "\0", "\x7f", "\u0085", "\u2028", "\ud83d", " ", "\t", ",", ";", '"', "é", "%0d%0a"];
    pieces.push("Set-Cookie: a=b", "Content-Type: text/html", "<script>alert(1)</script>", "<!DOCTYPE html>", "HTTP/1.1 200 OK", "{{query}}");
    const random = seededRandom(13);
    for (let round = 0; round < 300; round++) {
      const value = Array.from({ length: random.int(1, 6) }, () => pieces[random.int(0, pieces.length - 1)]).join("");
      const body = JSON.stringify({ [round % 2 ? "check" : "say"]: value });
      const socket = net.connect(bridge.port, "127.0.0.1");
      socket.write(`POST /hooks/echo/${SECRET} HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`);
      const chunks = [];
      await once(socket.on("data", (chunk) => chunks.push(chunk)), "end");
      const [, head, text] = Buffer.concat(chunks).toString().match(/^(.*?)\r\n\r\n(.*)$/s);
      const [status, ...lines] = head.split(/[\r\n]+/);
      const kept = lines.filter((line) => !/^(x-echo: is|date:|content-length:|connection:)/.test(line));
      assert.deepEqual([status, lines.length, kept.sort()], ["HTTP/1.1 200 OK", 6, ["content-type: text/plain; charset=utf-8", "x-content-type-options: nosniff"]], body);
      assert.equal(text, value.toWellFormed());
    }
  });
});
