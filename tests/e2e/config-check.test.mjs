// `hookspan check`. The messages are held in config-mistakes.txt, where each case is a title, the text
// of a file and what `check` says of it. UPDATE=1 writes the messages afresh, to be read in the diff.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";

import { hookspan, newBridge, tempDir, until } from "../harness/index.mjs";

/** Stands beside every case, so that a case holds little more than its mistake. */
const BASE = `connections:
  slack: {type: slack, token: xoxb-base-token}
  tracker: {type: http, url: "https://tracker.example.com"}
sources:
  repo: {type: webhook, verify: none}
pipelines:
  audit: {from: repo, steps: [{type: log, message: seen}]}
`;

const check = (t, files, flags = [], env = {}) => hookspan(["check", ...flags, "."], { cwd: tempDir(t, files), env });

test("each mistake gets its message", async (t) => {
  const snapshot = path.join(import.meta.dirname, "config-mistakes.txt");
  const cases = fs.readFileSync(snapshot, "utf8").split(/^==== /m).slice(1);
  assert.ok(cases.length >= 25);
  const updated = [];
  for (const text of cases) {
    const [, title, yaml, expected] = /^(.*)\n([^]*?)^----\n([^]*)$/m.exec(text);
    const cwd = tempDir(t, { "base.yaml": BASE, "case.yaml": yaml });
    const { code, stderr } = await hookspan(["check", "base.yaml", "case.yaml"], { cwd, env: { SLACK_BOT_TOKEN: "xoxb-1" } });
    const messages = stderr.replace(/found \d+ errors?\n$/, "");
    updated.push(`==== ${title}\n${yaml}----\n${messages}`);
    await t.test(title, () => {
      assert.notEqual(messages, "");
      assert.equal(code, /^error:/m.test(messages) ? 1 : 0);
      if (!process.env.UPDATE) assert.equal(messages.trimEnd(), expected.trimEnd());
    });
  }
  if (process.env.UPDATE) fs.writeFileSync(snapshot, `${updated.join("").trimEnd()}\n`);
});

test("run refuses to start, with the messages that check gives", async (t) => {
  const bridge = await newBridge(t, { config: BASE.replace("from: repo", "from: rpeo") });
  const [checked, ran] = [await bridge.cli(["check", "pipelines"]), await bridge.cli(["run", "pipelines"])];
  assert.match(checked.stderr, /did you mean "repo"/);
  assert.equal(ran.code, 1);
  assert.ok(ran.stderr.includes(checked.stderr.split("\n\n")[0]), ran.stderr);
});

test("a mistake inside a test fails check and test, and run only warns of it", async (t) => {
  const tests = 'tests:\n  - {name: a, pipeline: audti, payload: {}}\n  - {name: b, payload: "${"}\n';
  const bridge = await newBridge(t, { config: BASE + tests });
  for (const command of ["check", "test"]) {
    const { code, stderr } = await bridge.cli([command, "pipelines"]);
    assert.match(stderr, /error: no pipeline is named "audti"[^]*error: this "\$\{" is never closed/);
    assert.equal(code, 1);
  }
  await bridge.start();
  await until(() => /warning: no pipeline is named "audti"[^]*warning: this "\$\{" is never closed/.test(bridge.output));
});

test("--no-secrets accepts unset variables and absent files in any setting, and still finds mistakes", async (t) => {
  const yaml = `
connections:
  api: {type: http, url: "\${NO_URL}", token: "\${file:/no/such/file}", rate_limit: "\${NO_RATE}"}
  chat: {type: slack, webhook_url: "\${NO_HOOK}"}
  board: {type: bluescape, url: "https://\${NO_HOST}", api: "\${NO_API}", oauth: {client_id: "\${NO_ID}", client_secret: "\${NO_SECRET}"}}
sources:
  hook: {type: webhook, verify: standard, secret: "\${NO_SECRET}"}
pipelines:
  p:
    from: hook
    when: data.workspace == "\${NO_WORKSPACE}" && data.count > \${NO_LIMIT}
    order_by: "{{data.id}}"
    debounce: \${NO_WAIT}
    concurrency: \${NO_COUNT}
    steps: [{type: http, connection: api, method: "\${NO_METHOD}", path: "\${NO_PATH}"}]
`;
  assert.match((await check(t, { "a.yaml": yaml })).stderr, /the variable NO_URL is not set/);
  const { output } = await check(t, { "a.yaml": yaml }, ["--no-secrets"]);
  assert.equal(output, "ok: 3 connections, 1 source, 1 pipeline\n");
  assert.equal((await check(t, { "a.yaml": yaml.replace("path:", "pth:") }, ["--no-secrets"])).code, 1);
});

test("a setting with no value counts as left out", async (t) => {
  const yaml = `
connections:
  chat: {type: slack, webhook_url: "https://hooks.example.com/services/a"}
pipelines:
  p:
    from: repo
    digest:
    steps: [{type: slack.post, connection: chat, channel: null, email: null, text: "{{data}}"}]
`;
  const { output } = await check(t, { "base.yaml": BASE, "more.yaml": yaml });
  assert.equal(output, "ok: 3 connections, 1 source, 2 pipelines\n");
  const { stderr } = await check(t, { "base.yaml": BASE, "more.yaml": yaml.replace("{{data}}", "{{events}}") });
  assert.match(stderr, /"events" cannot be used here/);
});

test("files and documents are merged, and anchors may stand under an x- key", async (t) => {
  const more = `
x-post: &post {type: slack.post, connection: slack, channel: "#a"}
pipelines:
  one: {from: repo, steps: [{<<: *post, text: one}]}
---
Pipelines:
  two: {From: " repo ", Order_By: None, Steps: [{Type: LOG, Message: two}]}
`;
  const { output } = await check(t, { "base.yaml": BASE, "team/more.yml": more });
  assert.equal(output, "ok: 2 connections, 1 source, 3 pipelines\n");
});

test("a file that does not parse draws no errors about the names it may define", async (t) => {
  const user = "pipelines:\n  p: {from: repo, steps: [{type: http, connection: tracker, colour: red}]}";
  const { stderr } = await check(t, { "base.yaml": `${BASE}  [`, "user.yaml": user });
  assert.match(stderr, /unknown setting "colour"/);
  assert.match(stderr, /found 2 errors/);
});

test("a wrong path, an empty folder and an empty file are errors", async (t) => {
  const cwd = tempDir(t, { "none/readme.txt": "", "blank/a.yaml": "# soon" });
  for (const [folder, message] of [["missing", /cannot read missing: no such file/], ["none", /no \*\.yaml/], ["blank", /is defined/]]) {
    const { code, stderr } = await hookspan(["check", folder], { cwd });
    assert.equal(code, 1);
    assert.match(stderr, message);
  }
});

test("a file that is inserted where a template was meant draws a warning, whose remedy works", async (t) => {
  const files = (message, templates) => ({
    "base.yaml": BASE,
    "card.hbs": "Hello {{data.name}}\n",
    "case.yaml": {
      templates,
      pipelines: { p: { from: "repo", steps: [{ type: "log", message }] } },
      tests: [{ name: "greets", pipeline: "p", payload: { name: "Ada" }, expect: { logs: ["Hello Ada"] } }],
    },
  });
  assert.match((await check(t, files("${file:card.hbs}"))).stderr, /warning: .*stays as it is written[^]*under `templates:`/);
  const mended = await hookspan(["test", "."], { cwd: tempDir(t, files("{{> card}}", { card: "${file:card.hbs}" })), check: true });
  assert.doesNotMatch(mended.output, /warning/);
});
