// Inputs and replies at the edge of a rule.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { describe, test } from "node:test";
import { hookspan, startBridge, tempDir } from "../harness/index.mjs";
import { call, paths, pipeline, setUp } from "./delivery/support.mjs";

const only = (step) => ({ p: pipeline({ steps: [step] }) });

describe("edges", { concurrency: 3 }, () => {
  test("a GraphQL 403 or 400 is permanent, whatever its errors say", async (t) => {
    const { sink, bridge, send } = await setUp(t, undefined, only({ type: "graphql", connection: "sink", query: "{ me }" }));
    sink.script(
      { status: 403, json: { errors: [{ message: "Unauthorized" }] } },
      { status: 400, json: { errors: [{ message: "bad input", extensions: { code: "INTERNAL_SERVER_ERROR" } }] } },
    );
    await send({ key: "k" }, { key: "k" });
    await bridge.deadLetters(2);
    assert.equal(sink.requests.length, 2);
  });

  test("a blank value at the end of a path never calls the whole collection", async (t) => {
    const { sink, bridge, send, ended } = await setUp(t, undefined, only(call("items/{{data.id}}", { method: "DELETE" })));
    await send({ id: null }, { id: "" }, { id: 7 });
    await ended("delivered", 1);
    assert.match((await bridge.deadLetters(2))[0].error, /blank/);
    assert.deepEqual(paths(sink.requests), ["/items/7"]);
  });

  test("events that are filtered out are counted once, follow an edit, and leave no backlog through kill -9", async (t) => {
    const wanting = (n) => ({ p: pipeline({ when: `data.n == ${n}` }), none: pipeline({ types: ["other"] }) });
    const { sink, bridge, flood, edit, ended, backlog } = await setUp(t, undefined, wanting(3));
    await flood(400, 20);
    await Promise.all([ended("delivered", 20), ended("filtered", 380), ended("filtered", 400, "none")]);
    await edit(wanting(4));
    await flood(400, 20);
    await bridge.restart();
    await Promise.all([backlog(0), backlog(0, "none")]);
    await sink.received(20, ({ json }) => json.n === 4);
    assert.equal(new Set(sink.requests.map(({ text }) => text)).size, 40);
  });

  test("a word in place of a bus's or a store's URL is wrong usage", async (t) => {
    const { bridge } = await setUp(t, undefined, only(call("a")));
    for (const flag of ["--bus", "--state"]) {
      const { code, stderr } = await bridge.cli(["run", "pipelines", flag, "nats"]);
      assert.deepEqual([code, stderr.includes(`${flag} takes`)], [2, true]);
    }
  });

  test("a URL that is too long to send is a dead letter, and a large body is sent whole", async (t) => {
    const { sink, bridge, send } = await setUp(t, undefined, only(call("a", { query: { q: "{{data.q}}" } })));
    await send({ q: "é".repeat(1_000_000) }, { q: "", text: "x".repeat(1_000_000) });
    assert.match((await bridge.deadLetters(1))[0].error, /cannot be made/);
    assert.equal((await sink.received(1))[0].json.text.length, 1_000_000);
  });

  test("a connection's own Host header is sent", async (t) => {
    const { sink, send } = await setUp(t, undefined, only(call("a")), { connection: { headers: { Host: "vhost.example" } } });
    await send({});
    assert.equal((await sink.received(1))[0].headers.host, "vhost.example");
  });

  test("a secret in a query is redacted also as it is encoded there", async (t) => {
    const options = { env: { API_TOKEN: "Zm9v+YmFy/c2VjcmV0==" }, reply: ({ url }) => ({ status: 404, body: `no ${url}` }) };
    const { bridge, send } = await setUp(t, undefined, only(call("a", { query: { token: "${API_TOKEN}" } })), options);
    await send({});
    assert.match((await bridge.deadLetters(1))[0].error, /token=\[redacted\]/);
    assert.doesNotMatch(bridge.output, /YmFy/);
  });

  test("text that was cut inside an emoji is accepted", async (t) => {
    const { sink, bridge } = await setUp(t, undefined, only(call("a")));
    const body = String.raw`{"cut":"a \ud83d","whole":"\ud83d\ude00","slash":"\\ud83d"}`;
    assert.equal((await bridge.post("in", body)).status, 200);
    assert.deepEqual((await sink.received(1))[0].json, { cut: "a \ufffd", whole: "😀", slash: "\\ud83d" });
  });

  test("unsigned CloudEvents headers do not lift a signed body's time limit", async (t) => {
    const sources = { in: { type: "webhook", verify: "linear", secret: "linear-secret" } };
    const bridge = await startBridge(t, { config: { sources, pipelines: only({ type: "log", message: "ran" }) } });
    const body = JSON.stringify({ type: "Issue", action: "create", webhookTimestamp: 1_600_000_000_000 });
    const headers = { "linear-signature": createHmac("sha256", "linear-secret").update(body).digest("hex"), "content-type": "application/json" };
    const dressed = { ...headers, "ce-specversion": "1.0", "ce-id": "1", "ce-source": "x", "ce-type": "Issue.remove" };
    assert.equal((await bridge.post("in", body, dressed)).status, 401);
  });
});

test("a GraphQL block string that is indented with a no-break space is a mistake, not a crash", async (t) => {
  const field = 'a(text: """\n one\n\u00a0two""") { id }';
  const config = {
    connections: { api: { type: "http", url: "http://127.0.0.1:1" } },
    sources: { in: { type: "graphql.subscription", connection: "api", query: `subscription { ${field} }` } },
    pipelines: only({ type: "graphql", connection: "api", query: `{ ${field} }` }),
  };
  const { code, output } = await hookspan(["check", "."], { cwd: tempDir(t, { "main.yaml": config }) });
  assert.deepEqual([code, output.match(/special space/g)?.length], [1, 2], output);
});
