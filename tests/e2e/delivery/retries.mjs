import assert from "node:assert/strict";
import { CUT, HANG, startSink, until } from "../../harness/index.mjs";
import { call, numbers, paths, pipeline, range, setUp } from "./support.mjs";

export default function retries(test) {
  test("every event ends as delivered, filtered or dead, and a broken condition is never a silent false", async (t, bus) => {
    const p = pipeline({ types: ["note.*"], when: "data.n > 1" });
    const { sink, bridge, send, ended, backlog } = await setUp(t, bus, { p }, { event: { type: "{{data.type}}" } });
    await send({ type: "note.create", n: 2 }, { type: "note.create", n: 1 }, { type: "image.create", n: 3 }, { type: "note.delete" });
    await Promise.all([ended("delivered", 1), ended("filtered", 2), ended("dead", 1), backlog(0)]);
    assert.deepEqual(numbers(sink.requests), [2]);
    const [letter] = await bridge.deadLetters(1);
    assert.deepEqual([letter.step, letter.event.type], ["when", "note.delete"]);
  });

  test("a retry resumes at the failed step, with its outputs and the same Idempotency-Key", async (t, bus) => {
    const steps = [call("a", { id: "a" }), call("skipped", { when: "false" }), call("b", { json: { got: "{{steps.a.body.made}}" } })];
    const { sink, send, ended } = await setUp(t, bus, { p: pipeline({ steps }) });
    sink.script({ json: { made: 7 } }, 500, CUT, 408);
    await send({ key: "k" });
    await ended("delivered", 1);
    assert.deepEqual(paths(sink.requests), ["/a", "/b", "/b", "/b", "/b"]);
    assert.deepEqual(sink.requests.at(-1).json, { got: 7 });
    const keys = sink.requests.map(({ headers }) => headers["idempotency-key"]);
    assert.equal(new Set(keys.slice(1)).size, 1);
    assert.notEqual(keys[0], keys[1]);
  });

  test("Retry-After is obeyed, and a rate limit does not count towards giving up", async (t, bus) => {
    const p = pipeline({ retry: { delay: "50ms", give_up_after: "1500ms" } });
    const { sink, send, ended } = await setUp(t, bus, { p });
    sink.script({ status: 429, headers: { "retry-after": "3" } }, 500);
    await send({ key: "k" });
    await ended("delivered", 1);
    assert.equal(sink.requests.length, 3);
    assert.ok(sink.requests[1].at - sink.requests[0].at >= 2900);
  });

  test("an event that always gets 500 ends as a dead letter and frees its key, while other keys flow", async (t, bus) => {
    const p = pipeline({ retry: { delay: "100ms", give_up_after: "2s" } });
    const { sink, bridge, send, ended } = await setUp(t, bus, { p }, { reply: ({ json }) => (json.n === 1 ? 500 : 200) });
    await send({ key: "a", n: 1 }, { key: "a", n: 2 }, { key: "b", n: 3 });
    await ended("delivered", 2);
    assert.deepEqual(numbers(sink.accepted), [3, 2]);
    const [letter] = await bridge.deadLetters(1);
    assert.match(letter.error, /gave up after \d+ attempts?: .*500/);
    assert.ok(bridge.output.includes(letter.event.id), "the log carries the event's id");
  });

  test("bad credentials pause the connection and keep its events past give_up_after, until a reload", async (t, bus) => {
    const p = pipeline({ retry: { delay: "1s", give_up_after: "500ms" } });
    const reply = ({ headers }) => (headers.authorization === "Bearer good-token" ? 200 : 401);
    const { sink, bridge, send, flood, edit, ended } = await setUp(t, bus, { p }, { reply, connection: { token: "bad-token" } });
    await send({ key: "first" });
    await bridge.logged(/paused for its credentials/);
    await flood(40, 20);
    await sink.received(3);
    assert.ok(sink.requests.length < 20, "the connection is only probed");
    await edit({ p }, { connection: { token: "good-token" } });
    await ended("delivered", 41);
    assert.deepEqual(await bridge.deadLetters(), []);
  });

  test("a connection that fails for every key is probed gently, and drains when it is back", async (t, bus) => {
    const p = pipeline({ retry: { delay: "1s", max_delay: "1s" } });
    const { sink, bridge, flood, ended } = await setUp(t, bus, { p }, { reply: 503 });
    await flood(12, 12, (index) => `early${index}`);
    await bridge.logged(/fails for many keys/);
    await flood(200, 100);
    await sink.received(sink.requests.length + 2);
    assert.ok(new Set(sink.requests.map(({ json }) => json.key)).size < 60, "most keys were not tried");
    sink.reply = 200;
    await ended("delivered", 212);
  });

  test("many failing keys do not keep a healthy one waiting", async (t, bus) => {
    const reply = ({ json }) => (json.key === "healthy" ? 200 : 500);
    const { bridge, send, flood, ended } = await setUp(t, bus, { p: pipeline({ retry: { delay: "1m" } }) }, { reply });
    await flood(300, 30);
    await bridge.logged(/fails for many keys/);
    await send({ key: "healthy" });
    await ended("delivered", 1);
  });

  test("while a connection is unreachable, each event is still tried once before it is given up", async (t, bus) => {
    const p = pipeline({ retry: { delay: "1m", give_up_after: "1s" } });
    const { sink, flood, ended } = await setUp(t, bus, { p });
    await sink.stop();
    await flood(40, 20);
    await ended("dead", 40);
  });

  test("a sink that hangs does not slow another pipeline, and times out into a retry", async (t, bus) => {
    const stuck = await startSink(t, HANG);
    const connections = { stuck: { type: "http", url: stuck.url, timeout: "10m" }, brief: { type: "http", url: stuck.url, timeout: "200ms" } };
    const to = (connection) => pipeline({ steps: [call(connection, { connection })] });
    const { flood, ended } = await setUp(t, bus, { p: pipeline(), stuck: to("stuck"), brief: to("brief") }, { connections });
    await flood(300, 150);
    await ended("delivered", 300);
    await stuck.received(1, ({ path }) => path === "/brief");
    stuck.reply = 200;
    await ended("delivered", 300, "brief");
  });

  test("an id seen from the same source is acknowledged and not run again, also after a restart", async (t, bus) => {
    const { sink, bridge, send, backlog } = await setUp(t, bus, { p: pipeline() }, { event: { id: "id-{{data.n}}" } });
    await Promise.all(range(5).map(() => send({ key: "k", n: 1 })));
    await sink.received(1);
    await backlog(0);
    await bridge.stop();
    await bridge.start();
    await send({ key: "k", n: 1 }, { key: "k", n: 2 });
    await until(() => numbers(sink.requests).includes(2));
    assert.deepEqual(numbers(sink.requests), [1, 2]);
  });

  test("a rate limit holds, and loses nothing", async (t, bus) => {
    const { sink, flood, ended } = await setUp(t, bus, { p: pipeline() }, { connection: { rate_limit: "10/s" } });
    await flood(40, 20);
    await ended("delivered", 40);
    assert.equal(sink.requests.length, 40);
    assert.ok(sink.requests.at(-1).at - sink.requests[0].at >= 2500);
  });
}
