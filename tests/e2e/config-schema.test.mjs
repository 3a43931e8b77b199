// The schema, the reference made from it, and `init`. UPDATE=1 writes the generated files afresh.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";

import Ajv from "ajv";
import YAML from "yaml";

import { ROOT, hookspan, tempDir } from "../harness/index.mjs";
import { description, reference } from "./config-reference.mjs";

const { stdout: text } = await hookspan(["schema"], { check: true });
const schema = JSON.parse(text);
const isValid = new Ajv({ strictTypes: false }).compile(schema);
const read = (...parts) => fs.readFileSync(path.resolve(ROOT, ...parts), "utf8");

for (const [file, generated] of [["docs/hookspan.schema.json", text], ["docs/reference.md", reference(schema)]]) {
  test(`${file} matches the config types`, () => {
    if (process.env.UPDATE) fs.writeFileSync(path.join(ROOT, file), generated);
    assert.ok(read(file) === generated, `${file} is out of date: run \`UPDATE=1 tests/run e2e config\``);
  });
}

test("every setting is described", () => {
  for (const [name, definition] of Object.entries(schema.definitions)) {
    for (const [key, setting] of Object.entries(definition.properties ?? {})) {
      assert.ok(setting === true || setting.const || description(setting, schema.definitions), `${name}: ${key} has no doc comment`);
    }
  }
});

test("every example points editors at the schema, and meets it", () => {
  const files = fs.readdirSync(path.join(ROOT, "pipelines"), { recursive: true }).filter((name) => /\.ya?ml$/.test(name));
  assert.ok(files.length > 0);
  for (const file of files) {
    const yaml = read("pipelines", file);
    const pointer = /^# yaml-language-server: \$schema=(.+)/.exec(yaml)?.[1] ?? "";
    assert.equal(path.join("pipelines", file, "..", pointer), "docs/hookspan.schema.json", file);
    assert.ok(isValid(YAML.parse(yaml, { merge: true })), `${file}: ${JSON.stringify(isValid.errors)}`);
  }
});

test("the schema knows the settings of each type, and allows a variable for a number", () => {
  const file = (step, more) => ({ pipelines: { p: { from: "s", steps: [step], ...more } } });
  const log = { type: "log", message: "hi", id: "a", when: "true" };
  assert.ok(isValid(file(log, { concurrency: "${MOST}", debounce: "5s" })));
  for (const wrong of [
    file({ ...log, channel: "a" }),
    file({ type: "log" }),
    file({ type: "slack.pots" }),
    file(log, { concurrency: "many" }),
    { pipeline: {} },
  ]) {
    assert.ok(!isValid(wrong), JSON.stringify(wrong));
  }
});

test("init writes the quickstart and the schema, and its test passes", async (t) => {
  const cwd = tempDir(t);
  await hookspan(["init", "new/bridge"], { cwd, check: true });
  const quickstart = read("pipelines/quickstart/pipeline.yaml").replace("=../../docs/", "=");
  assert.equal(read(cwd, "new/bridge/pipeline.yaml"), quickstart);
  assert.equal(read(cwd, "new/bridge/hookspan.schema.json"), text);
  const { output } = await hookspan(["test", "new/bridge"], { cwd, check: true });
  assert.equal(output, "ok    the message is logged\n\n1 test: 1 passed, 0 failed\n");
});

test("init never overwrites a pipeline", async (t) => {
  const cwd = tempDir(t, { "pipeline.yaml": "mine" });
  const { code, stderr } = await hookspan(["init", "."], { cwd });
  assert.equal(code, 1);
  assert.match(stderr, /already exists/);
  assert.equal(read(cwd, "pipeline.yaml"), "mine");
});

test("the quickstart's commented lines are a working step to Slack", async (t) => {
  const uncommented = read("pipelines/quickstart/pipeline.yaml").replace(/^( *)# (- | {2}|(?=connections:))/gm, "$1$2");
  const expectation = "      requests: [{connection: slack, json: {text: 'Received: hello'}}]\n";
  const cwd = tempDir(t, { "pipeline.yaml": uncommented + expectation });
  const { code, output } = await hookspan(["test", "."], { cwd });
  assert.equal(code, 0, output);
});
