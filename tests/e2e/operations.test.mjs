import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { ROOT, busNamed, findProgram, hookspan, newBridge, request, run, startBridge, startSink, until } from "../harness/index.mjs";
import { call, configOf, numbers, pipeline, range, setUp } from "./delivery/support.mjs";

const sizeOf = (folder) => fs.readdirSync(folder).reduce((sum, name) => sum + fs.statSync(path.join(folder, name)).size, 0);

/** Posts large events until one is refused: `{ taken, refusal }`. */
async function fill(bridge) {
  for (let n = 0; n < 2000; n++) {
    const reply = await bridge.post("in", { key: "k", n, padding: "x".repeat(50_000) });
    if (reply.status !== 200) return { taken: n, refusal: reply };
  }
  assert.fail("the bridge never filled up");
}

describe("operations", { concurrency: 3 }, () => {
  test("the quickstart prints a curl line, and pasting it shows the rendered message", async (t) => {
    const bridge = await startBridge(t, { paths: [path.join(ROOT, "pipelines/quickstart")] });
    const [curl] = await bridge.logged(/curl .*/);
    const before = bridge.output.length;
    await run("sh", ["-c", curl], { check: true });
    await until(() => bridge.output.slice(before).includes("hello"), "the message");
  });

  test("a second process on the same folder is refused, and the first runs on", async (t) => {
    const { sink, bridge, send } = await setUp(t, undefined, { p: pipeline() });
    const second = (await newBridge(t, { config: configOf(sink, { p: pipeline() }), dataDir: bridge.dataDir })).spawn();
    assert.equal((await second.exited()).code, 1);
    assert.ok(second.output.includes(bridge.dataDir), second.output);
    await send({ n: 1 });
    await sink.received(1);
  });

  test("a full bus gives 503 with the limit's name, recovers as it drains, and gives the space back", async (t) => {
    const { sink, bridge, send, ended } = await setUp(t, undefined, { p: pipeline({ max_waiting: 1 }) }, { reply: 500, flags: ["--bus-max-size", "4MiB"] });
    const { taken, refusal } = await fill(bridge);
    assert.equal(refusal.status, 503);
    assert.match(refusal.text, /--bus-max-size/);
    assert.equal(await bridge.metric("hookspan_bus_up"), 0);
    sink.reply = 200;
    await ended("delivered", taken);
    await bridge.untilMetric("hookspan_bus_up", {}, 1);
    await send({ key: "k", n: taken });
    await ended("delivered", taken + 1);
    assert.deepEqual(numbers(sink.accepted), range(taken + 1));
    await until(() => ["bus.db", "bus.db-wal"].every((name) => fs.statSync(path.join(bridge.dataDir, name)).size < 200_000), "the files to shrink");
  });

  test("a disk that takes no more gives 503, loses nothing that got 200, and recovers", async (t) => {
    const prlimit = findProgram("prlimit", "install util-linux");
    const { sink, bridge, backlog } = await setUp(t, undefined, { p: pipeline() }, { reply: 500 });
    await run(prlimit, ["--pid", `${bridge.pid}`, "--fsize=2000000:unlimited"], { check: true });
    const { taken, refusal } = await fill(bridge);
    assert.equal(refusal.status, 503);
    assert.match(refusal.text, /disk/);
    await run(prlimit, ["--pid", `${bridge.pid}`, "--fsize=unlimited"], { check: true });
    sink.reply = 200;
    await until(async () => (await bridge.post("in", { key: "k", n: taken })).status === 200);
    await backlog(0);
    assert.deepEqual(numbers(sink.accepted), range(taken + 1));
  });

  test("a stuck pipeline keeps only its own source's events on the bus", async (t) => {
    const { sink, bridge, send, ended } = await setUp(t, undefined, { p: pipeline() }, { flags: ["--bus-max-size", "2MiB"] });
    const config = configOf(sink, { p: pipeline(), stuck: pipeline({ from: "rare", max_waiting: 1, steps: [call("stuck")] }) });
    bridge.configure({ ...config, sources: { ...config.sources, rare: config.sources.in } });
    sink.reply = ({ path }) => (path === "/stuck" ? 500 : 200);
    for (const n of range(3)) await until(async () => (await bridge.post("rare", { key: "k", n })).status === 200);
    for (const n of range(10)) {
      await send({ n, padding: "x".repeat(500_000) });
      await ended("delivered", n + 1);
      await until(async () => (await bridge.metric("hookspan_bus_bytes")) < 400_000, "pruning");
    }
    assert.equal(await bridge.metric("hookspan_backlog", { pipeline: "stuck" }), 3);
  });

  test("an event that no pipeline reads gets 200, and is counted as unrouted", async (t) => {
    const { bridge, send } = await setUp(t, undefined, {});
    await send({ n: 1 });
    assert.equal(await bridge.metric("hookspan_events_received_total", { source: "in", outcome: "unrouted" }), 1);
  });

  test("a file of a newer format is refused, and left as it is", async (t) => {
    const { bridge } = await setUp(t, undefined, { p: pipeline() });
    await bridge.stop();
    for (const name of ["bus.db", "state.db"]) {
      const file = path.join(bridge.dataDir, name);
      const current = fs.readFileSync(file);
      const newer = Buffer.from(current);
      newer.writeUInt32BE(99, 60);
      fs.writeFileSync(file, newer);
      assert.equal((await bridge.spawn().exited()).code, 1);
      assert.match(bridge.outputSinceStart, /version 99.*upgrade/);
      assert.ok(fs.readFileSync(file).equals(newer));
      fs.writeFileSync(file, current);
    }
  });

  test("a dry run prints each request without its secrets, sends none, and leaves real state alone", async (t) => {
    const connection = { token: "a-real-token" };
    const { sink, bridge, send, backlog } = await setUp(t, undefined, { p: pipeline() }, { reply: 500, connection });
    await send({ key: "k", n: 1 });
    await sink.received(1);
    await bridge.stop();
    const [calls, size] = [sink.requests.length, sizeOf(bridge.dataDir)];

    const dry = await startBridge(t, { config: configOf(sink, { p: pipeline() }, { connection }), dataDir: bridge.dataDir, flags: ["--dry-run"] });
    await dry.post("in", { key: "k", n: 12_345 });
    await dry.logged(/POST .*\/a[^]*12345/);
    await dry.stop();
    assert.doesNotMatch(dry.output, /a-real-token/);
    assert.deepEqual([sink.requests.length, sizeOf(bridge.dataDir)], [calls, size]);
    await bridge.start();
    await backlog(1);
  });

  test("a secret that a service echoes reaches no log, metric, dead letter or API reply", async (t) => {
    const reply = ({ headers }) => ({ status: 400, body: `bad header ${headers.authorization}` });
    const flags = ["--log-format", "json", "--log-level", "debug"];
    const { bridge, send } = await setUp(t, undefined, { p: pipeline() }, { reply, flags, connection: { token: "very-secret-token" } });
    await send({ quoted: "very-secret-token" });
    const [letter] = await bridge.deadLetters(1);
    assert.match(letter.error, /bad header.*redacted/);
    const pages = await Promise.all(["/metrics", "/api/status", "/api/dead", "/api/events"].map((route) => bridge.admin(route)));
    assert.doesNotMatch([bridge.output, ...pages.map(({ text }) => text)].join(), /very-secret-token/);
    assert.equal(bridge.records().length, bridge.output.trim().split("\n").length, "every line is JSON");
    assert.ok(bridge.records().some(({ message, event_id }) => message === "dead letter" && event_id === letter.event.id));
  });

  test("the most deeply nested event can be listed and replayed, and a deep reply does not jam its key", async (t) => {
    const nested = (levels) => "[".repeat(levels) + "]".repeat(levels);
    const { sink, bridge, ended } = await setUp(t, undefined, { p: pipeline({ steps: [call("a", { id: "a" }), call("b")] }) });
    sink.script({ headers: { "content-type": "application/json" }, body: nested(125) });
    assert.equal((await bridge.post("in", nested(128))).status, 200);
    const [letter] = await bridge.deadLetters(1);
    assert.match(letter.error, /limit of 120 levels/);
    assert.equal(JSON.stringify(letter.event.data), nested(128));
    assert.match((await bridge.cli(["dead", "list"])).stdout, /120 levels/);
    await bridge.cli(["dead", "replay", "--all"], { check: true });
    await ended("delivered", 1);
  });

  test("calls share a connection, open another when the server closed it, and go through a proxy if one is named", async (t) => {
    const { sink, bridge, send, ended } = await setUp(t, undefined, { p: pipeline() });
    const [large, sockets] = [{ body: "x".repeat(3_000_000) }, () => fs.readdirSync(`/proc/${bridge.pid}/fd`).length];
    sink.script(large, { headers: { connection: "close" } }, large);
    await send({ key: "k" });
    await ended("delivered", 1);
    const before = sockets();
    await send(...range(30).map((n) => ({ key: "k", n })));
    await ended("delivered", 31);
    assert.ok(sockets() < before + 5);
    await sink.stop();
    await sink.start();
    await bridge.admin("/healthz");
    await send({ key: "k" });
    await ended("delivered", 32);
    assert.equal(await bridge.metric("hookspan_step_attempts_total"), 32);

    const proxy = await startSink(t);
    const behind = await startBridge(t, { config: configOf(sink, { p: pipeline() }), env: { HTTP_PROXY: proxy.url, NO_PROXY: "" } });
    await behind.post("in", {});
    assert.equal((await proxy.received(1))[0].url, `${sink.url}/a`);
  });

  test("the public port serves only hooks, and the API wants its token while probes and metrics do not", async (t) => {
    const { bridge } = await setUp(t, undefined, { p: pipeline() }, { adminToken: "open-sesame" });
    const status = async (url, headers) => (await request(url, { headers })).status;
    for (const route of ["/healthz", "/readyz", "/metrics"]) {
      assert.deepEqual([await status(bridge.url + route), await status(bridge.adminUrl + route, { host: "pod.example" })], [404, 200]);
    }
    for (const route of ["/", "/api/status", "/api/dead", "/api/events"]) {
      assert.deepEqual([await status(bridge.adminUrl + route), (await bridge.admin(route)).status], [401, 200], route);
    }
    assert.match((await bridge.cli(["dead", "list", "--admin-token", "wrong"])).stderr, /not the bridge's --admin-token/);
  });

  test("with no token, another site cannot make a browser use the API", async (t) => {
    const { bridge } = await setUp(t, undefined, { p: pipeline() });
    const drop = async (headers) => (await bridge.admin("/api/dead/drop", { method: "POST", body: { all: true }, headers })).status;
    assert.deepEqual([await drop({ origin: "http://site.example" }), await drop({ host: "rebound.example" }), await drop({ origin: bridge.adminUrl })], [403, 403, 200]);
  });

  test("commands exit 2 when used wrongly and 1 when they fail, and say what to do", async (t) => {
    const { bridge } = await setUp(t, undefined, { p: pipeline() });
    const cases = [
      [["dead", "replay"], 2, /--all/],
      [["dead", "drop", "--pipeline", "p"], 2, /--all/],
      [["backlog", "move", "p"], 2, /OLD NEW/],
      [["run"], 2, /PATH/],
      [["dead", "show", "nope"], 1, /no dead letter has the id "nope"/],
      [["dead", "list", "--pipeline", "q"], 1, /no pipeline is named "q"; there are: p/],
      [["backlog", "move", "p", "q"], 1, /no pipeline is named "q"/],
      [["dead", "list", "--admin-url", bridge.url], 1, /admin port/],
      [["run", "pipelines", "--data-dir", "other", "--admin-listen", `127.0.0.1:${bridge.adminPort}`], 1, /--admin-listen/],
    ];
    for (const [args, code, message] of cases) {
      const result = await bridge.cli(args);
      assert.equal(result.code, code, result.output);
      assert.match(result.stderr, message);
    }
    await bridge.stop();
    assert.match((await bridge.cli(["backlog", "list"])).stderr, /no bridge answers/);
    assert.match((await hookspan(["completions", "bash"])).stdout, /--admin-listen/);
  });

  test("migrate takes the backlog, its order and the dead letters from the data folder to NATS, once", async (t) => {
    const pipelines = { p: pipeline({ max_waiting: 5 }) };
    const { sink, bridge, send, flood } = await setUp(t, undefined, pipelines, { reply: ({ json }) => (json.key === "dead" ? 400 : 500) });
    await send({ key: "dead" });
    await bridge.deadLetters(1);
    await flood(30, 1);
    const bus = await busNamed("nats");
    const migrate = () => bridge.cli(["migrate", "--data-dir", bridge.dataDir, ...bus.flags]);
    assert.equal((await migrate()).code, 1, "the bridge must be stopped");
    await bridge.stop();
    assert.equal((await migrate()).code, 0);
    assert.match((await migrate()).stderr, /was migrated/);
    assert.equal((await bridge.spawn().exited()).code, 1, "the old folder must not run again");

    const moved = await startBridge(t, { bus, config: configOf(sink, pipelines) });
    await moved.post("in", { key: "k0", n: 30 });
    sink.reply = 200;
    await moved.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 31);
    assert.deepEqual(numbers(sink.accepted), range(31));
    assert.equal((await moved.deadLetters(1)).length, 1);
  });
});
