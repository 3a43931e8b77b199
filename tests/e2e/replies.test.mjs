// What a reply means, however it is written, and that a call which went through is not made again.

import assert from "node:assert/strict";
import fs from "node:fs";
import { describe, test } from "node:test";
import { deflateRawSync, deflateSync, gzipSync } from "node:zlib";
import { Daemon, findProgram, forEachBus, freePort, makeCertificates, run, startBridge, startRawServer, startSink, until } from "../harness/index.mjs";
import { startSlack } from "../standins/slack.mjs";
import { calling, delivered, send, withOutlet } from "./connections-support.mjs";

const read = (file) => fs.readFileSync(file, "utf8");
const many = (count) => Array.from({ length: count }, (_, n) => `X-${n}: ${n}\r\n`).join("");
const CHUNKED = "Transfer-Encoding: chunked\r\n\r\n";
const BODY = "Content-Length: 2\r\n\r\n{}";

/** What follows the status, in replies whose headers can be read. */
const ODD = {
  plain: `OK\r\n${BODY}`,
  "space-before-colon": `OK\r\nX-Frame-Options : DENY\r\n${BODY}`,
  "120-headers": `OK\r\n${many(120)}${BODY}`,
  "1000-headers": `OK\r\n${many(1000)}${BODY}`,
  "long-header": `OK\r\nSet-Cookie: ${"a".repeat(90_000)}\r\n${BODY}`,
  folded: `OK\r\nX-A: one\r\n  two\r\n${BODY}`,
  "space-in-name": `OK\r\nX A: b\r\n${BODY}`,
  "no-name": `OK\r\n: b\r\n${BODY}`,
  "latin-1": `Très bien\r\nX-A: é\r\n${BODY}`,
  "control-in-value": `OK\r\nX-A: a\x01b\r\n${BODY}`,
  "bare-line-feeds": "OK\nContent-Length: 2\n\n{}",
  "no-reason": `\r\n${BODY}`,
  "same-length-twice": `OK\r\nContent-Length: 2\r\n${BODY}`,
  "length-and-chunks": `OK\r\nContent-Length: 9\r\n${CHUNKED}2\r\n{}\r\n0\r\n\r\n`,
  trailers: `OK\r\n${CHUNKED}2;x=y\r\n{}\r\n0\r\nX-A: b\r\n\r\n`,
  "ended-by-close": "OK\r\n\r\n{}",
  "more-than-its-length": `OK\r\n${BODY} and more`,
  "cut-short": "OK\r\nContent-Length: 9\r\n\r\n{}",
  "no-last-chunk": `OK\r\n${CHUNKED}2\r\n{}\r\n`,
  "bad-chunk": `OK\r\n${CHUNKED}zz\r\n{}\r\n`,
  "not-gzip": `OK\r\nContent-Encoding: gzip\r\n${BODY}`,
  "unknown-coding": `OK\r\nContent-Encoding: squash\r\n${BODY}`,
};

/** Answers /STATUS/NAME with that reply, after reading the request. */
function startOdd(t, replies, credentials) {
  return startRawServer(t, (socket, path) => {
    const [, status, name] = path.split(/[/?]/);
    const hints = status === "201" ? "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" : "";
    socket.resume().end(`${hints}HTTP/1.1 ${status} ${replies[name]}`, "latin1");
  }, credentials);
}

/** A pipeline whose second step hands on the body that the first one got. */
async function startRelay(t, connection, first = {}, options = {}) {
  const out = await startSink(t);
  const relay = { connection: "out", json: { n: "{{data.n}}", got: "{{steps.first.body}}" } };
  const config = withOutlet(calling({ type: "http", ...connection }, { id: "first", ...first }, relay), out);
  return { out, config, bridge: await startBridge(t, { config, ...options }) };
}

describe("an odd reply", { concurrency: 3 }, () => {
  test("is a success for the bridge just when curl saw a 2xx, and is then not asked for again", async (t) => {
    const server = await startOdd(t, ODD);
    const config = calling({ type: "http", url: server.url }, { path: "/{{data.status}}/{{data.name}}", json: {} });
    config.pipelines.call.retry = { give_up_after: "0s" };
    const bridge = await startBridge(t, { config });
    const cases = [200, 201, 404, 503].flatMap((status) => Object.keys(ODD).map((name) => ({ status, name })));
    const failing = [];
    for (const { status, name } of cases) {
      const args = ["-s", "--noproxy", "*", "-d", "{}", "-o", "/dev/null", "-w", "%{http_code}", `${server.url}/${status}/${name}?curl`];
      const { stdout } = await run(findProgram("curl", "install Debian's curl"), args);
      assert.equal(Number(stdout), status, `curl on ${name}`);
      if (!stdout.startsWith("2")) failing.push(`${status} ${name}`);
      await send(bridge, 1, { status, name });
    }
    await delivered(bridge, cases.length - failing.length);
    const dead = (await bridge.deadLetters(failing.length)).map(({ event, error }) => `${error.match(/HTTP (\d+)/)?.[1]} ${event.data.name}`);
    assert.deepEqual(dead.sort(), failing.sort());
    assert.equal(server.paths.length, 2 * cases.length);
  });

  test("whose headers cannot be read is a dead letter at once, unless the call changed nothing", async (t) => {
    const replies = { lengths: `OK\r\nContent-Length: 3\r\n${BODY}`, word: "OK\r\nContent-Length: two\r\n\r\n{}", endless: `OK\r\n${many(2000)}${BODY}` };
    const server = await startOdd(t, replies);
    const path = "/200/{{data.name}}";
    const config = calling({ type: "http", url: server.url }, { path, when: "data.post" }, { path, method: "GET", query: { get: 1 } });
    const bridge = await startBridge(t, { config });
    for (const name of Object.keys(replies)) await send(bridge, 1, { name, post: true });
    for (const { error } of await bridge.deadLetters(3)) assert.match(error, /may have gone through, so it is not sent again/);
    assert.equal(server.paths.length, 3);
    await send(bridge, 1, { name: "word", post: false });
    await until(() => server.paths.length >= 5, "the GET to be tried again");
  });

  test("from Python's http.server over TLS, which ends with a bare close, is read whole", async (t) => {
    const [{ ca, server }, port] = [await makeCertificates(t), await freePort()];
    const script = `
import http.server, ssl
class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_response(200); self.end_headers(); self.wfile.write(b'{"id": "' + b'7' * 100000 + b'"}')
server, context = http.server.HTTPServer(("127.0.0.1", ${port}), Handler), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("${server.cert}", "${server.key}")
server.socket = context.wrap_socket(server.socket, server_side=True)
print("ready", flush=True); server.serve_forever()`;
    const program = findProgram("python3", "install Debian's python3");
    const python = await new Daemon(t, { program, args: ["-c", script], ready: ({ stdout }) => stdout.includes("ready") }).start();
    const { out, bridge } = await startRelay(t, { url: `https://127.0.0.1:${port}`, ca: read(ca) });
    await send(bridge);
    assert.equal((await out.received(1))[0].json.got.id.length, 100_000);
    await python.logged(/POST/);
    assert.equal(python.output.match(/POST/g).length, 1);
  });

  test("is decoded as a webhook's body is", async (t) => {
    const [text, type] = ['{"name":"Zoë 語"}', (charset) => ({ "content-type": `application/json; charset=${charset}` })];
    const cases = [
      [{ "content-encoding": "gzip" }, gzipSync(text), "Zoë 語"],
      [{}, gzipSync(text), "Zoë 語"],
      [{ "content-encoding": "deflate" }, deflateSync(text), "Zoë 語"],
      [{ "content-encoding": "deflate" }, deflateRawSync(text), "Zoë 語"],
      [{}, Buffer.from(`\ufeff${text}`), "Zoë 語"],
      [{}, Buffer.from(`\ufeff${text}`, "utf16le"), "Zoë 語"],
      [type("iso-8859-1"), Buffer.from('{"name":"Zoë"}', "latin1"), "Zoë"],
      [type("iso-8859-1"), Buffer.from(text), "Zoë 語"],
      [{}, Buffer.from('{"name":"cut \\ud83d"}'), "cut \ufffd"],
    ];
    const sink = await startSink(t, ({ json }) => ({ headers: cases[json][0], body: cases[json][1] }));
    const { out, bridge } = await startRelay(t, { url: sink.url }, { json: "{{data.n}}" });
    await send(bridge, cases.length);
    for (const { json } of await out.received(cases.length)) assert.deepEqual(json.got, { name: cases[json.n][2] }, `case ${json.n}`);
    assert.equal(sink.requests[0].headers["accept-encoding"], "gzip");
  });

  test("that expands past max_reply is not read, and an error page is quoted in the clear", async (t) => {
    const sink = await startSink(t);
    const zipped = (status, text) => ({ status, headers: { "content-encoding": "gzip" }, body: gzipSync(text) });
    sink.script(zipped(200, " ".repeat(2000)), zipped(400, "no such project"));
    const { bridge } = await startRelay(t, { url: sink.url, max_reply: "1KiB" });
    await send(bridge, 2);
    const errors = (await bridge.deadLetters(2)).map(({ error }) => error).sort();
    assert.match(errors[0], /400 Bad Request: no such project/);
    assert.match(errors[1], /went through.*`max_reply` of 1KiB/);
  });

  for (const scheme of ["http", "https"]) {
    test(`of 413 that comes before a large body is read, and then a close, is a dead letter, over ${scheme}`, async (t) => {
      const { ca, server: pair } = await makeCertificates(t);
      const refuse = (socket) => socket.write("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n", () => socket.destroy());
      const server = await startRawServer(t, refuse, scheme === "https" && { cert: read(pair.cert), key: read(pair.key) });
      const bridge = await startBridge(t, { config: calling({ type: "http", url: server.url, ca: read(ca) }, { body: "{{data.text}}" }) });
      for (let count = 1; count <= 6; count++) {
        await send(bridge, 1, { text: "x".repeat(4_000_000) });
        await bridge.untilMetric("hookspan_deliveries_total", { outcome: "dead" }, count);
      }
      assert.equal(server.paths.length, 6);
    });
  }
});

describe("a call that went through", { concurrency: 3 }, () => {
  const cutShort = (socket) => socket.resume().end('HTTP/1.1 201 Created\r\nLocation: /7\r\nContent-Length: 99\r\n\r\n{"id":');

  test("is a success when its body never ends", async (t) => {
    const server = await startRawServer(t, (socket) => socket.write("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n"));
    const bridge = await startBridge(t, { config: calling({ type: "http", url: server.url, timeout: "2s" }) });
    await send(bridge);
    await delivered(bridge, 1);
    await bridge.logged(/went through.*did not end within the `timeout`/);
    assert.equal(server.paths.length, 1);
  });

  test("stops each kind of reader of its missing body, even one that would take it for absent", async (t) => {
    const server = await startRawServer(t, cutShort);
    const readers = {
      template: { json: "{{steps.made.body.id}}" },
      whole: { json: "{{steps}}" },
      optional: { body: "{{#if steps.made.body.id}}yes{{/if}}" },
      when: { when: "has(steps.made.body.id)" },
      each: { for_each: "steps.made.?body.items.orValue([])" },
    };
    const config = calling({ type: "http", url: server.url });
    const steps = (reader) => [{ id: "made" }, reader].map((step) => ({ type: "http", connection: "api", ...step }));
    config.pipelines = Object.fromEntries(Object.entries(readers).map(([name, reader]) => [name, { from: "in", steps: steps(reader) }]));
    config.pipelines.own = { from: "in", steps: [{ type: "http", connection: "api", fail_when: "has(reply.body.error)" }] };
    const bridge = await startBridge(t, { config });
    await send(bridge);
    for (const { error } of await bridge.deadLetters(6)) assert.match(error, /the call went through \(HTTP 201/);
    assert.equal(server.paths.length, 6);
  });

  test("is a look-up that is made again, if it was a GET", async (t) => {
    const server = await startRawServer(t, (socket) => (server.paths.length < 3 ? cutShort(socket) : socket.end(`HTTP/1.1 200 OK\r\n${BODY}`)));
    const { out, bridge } = await startRelay(t, { url: server.url }, { method: "GET" });
    await send(bridge);
    assert.deepEqual((await out.received(1))[0].json.got, {});
  });

  test("to Slack or to a GraphQL server is not made again either", async (t) => {
    const server = await startRawServer(t, cutShort);
    const mutation = { type: "graphql", query: "mutation { make { id } }" };
    const post = { type: "slack.post", connection: "slack", channel: "C1", text: "hello" };
    const config = calling({ type: "http", url: server.url }, mutation, post, { ...post, id: "post", thread_key: "k" }, { ...post, thread_ts: "{{steps.post.ts}}" });
    config.connections.slack = { type: "slack", url: server.url, token: (await startSlack(t)).token, channel_rate: "100/s" };
    const bridge = await startBridge(t, { config });
    await send(bridge);
    assert.match((await bridge.deadLetters(1))[0].error, /the step "post" did not get: the call went through/);
    assert.equal(server.paths.length, 3);
  });

  forEachBus((test) => {
    test("is made once through a retry of a later step, a crash, a reload and a replay", async (t, bus) => {
      const [server, out] = [await startRawServer(t, cutShort), await startSink(t, 503)];
      const pipeline = (last) => {
        const steps = [{ id: "made" }, { id: "tell", connection: "out", body: "{{steps.made.status}}" }, { id: "last", connection: "out", body: last }];
        return withOutlet(calling({ type: "http", url: server.url }, ...steps), out);
      };
      const bridge = await startBridge(t, { bus, config: pipeline("{{steps.made.body.id}}") });
      await send(bridge);
      await out.received(2);
      await bridge.restart();
      out.reply = 200;
      const [{ step, error }] = await bridge.deadLetters(1);
      assert.equal(step, "last");
      assert.match(error, /the call went through.*broke off/);

      bridge.configure(pipeline("{{steps.made.headers.location}}"));
      await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, 1);
      await bridge.cli(["dead", "replay", "--all"], { check: true });
      await out.received(1, ({ text }) => text === "/7");
      assert.equal(server.paths.length, 1);
    });
  });
});

describe("what a service meant", { concurrency: 3 }, () => {
  test("a mutation whose result fails in part is sent once, and later steps read the rest of it", async (t) => {
    const errors = [{ message: "boom", path: ["make", "author"], extensions: { code: "INTERNAL_SERVER_ERROR" } }];
    const [api, out] = [await startSink(t, { json: { data: { make: { id: 7, author: null } }, errors } }), await startSink(t)];
    const steps = [
      { id: "made", type: "graphql", query: "# a comment\nmutation Make { make { id author { name } } }" },
      { connection: "out", body: "{{steps.made.make.id}}" },
      { connection: "out", body: "{{steps.made.make.author}}", when: "data.n == 1" },
    ];
    const bridge = await startBridge(t, { config: withOutlet(calling({ type: "http", url: api.url }, ...steps), out) });
    await send(bridge, 2);
    await delivered(bridge, 1);
    assert.match((await bridge.deadLetters(1))[0].error, /mutation went through.*boom/);
    assert.deepEqual([api.requests.length, out.requests.map(({ text }) => text)], [2, ["7", "7"]]);
  });

  test("a failed field that ok_when accepts is null to later steps", async (t) => {
    const api = await startSink(t, { json: { data: { make: { id: 7, by: null } }, errors: [{ message: "boom", path: ["make", "by"] }] } });
    const steps = [{ id: "made", type: "graphql", query: "mutation { make { id by } }", ok_when: "has(reply.body.data.make.id)" }, { json: "{{steps.made}}" }];
    await send(await startBridge(t, { config: calling({ type: "http", url: api.url }, ...steps) }));
    assert.deepEqual((await api.received(2))[1].json, { make: { id: 7, by: null } });
  });

  test("a url from a made-up reply still renders in a dry run", async (t) => {
    const steps = [{ id: "found", type: "graphql", query: "{ issue { url } }" }, { url: "{{steps.found.issue.url}}/comments" }];
    const bridge = await startBridge(t, { config: calling({ type: "http", url: "http://127.0.0.1:1" }, ...steps), flags: ["--dry-run"] });
    await send(bridge);
    await bridge.logged(/POST http:\/\/127.0.0.1:1\/dry-run-url\/comments/);
  });

  test("GitHub's rate limits rest the connection until their reset, and cost no event", async (t) => {
    const spent = { "x-ratelimit-remaining": 0, "x-ratelimit-reset": 1700000001, date: new Date(1700000000_000).toUTCString() };
    const api = await startSink(t, { json: { data: { ok: true } } });
    api.script(
      { headers: spent, json: { errors: [{ type: "RATE_LIMIT", code: "graphql_rate_limit", message: "API rate limit already exceeded" }] } },
      { status: 403, headers: { "retry-after": 1 }, json: { message: "You have exceeded a secondary rate limit." } },
    );
    const config = calling({ type: "http", url: api.url }, { type: "graphql", query: "{ ok }" });
    config.pipelines.call.retry.give_up_after = "0s";
    const bridge = await startBridge(t, { config });
    await send(bridge);
    await delivered(bridge, 1);
    const [first, second, third] = api.requests.map(({ at }) => at);
    assert.ok(second - first >= 1900 && third - second >= 900, `${second - first} and ${third - second} ms`);
  });

  test("ok_when makes a success of a status or of errors, so that something is created unless it exists", async (t) => {
    const api = await startSink(t, ({ method, path, json }) => {
      if (json?.query) return { json: { data: { tag: null }, errors: [{ message: "exists", type: "DUPLICATE" }] } };
      return method === "GET" && path !== "/items/0" ? 404 : 200;
    });
    const steps = [
      { id: "found", method: "GET", path: "/items/{{data.n}}", ok_when: "reply.status == 404" },
      { method: "PUT", path: "/items/{{data.n}}", when: "steps.found.status == 404" },
      { id: "tagged", type: "graphql", query: "mutation { tag }", ok_when: 'reply.body.errors.all(e, e.type == "DUPLICATE")' },
      { path: "/done", json: "{{steps.tagged}}" },
    ];
    const bridge = await startBridge(t, { config: calling({ type: "http", url: api.url }, ...steps) });
    await send(bridge, 2);
    await delivered(bridge, 2);
    assert.deepEqual(api.requests.filter(({ method }) => method === "PUT").map(({ path }) => path), ["/items/1"]);
    assert.deepEqual(api.requests.at(-1).json, { tag: null });
  });

  test("a url from the event is called only if it lies under the connection's", async (t) => {
    const [api, other] = [await startSink(t), await startSink(t)];
    const step = { url: "{{data.url}}/by/{{data.name}}", query: { n: 1 } };
    const bridge = await startBridge(t, { config: calling({ type: "http", url: `${api.url}/api`, token: "the-token" }, step) });
    const host = api.url.slice("http://".length);
    const outside = [`${other.url}/api`, api.url, `${api.url}/api2`, `${api.url}/api/..`, `${api.url}/api/%2e%2e`, `${api.url}/api/..%2f`];
    outside.push(`https://${host}/api`, `http://user@${host}/api`, `${api.url}@${other.url.slice(7)}/api`, `//${host}/api`, "/api", "");
    for (const url of [...outside, `${api.url}/api/issues/7`]) await send(bridge, 1, { url, name: "a/b?c" });
    for (const name of ["", ".."]) await send(bridge, 1, { url: `${api.url}/api/issues`, name });
    for (const { error } of await bridge.deadLetters(outside.length + 2)) assert.match(error, /"url"/);
    assert.deepEqual((await api.received(1)).map(({ url }) => url), ["/api/issues/7/by/a%2Fb%3Fc?n=1"]);
    assert.deepEqual(other.requests, []);
  });
});
