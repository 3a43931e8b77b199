// Constants, partials, `compute` and stored values, and what the docs on templates recommend.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import spec from "commonmark-spec";
import { busNamed, forEachBus, hookspan, ROOT, sharedPostgres, startBridge, startSink, tempDir, until } from "../harness/index.mjs";
import { pinged } from "../standins/slack-mentions.mjs";
import { startFleet } from "./replica-support.mjs";

const connections = { sink: { type: "http", url: "${SINK}" } };
const sources = { in: { type: "webhook", verify: "none" } };
const report = (json) => ({ type: "http", connection: "sink", json });
const key = "{{data.key}}";

/** Runs the step that `data.do` names, and reports its output. */
const STORE = {
  connections,
  sources,
  pipelines: {
    p: {
      from: "in",
      order_by: "all",
      steps: [
        ...Object.entries({
          get: { type: "store.get" },
          set: { type: "store.set", value: "{{data.value}}" },
          brief: { type: "store.set", value: "{{data.value}}", ttl: "1s" },
          add: { type: "store.set", value: "{{data.value}}", if_absent: true },
          delete: { type: "store.delete" },
        }).map(([id, step]) => ({ id, when: `data.do == "${id}"`, key, ...step })),
        report("{{lookup steps data.do}}"),
      ],
    },
  },
};

async function startStore(t, options) {
  const sink = await startSink(t);
  const bridge = await startBridge(t, { config: STORE, env: { SINK: sink.url }, ...options });
  async function ask(verb, key, value) {
    const before = sink.requests.length;
    await bridge.post("in", { do: verb, key, value });
    return (await sink.received(before + 1)).at(-1).json;
  }
  return { bridge, ask };
}

for (const name of ["SQLite", "NATS", "PostgreSQL"]) {
  test(`any JSON is kept under any key, within the limits, on ${name}`, async (t) => {
    const bus = await busNamed(name === "NATS" ? "nats" : "embedded");
    const { bridge, ask } = await startStore(t, { bus, flags: name === "PostgreSQL" ? ["--state", (await sharedPostgres()).url] : [] });
    const pairs = [["a/b.c *>", { z: [1.5, null], a: "\0é" }], ["A/b.c *>", null], ["\0😀\n'", false], ["k".repeat(1024), "v".repeat(256 * 1024 - 2)]];
    for (const [key, value] of pairs) assert.deepEqual(await ask("set", key, value), { created: true, value });
    for (const [key, value] of pairs) assert.deepEqual(await ask("get", key), { found: true, value });

    assert.deepEqual(await ask("add", "once", 1), { created: true, value: 1 });
    assert.deepEqual(await ask("add", "once", 2), { created: false, value: 1 });
    assert.deepEqual(await ask("set", "once", 3), { created: false, value: 3 });
    for (let times = 0; times < 2; times++) await ask("delete", "once");
    assert.deepEqual(await ask("get", "once"), { found: false, value: null });
    assert.equal((await ask("brief", "once", 4)).created, true);
    await until(async () => (await ask("add", "once", 5)).created, { what: "the key to expire", every: 200 });

    const deep = JSON.parse("[".repeat(101) + "]".repeat(101));
    for (const [key, value] of [["k".repeat(1025), 1], ["once", "v".repeat(256 * 1024)], ["once", deep], [" ", 1]]) await bridge.post("in", { do: "set", key, value });
    const errors = JSON.stringify((await bridge.deadLetters(4)).map(({ error }) => error));
    for (const limit of [/key has 1025 bytes, and the limit is 1 KiB/, /the limit is 256 KiB/, /limit of 100 levels/, /is blank/]) assert.match(errors, limit);
    assert.equal((await ask("get", "once")).value, 5);
  });
}

test("a dry run neither reads nor changes the stored values", async (t) => {
  const { bridge, ask } = await startStore(t);
  await ask("set", "k", "real");
  const dry = await startBridge(t, { config: STORE, env: bridge.env, dataDir: bridge.dataDir, flags: ["--dry-run"] });
  await dry.post("in", { do: "set", key: "k", value: "made up" });
  await dry.logged(/"created": ?true/);
  assert.equal((await ask("get", "k")).value, "real");
});

const CLAIMS = {
  connections,
  sources: { in: { ...sources.in, event: { id: "{{data.key}}-{{data.n}}" } } },
  pipelines: {
    p: {
      from: "in",
      order_by: "none",
      retry: { delay: "100ms", max_delay: "500ms" },
      steps: [
        { id: "claim", type: "store.set", key, value: "{{data.n}}", if_absent: true },
        report({ key, n: "{{data.n}}", created: "{{steps.claim.created}}", winner: "{{steps.claim.value}}" }),
      ],
    },
  },
};

forEachBus(
  (test) => {
    test("if_absent has one winner among three replicas that are killed", async (t, bus) => {
      const [KEYS, RIVALS] = [20, 6];
      const sink = await startSink(t);
      const replicas = await startFleet(t, 3, { sink, bus, config: CLAIMS });
      const accepted = (at, body) => replicas[at % 3].post("in", body).then(({ status }) => status === 200, () => false);
      const send = (body, at = body.n) => until(() => accepted(at++, body), "a replica to take the event");
      const race = async () => {
        for (let key = 0; key < KEYS; key++) await Promise.all(Array.from({ length: RIVALS }, (_, n) => send({ key, n })));
      };
      const crash = async () => {
        for (const [index, replica] of replicas.entries()) {
          await sink.received(1 + index * RIVALS * 5);
          await replica.kill();
          await replica.start();
        }
      };
      await Promise.all([race(), crash()]);
      const runs = () => sink.requests.map(({ json }) => json);
      await until(() => new Set(runs().map(({ key, n }) => `${key}-${n}`)).size === KEYS * RIVALS, { what: "every event", timeout: 120_000 });
      for (const { key, n, created, winner } of runs()) {
        assert.equal(winner, runs().find((run) => run.key === key).winner, `the winner of ${key}`);
        assert.equal(created, n === winner, `event ${n} of ${key}`);
      }
    });
  },
  { replicas: true, buses: ["nats"] },
);

test("an edit of only a constant or a partial reaches sources, conditions, steps and the console's trial", async (t) => {
  const sink = await startSink(t);
  const config = {
    connections,
    sources: { in: { ...sources.in, split: "data.filter(n, n >= constants.least)", event: { subject: "{{> name}}" } } },
    pipelines: {
      p: {
        from: "in",
        when: "data != constants.least",
        steps: [{ id: "c", type: "compute", values: { over: "data - constants.least" } }, report(["{{event.subject}}", "{{> name}}", "{{steps.c.over}}"])],
      },
    },
  };
  const shared = (least, name) => ({ "pipelines/shared.yaml": { constants: { least, token: "${API_TOKEN}" }, templates: { name } } });
  const bridge = await startBridge(t, { config, files: shared(1, "a{{data}}"), env: { SINK: sink.url, API_TOKEN: "a-secret-token" } });
  const tried = async (source) => (await bridge.admin("/api/try", { method: "POST", body: { as: "text", source, scope: '{"data":7}' } })).json.result;
  const edits = [[0, "a{{data}}", [-1, 0, 1], ["a1", "a1", 1]], [-5, "a{{data}}", [-6, -5, -3], ["a-3", "a-3", 2]], [-5, "b{{data}}", [1], ["b1", "b1", 6]]];
  for (const [index, [least, name, items, expected]] of edits.entries()) {
    bridge.write(shared(least, name));
    await until(async () => (await tried("{{constants.least}} {{> name}}")) === `${least} ${name[0]}7`, "the reload");
    await bridge.post("in", items);
    assert.deepEqual((await sink.received(index + 1))[index].json, expected);
  }
  assert.doesNotMatch(await tried("{{upper constants.token}}"), /A-SECRET-TOKEN/);
});

test("mrkdwn makes no mention of any CommonMark example, nor of one with mentions in it", async (t) => {
  const sink = await startSink(t);
  const config = { connections, sources, pipelines: { p: { from: "in", steps: [{ type: "http", connection: "sink", body: "{{#each data}}{{mrkdwn .}}␞{{/each}}" }] } } };
  const bridge = await startBridge(t, { config, env: { SINK: sink.url } });
  const examples = spec.tests.map(({ markdown }) => markdown.replaceAll("→", "\t"));
  assert.ok(examples.length > 600);
  const inputs = examples.flatMap((text) => [text, ...["<!channel>", "!here", "@U012"].map((word) => text.replace(/\/?ur[il]|foo|bar/g, word))]);
  await bridge.post("in", inputs);
  const outputs = (await sink.received(1))[0].text.split("␞").slice(0, -1);
  assert.equal(outputs.length, inputs.length);
  for (const [index, text] of outputs.entries()) {
    assert.deepEqual(pinged({ text }), [], inputs[index]);
    assert.doesNotMatch(text, /<(?!https?:\/\/|mailto:)/i, inputs[index]);
  }
});

test("the docs' test of an optional field takes null, and their GitHub subject tells pull requests apart", async (t) => {
  const quoted = (page, pattern) => pattern.exec(readFileSync(path.join(ROOT, "docs", page), "utf8"))[1];
  const repository = { full_name: "a/b" };
  const config = {
    sources: { in: { ...sources.in, event: { subject: quoted("github.md", /subject: '(.*)'/) } } },
    pipelines: { p: { from: "in", when: quoted("templates.md", /Test an optional field \| `(.*?)`/), steps: [{ type: "log", message: "{{event.subject}}" }] } },
    tests: [
      {
        name: "as documented",
        pipeline: "p",
        payloads: [{ priority: null }, {}, ...[{ pull_request: { number: 1 } }, { pull_request: { number: 2 } }, { issue: { number: 3 } }].map((about) => ({ priority: 3, repository, ...about }))],
        expect: { outcome: ["filtered", "filtered", "delivered", "delivered", "delivered"], logs: ["a/b#1", "a/b#2", "a/b#3"] },
      },
    ],
  };
  assert.match((await hookspan(["test", "."], { cwd: tempDir(t, { "p.yaml": config }) })).output, /1 passed/);
});
