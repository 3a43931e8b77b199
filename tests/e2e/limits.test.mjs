// Each limit, met by a bridge that cannot allocate more than the chart allows it. It must refuse, say why, and go on.

import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { describe, test } from "node:test";
import { gzipSync } from "node:zlib";
import { findProgram, HANG, request, until } from "../harness/index.mjs";
import { call, configOf, pipeline, range, setUp } from "./delivery/support.mjs";

const MIB = 1 << 20;
const CAP = 512 * MIB;

/** The cap is on writable address space, so the allocator must not reserve its usual gibibyte. */
async function capped(t, pipelines = { p: pipeline() }, options = {}) {
  const wrapper = [findProgram("prlimit", "install util-linux"), `--data=${CAP}`];
  const rig = await setUp(t, undefined, pipelines, { wrapper, env: { MIMALLOC_ARENA_RESERVE: "32MiB" }, ...options });
  async function stillDelivers() {
    await rig.send({ key: "after", items: [1] });
    await rig.sink.received(1, ({ json }) => json?.key === "after");
  }
  return { ...rig, stillDelivers };
}

function refused(reply, status, reason) {
  assert.equal(reply.status, status, reply.text);
  assert.match(reply.json.error, reason);
}

/** JSON of nearly 5 MiB, in the form that takes the most room once parsed. */
const tinyValues = (key) => `{"key":"${key}","items":[${"0,".repeat(2.5 * MIB - 40)}0]}`;

describe("under a memory cap", { concurrency: 2 }, () => {
  test("bodies that are too large, expand too far or nest too deeply are refused, many at once", async (t) => {
    const { bridge, stillDelivers } = await capped(t);
    const [large, bomb] = [Buffer.alloc(6 * MIB, " "), Buffer.concat(Array(1024).fill(gzipSync(Buffer.alloc(MIB, " "))))];
    const each = async () => {
      refused(await bridge.post("in", large), 413, /limit of 5MiB \(--max-body\)/);
      refused(await bridge.post("in", bomb), 413, /decompressed body is larger than the limit of 5MiB/);
      refused(await bridge.post("in", "[".repeat(MIB)), 400, /depth is 128/);
      assert.equal((await bridge.post("in", {}, { padding: "x".repeat(40_000) })).status, 431);
    };
    await Promise.all(range(16).map(each));
    await stillDelivers();
  });

  test("of a flood of the largest bodies each is delivered or refused, though the sink hangs at first", async (t) => {
    const steps = [call("a", { json: { key: "{{data.key}}" } })];
    const { bridge, sink, send, stillDelivers } = await capped(t, { p: pipeline({ steps }) }, { reply: HANG });
    await send(tinyValues("a"), tinyValues("b"));
    const padding = "x".repeat(5 * MIB - 100);
    const replies = await Promise.all(range(40).map((key) => bridge.post("in", { key, padding })));
    const accepted = replies.filter(({ status }) => status === 200);
    for (const reply of replies.filter(({ status }) => status !== 200)) refused(reply, 503, /40MiB on the bodies held/);
    assert.ok(accepted.length > 0 && accepted.length < replies.length, `${accepted.length} accepted`);
    sink.reply = 200;
    await sink.stop();
    await sink.start();
    // An unoptimized build reads these slowly.
    const delivered = () => bridge.metric("hookspan_deliveries_total", { outcome: "delivered" });
    await until(async () => (await delivered()) === 2 + accepted.length, { what: "the deliveries", timeout: 300_000 });
    await stillDelivers();
  });

  test("2,000 senders that stall with full buffers are cut off, and others are served meanwhile", async (t) => {
    const { bridge, stillDelivers } = await capped(t, undefined, { flags: ["--request-timeout", "10s"] });
    const start = `POST /hooks/in HTTP/1.1\r\nhost: a\r\npadding: ${"x".repeat(30_000)}\r\ncontent-length: ${MIB}\r\n\r\n${" ".repeat(16_000)}`;
    const answers = [];
    for (let opened = 0; opened < 2000; opened++) {
      const socket = net.connect(bridge.port, "127.0.0.1").on("error", () => {});
      t.after(() => socket.destroy());
      await once(socket, "connect");
      socket.once("data", (bytes) => answers.push(String(bytes))).write(start);
    }
    await stillDelivers();
    await until(() => answers.length === 2000, () => `2000 answers, not ${answers.length}`);
    for (const answer of answers) assert.match(answer, /^HTTP\/1.1 408[^]*10s \(--request-timeout\)/);
  });

  test("a reply past the limit is left unread, on a hundred keys at once", async (t) => {
    const { bridge, sink, flood, ended, stillDelivers } = await capped(t);
    const body = Buffer.alloc(11 * MIB, " ");
    sink.reply = () => sink.received(100).then(() => ({ body }));
    await flood(100, 100);
    await ended("delivered", 100);
    await bridge.logged(/the call went through.*`max_reply` of 10MiB/);
    sink.reply = 200;
    await stillDelivers();
  });

  test("a for_each keeps none of its large replies, and refuses millions of items", async (t) => {
    const steps = [call("a", { for_each: "data.items", json: { key: "{{data.key}}" } })];
    const { bridge, send, ended, stillDelivers } = await capped(t, { p: pipeline({ steps }) }, { reply: { body: Buffer.alloc(9 * MIB, " ") } });
    await send({ key: "few", items: range(80) }, tinyValues("many"));
    await ended("delivered", 1);
    assert.match((await bridge.deadLetters(1))[0].error, /the limit is 10000/);
    await stillDelivers();
  });

  test("a split into millions of events is refused", async (t) => {
    const { bridge, sink, stillDelivers } = await capped(t);
    const config = configOf(sink, { p: pipeline() });
    config.sources.many = { type: "webhook", verify: "none", split: "data.items" };
    bridge.configure(config);
    await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, 1);
    refused(await bridge.post("many", tinyValues("many")), 413, /10000 events/);
    await stillDelivers();
  });

  test("past max_waiting events stay on the bus, a full bus refuses, and all that was accepted is delivered", async (t) => {
    const { bridge, sink, ended } = await capped(t, { p: pipeline({ max_waiting: 5 }) }, { reply: 500, flags: ["--bus-max-size", "8MiB"] });
    let accepted = 0;
    let reply;
    while ((reply = await bridge.post("in", { key: "k", padding: "x".repeat(100_000) })).status === 200) accepted++;
    refused(reply, 503, /full.*--bus-max-size/);
    sink.reply = 200;
    await ended("delivered", accepted);
    await until(async () => (await request(`${bridge.url}/hooks/in`, { body: {} })).status === 200, "room on the bus");
  });

  test("a pipeline file that is too large, or whose aliases explode, is refused, and the last one runs on", async (t) => {
    const { bridge, stillDelivers } = await capped(t);
    const aliases = range(12).map((level) => `x-${level + 1}: &a${level + 1} [${Array(9).fill(`*a${level}`)}]`);
    for (const [text, reason] of [[`# ${"x".repeat(6 * MIB)}`, /limit of 5 MiB/], [["x-0: &a0 [x]", ...aliases].join("\n"), /aliases.*limit of 32 MiB/]]) {
      bridge.configure(text);
      await until(() => reason.test(bridge.output), `the log to match ${reason}`);
    }
    await stillDelivers();
  });
});
