// The http, graphql and log steps, and what every step type does at load and in a dry run.

import assert from "node:assert/strict";
import { test } from "node:test";
import { hookspan, startBridge, startSink, tempDir, until } from "../harness/index.mjs";

/** A bridge with one source and one pipeline for each entry of `steps`, and the connection `api`. */
async function setUp(t, steps, { connection, reply, ...options } = {}) {
  const sink = await startSink(t, reply);
  const each = (make) => Object.fromEntries(Object.keys(steps).map((name) => [name, make(name)]));
  const config = {
    connections: { api: { type: "http", url: `${sink.url}/api`, ...connection?.(sink) } },
    sources: each(() => ({ type: "webhook", verify: "none" })),
    pipelines: each((name) => ({ from: name, retry: { delay: "100ms" }, steps: [steps[name]].flat() })),
  };
  const bridge = await startBridge(t, { config, ...options });
  const delivered = (count) => bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, count);
  return { sink, bridge, delivered };
}

const http = (fields) => ({ type: "http", connection: "api", ...fields });
const graphql = (fields) => ({ type: "graphql", connection: "api", query: "{ me { name } }", ...fields });

test("a value is escaped for where it lands", async (t) => {
  const v = "{{data.v}}";
  const { sink, bridge } = await setUp(t, {
    json: http({ json: { t: v, inside: `<${v}>` } }),
    url: [{ type: "log", message: `got ${v}` }, http({ method: "put", path: `/items/${v}`, query: { z: v, a: [1, 2] }, json: v })],
    form: http({ form: { t: v }, headers: { "X-Note": v } }),
    text: http({ body: v }),
    typo: http({ id: "notify", json: "{{data.titel}}" }),
  });
  const send = async (source, value) => {
    const count = sink.requests.length + 1;
    await bridge.post(source, { v: value });
    return (await sink.received(count)).at(-1);
  };

  await t.test("in JSON", async () => {
    const value = 'a "quote", a \\ and a\nnewline';
    assert.deepEqual((await send("json", value)).json, { t: value, inside: `<${value}>` });
    assert.deepEqual((await send("json", [1, null])).json, { t: [1, null], inside: "<[1,null]>" });
  });
  await t.test("in a log line, a path and a query", async () => {
    const [value, encoded] = ["a/b?x=1&y=<2>", "a%2Fb%3Fx%3D1%26y%3D%3C2%3E"];
    const { method, url, json } = await send("url", value);
    assert.deepEqual([method, url, json], ["PUT", `/api/items/${encoded}?z=${encoded}&a=1&a=2`, value]);
    await until(() => bridge.output.includes(`got ${value}`));
  });
  await t.test("in a form, a header and a plain body", async () => {
    const { text, headers } = await send("form", "a&b=c\r\nX-More: 1");
    assert.deepEqual([...new URLSearchParams(text)], [["t", "a&b=c\r\nX-More: 1"]]);
    assert.deepEqual([headers["x-note"], headers["x-more"]], ["a&b=c  X-More: 1", undefined]);
    const plain = await send("text", '<"é">');
    assert.deepEqual([plain.text, plain.headers["content-type"]], ['<"é">', "text/plain; charset=utf-8"]);
  });
  await t.test("a missing field, or a value that would climb out of the path, is a dead letter", async () => {
    const before = sink.requests.length;
    await bridge.post("typo", { title: "x" });
    const [{ pipeline, step, error }] = await bridge.deadLetters(1);
    assert.deepEqual([pipeline, step], ["typo", "notify"]);
    assert.match(error, /data\.titel/);
    await bridge.post("url", { v: ".." });
    await bridge.deadLetters(2);
    assert.equal(sink.requests.length, before);
  });
});

test("a log step makes one line that carries the event's id, in both formats", async (t) => {
  for (const format of ["text", "json"]) {
    const { bridge } = await setUp(t, { say: { type: "log", message: "heard {{data.v}} as {{event.id}}." } }, { flags: ["--log-format", format] });
    await bridge.post("say", { v: "one\ntwo" });
    const line = await until(() => bridge.output.split("\n").slice(0, -1).find((text) => text.includes("heard one")));
    const [, id] = /heard one\\+ntwo as (\w+)\./.exec(line);
    assert.equal(line.split(id).length - 1, 2, line);
    if (format === "json") assert.ok(JSON.stringify(JSON.parse(line)).includes(`"event_id":"${id}"`), line);
  }
});

test("the Idempotency-Key survives a retry, and differs by event, step and item", async (t) => {
  const { sink, bridge, delivered } = await setUp(t, { twice: [http({}), http({ for_each: "[1, 2]" })] });
  sink.script(500);
  for (const count of [1, 2]) {
    await bridge.post("twice", {});
    await delivered(count);
  }
  const keys = sink.requests.map(({ headers }) => headers["idempotency-key"]);
  assert.deepEqual([keys.length, new Set(keys).size, keys[1]], [7, 6, keys[0]]);
});

test("retry_when and fail_when read the reply, and so does a later step", async (t) => {
  const { sink, bridge, delivered } = await setUp(t, {
    call: [
      http({ id: "first", retry_when: 'reply.status == 409 || "x-busy" in reply.headers', fail_when: "!reply.body.ok" }),
      http({ json: ["{{steps.first.status}}", "{{steps.first.headers.x-id}}", "{{steps.first.body.n}}"] }),
    ],
    query: graphql({ retry_when: 'has(reply.body.errors) && reply.body.errors[0].message == "not yet"' }),
  });
  sink.script(409, { headers: { "X-Busy": "1" } }, { status: 502, body: "<html>" }, { status: 201, headers: { "X-Id": "a" }, json: { ok: true, n: 7 } });
  await bridge.post("call", {});
  assert.deepEqual((await sink.received(5))[4].json, [201, "a", 7]);

  sink.script({ json: { errors: [{ message: "not yet" }] } }, { json: { data: {} } });
  await bridge.post("query", {});
  await delivered(2);

  sink.script({ json: { ok: false, reason: "over quota" } });
  await bridge.post("call", {});
  assert.match((await bridge.deadLetters(1))[0].error, /fail_when.*over quota/);
});

test("a GraphQL document is sent as written, and its data is the output", async (t) => {
  const query = "query($id: ID!) { node(id: $id) { name } }";
  const steps = [graphql({ id: "found", query, variables: { id: "{{data.id}}" } }), http({ json: "{{steps.found.node.name}}" })];
  const { sink, bridge } = await setUp(t, { find: steps }, { env: { id: "from-the-environment" } });
  sink.script({ json: { data: { node: { name: "A" } } } });
  await bridge.post("find", { id: '") { secret }' });
  const [first, second] = await sink.received(2);
  assert.deepEqual([first.path, first.json, second.json], ["/api", { query, variables: { id: '") { secret }' } }, "A"]);
});

test("GraphQL errors in a 200 are a failure, and an authentication code gets one refresh and one retry", async (t) => {
  const connection = (sink) => ({ oauth: { client_id: "bridge", client_secret: "a-client-secret", refresh_token: "a-refresh-token", token_url: `${sink.url}/token` } });
  const replies = [{ errors: [{ message: "no such field" }] }, { errors: [{ message: "expired", extensions: { code: "UNAUTHENTICATED" } }] }, { data: {} }];
  let issued = 0;
  const reply = ({ path }) => ({ json: path === "/token" ? { access_token: `access-token-${(issued += 1)}`, expires_in: 3600 } : replies.shift() });
  const { sink, bridge, delivered } = await setUp(t, { ask: graphql({}) }, { connection, reply });

  await bridge.post("ask", {});
  assert.match((await bridge.deadLetters(1))[0].error, /no such field/);
  await bridge.post("ask", {});
  await delivered(1);
  assert.deepEqual(sink.requests.filter(({ path }) => path === "/api").map(({ headers }) => headers.authorization.at(-1)), ["1", "1", "2"]);
  assert.equal(issued, 2);
});

const CONNECTIONS = `
connections:
  slack: {type: slack, token: xoxb-never-used, url: "\${URL}"}
  hook: {type: slack, webhook_url: "\${URL}/services/never-used"}
  board: {type: bluescape, token: never-used, url: "\${URL}"}
  old: {type: bluescape, api: v2, token: never-used, url: "\${URL}"}
  cycle: {type: cycle, token: never-used, url: "\${URL}"}
  api: {type: http, url: "\${URL}"}
sources:
  in: {type: webhook, verify: none}
pipelines:
  all:
    from: in
    steps:`;

const fileWith = (steps) => [CONNECTIONS, ...steps.map((step) => `      - {${step}}`)].join("\n");

test("a dry run sends nothing, and every step's output still renders", async (t) => {
  const sink = await startSink(t);
  const config = fileWith([
    "id: a, type: slack.post, connection: slack, email: a@example.com, text: hi, thread_key: k",
    "id: b, type: slack.update, connection: slack, thread_key: unknown, text: hi",
    "type: slack.post, connection: hook, text: hi",
    ...["board", "old"].flatMap((name) => [
      `id: write_${name}, type: bluescape.write_traits, connection: ${name}, workspace: w, element: e, element_type: note, traits: {"urn:a": 1}`,
      `id: read_${name}, type: bluescape.read_traits, connection: ${name}, workspace: w, element: e, element_type: note`,
      `id: list_${name}, type: bluescape.members, connection: ${name}, workspace: w`,
      `type: log, message: "{{steps.write_${name}.changed}} {{steps.read_${name}.traits}} {{steps.list_${name}.members.[0].email}}"`,
    ]),
    "id: c, type: cycle.doc, connection: cycle, doc: d",
    "id: d, type: http, connection: api, fail_when: reply.body.failed",
    'id: e, type: graphql, connection: api, query: "{ me { name } }"',
    'type: log, message: "end {{steps.a.ts}} {{steps.b.channel}} {{steps.c.title}} {{steps.d.status}} {{steps.e.me.name}}"',
  ]);
  const bridge = await startBridge(t, { config, env: { URL: sink.url }, flags: ["--dry-run"] });
  await bridge.post("in", {});
  await bridge.logged(/end 1700000000.000100 C0000000000 Example doc 200 dry-run-name/);
  assert.deepEqual(sink.requests, []);
});

test("check names each mistake in a step, at its line", async (t) => {
  const element = "type: bluescape.write_traits, workspace: w, element: e";
  const mistakes = {
    "type: slack.post, connection: slack, text: hi": /no "channel" or "email"/,
    "type: slack.post, connection: slack, channel: a": /no content/,
    "type: slack.post, connection: slack, channel: a, email: b, text: hi": /cannot be used together/,
    "type: slack.post, connection: slack, channel: a, blocks: [{type: section, text: hi}]": /wants a mrkdwn object/,
    "type: slack.post, connection: hook, text: hi, thread_key: k": /does not work through an incoming webhook/,
    "type: slack.update, connection: slack, ts: '1.2', text: hi": /which message to update/,
    [`${element}, connection: board, traits: {ts: 1}`]: /"ts" is neither a URI[^]*add `vocab/,
    [`${element}, connection: board, vocab: example.com, traits: {ts: 1}`]: /must be a fixed URI/,
    [`${element}, connection: old, traits: {"urn:a": 1}`]: /"element_type" is missing/,
    [`${element}, connection: old, element_type: imag, traits: {"urn:a": 1}`]: /did you mean "images"/,
    "type: http, connection: api, method: PSOT": /did you mean "POST"/,
    "type: http, connection: api, path: 'https://example.com/{{data.id}}'": /path/,
    "type: http, connection: api, headers: {Host: '{{data.host}}'}": /cannot set the header host/,
    "type: http, connection: api, json: {}, body: hi": /cannot be used together/,
    "type: graphql, connection: api, query: '{ node(id: {{data.id}}) { id } }'": /not valid GraphQL[^]*not a template/,
    "type: graphql, connection: api, query: 'query($id: ID!) { node(id: $id) }'": /\$id is required/,
    "type: graphql, connection: api, query: 'subscription { commands }'": /cannot subscribe/,
  };
  const cwd = tempDir(t, { "main.yaml": fileWith(Object.keys(mistakes)) });
  const { code, stdout, stderr } = await hookspan(["check", "main.yaml"], { cwd, env: { URL: "http://127.0.0.1" } });
  const errors = (stdout + stderr).split(/^error: /m).slice(1);
  assert.equal(code, 1);
  Object.values(mistakes).forEach((expected, index) => {
    const found = errors.filter((error) => error.includes(`main.yaml:${CONNECTIONS.split("\n").length + index + 1}:`));
    assert.equal(found.length, 1, `${expected} in\n${stdout}${stderr}`);
    assert.match(found[0], expected);
  });
});
