// What a release has stored opens and finishes. tests/fixtures/make.mjs wrote the archives, and says what they hold.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { FIXTURES, PIPELINES, callOf, clockAt, natsFlags } from "../fixtures/support.mjs";
import { run, startBridge, startNats, startSink, tempDir } from "../harness/index.mjs";
import { range } from "./delivery/support.mjs";
import { together } from "./rules-support.mjs";

// By path, what each call says. Each inner list is one order key. A reply that the release stored says "before".
const FINISHED = {
  "/steps/first": [["a1", "a2"], ["b1"]],
  "/steps/second": [["a0 before", "a1 now", "a2 now"], ["b0 before", "b1 now"]],
  "/items/each": [["y"]],
  "/items/after": [["before now before"]],
  // a10 is new.
  "/queue": [range(11).map((n) => `a${n}`), range(10).map((n) => `b${n}`)],
  "/debounce": [["a2"], ["b0"]],
  "/collecting": [["a0 a1 a2"], ["b0 b1"]],
  "/made/first": [["a3 a4"]],
  "/made/second": [["a0 a1 a2", "a3 a4"]],
};
const REPLAYED = { "/dead/second": [["a0 before", "a1 before", "a2 before"]], "/dead_digest": [["a0 a1"]] };
const MOVED = { "/renamed": [range(8).map((n) => `a${n}`)] };

/** The calls in the shape of FINISHED. What a call says begins with its order key. */
function byPathAndKey(calls) {
  const paths = {};
  for (const { path: route, says } of calls) ((paths[route] ??= {})[says[0]] ??= []).push(says);
  return Object.fromEntries(Object.entries(paths).map(([route, keys]) => [route, Object.values(keys).sort()]));
}

/** Unpacks an archive, and gives the calls that the release made. */
async function unpack(archive, dir) {
  await run("tar", ["--no-same-owner", "-xzf", path.join(FIXTURES, archive), "-C", dir], { check: true });
  return JSON.parse(fs.readFileSync(path.join(dir, "calls.json"), "utf8"));
}

async function finish(t, earlier, options) {
  const sink = await startSink(t, { json: { by: "now" } });
  // Two hours after the release stopped, every wait is over, and `give_up_after` is not.
  const bridge = await startBridge(t, { config: PIPELINES, env: { SINK: sink.url, ...clockAt(t, 2) }, ...options });
  const json = async (...args) => JSON.parse((await bridge.cli([...args, "--json"], { check: true })).stdout);
  async function expect(wanted) {
    await sink.received(Object.values(wanted).flat(2).length);
    await bridge.untilMetric("hookspan_backlog", {}, 0);
    assert.deepEqual(byPathAndKey(sink.requests.map(callOf)), wanted);
  }

  assert.equal((await bridge.post("queue", { key: "a", n: 10 })).status, 200);
  await expect(FINISHED);

  const letters = await json("dead", "list");
  const described = letters.map(({ pipeline, step, done, event, events = [event] }) => [pipeline, step, done, events.map(({ data }) => data.n)]);
  assert.deepEqual(described.sort(), [...range(3).map((n) => ["dead", "http#2", ["first"], [n]]), ["dead_digest", "http#1", [], [0, 1]]]);
  for (const { error } of letters) assert.match(error, /422/);
  assert.deepEqual(await json("dead", "replay", "--all"), { replayed: 4 });
  await expect({ ...FINISHED, ...REPLAYED });

  assert.equal((await json("backlog", "move", "old_name", "renamed")).events, 8);
  await expect({ ...FINISHED, ...REPLAYED, ...MOVED });
  assert.deepEqual(await json("dead", "list"), []);

  // A receiver knows a call that it has seen by its Idempotency-Key. That of a moved event is its new pipeline's.
  const calls = sink.requests.map(callOf);
  for (const failed of earlier.filter(({ status, path: route }) => status >= 400 && !(route in MOVED))) {
    assert.equal(calls.find((call) => call.path === failed.path && call.says === failed.says).key, failed.key);
  }
}

const archives = (kind) => fs.readdirSync(FIXTURES).filter((name) => name.endsWith(`-${kind}.tar.gz`));

together("each unfinished event runs once, in order, from where it stood", () => {
  assert.ok(archives("embedded").length > 0 && archives("nats").length > 0, "tests/fixtures has no archives");

  for (const archive of archives("embedded")) {
    test(`in ${archive}`, async (t) => {
      const dir = tempDir(t);
      await finish(t, await unpack(archive, dir), { dataDir: path.join(dir, "data") });
    });
  }

  for (const archive of archives("nats")) {
    for (const version of ["old", "current"]) {
      test(`in ${archive}, on the ${version} server`, async (t) => {
        const nats = await startNats(t, { version, start: false });
        const earlier = await unpack(archive, nats.dir);
        await finish(t, earlier, { flags: natsFlags(await nats.start()) });
      });
    }
  }
});
