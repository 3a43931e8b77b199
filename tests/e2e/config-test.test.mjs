// `hookspan test`: it must pass what is right, and above all fail what is wrong.

import assert from "node:assert/strict";
import { test } from "node:test";

import { hookspan, startSink, tempDir } from "../harness/index.mjs";

const CONFIG = `
connections:
  api: {type: http, url: "\${API_URL}", token: "\${API_TOKEN}"}
sources:
  repo: {type: webhook, verify: github, secret: "\${REPO_SECRET}"}
  notes: {type: webhook, verify: none, event: {subject: "{{data.id}}"}}
pipelines:
  file:
    from: repo
    types: issues.opened
    steps:
      - {id: made, type: http, connection: api, path: /tickets, query: {team: "\${TEAM}"}, json: {title: "{{data.title}}", tags: [a, b]}}
      - {type: log, message: "made {{steps.made.body.id}}"}
  quiet:
    from: notes
    debounce: 5s
    steps: [{type: log, message: "{{data.text}}"}]
`;

const FILED = {
  name: "an issue is filed",
  pipeline: "file",
  headers: { "X-GitHub-Event": "issues" },
  payload: { action: "opened", title: "Crash" },
  replies: [{ path: "/tickets", json: { id: 7 } }],
};

const runTests = (t, tests, { env, files } = {}) =>
  hookspan(["test", "."], { cwd: tempDir(t, { "main.yaml": CONFIG, "tests.yaml": { tests }, ...files }), env });

test("tests run with no variable set, and each outcome can be expected", async (t) => {
  const request = { connection: "api", method: "post", path: "/tickets", query: { team: "${TEAM}" }, json: { title: "Crash" } };
  const { code, output } = await runTests(
    t,
    [
      { ...FILED, expect: { requests: [request], logs: ["made 7"] } },
      { ...FILED, payload: undefined, payload_file: "issue.json" },
      { ...FILED, payload: { action: "closed" }, replies: [], expect: { outcome: "filtered", requests: [] } },
      { ...FILED, replies: [{ status: 503 }], expect: { outcome: "retry" } },
      { ...FILED, replies: [{ status: 422, body: "no such team" }], expect: { outcome: "dead", error: "no such team" } },
      {
        name: "a burst",
        source: "notes",
        payloads: [{ id: 1, text: "a" }, { id: 1, text: "b" }, { id: 2, text: "c" }],
        expect: { outcome: ["merged", "delivered", "delivered"], logs: ["b", "c"] },
      },
    ],
    { files: { "issue.json": FILED.payload } },
  );
  assert.match(output, /6 tests: 6 passed, 0 failed/);
  assert.equal(code, 0);
});

test("nothing reaches the network, even when the address is set", async (t) => {
  const sink = await startSink(t);
  assert.equal((await runTests(t, [FILED], { env: { API_URL: sink.url } })).code, 0);
  assert.equal(sink.requests.length, 0);
});

test("a failure shows a diff of the parts that the test mentions", async (t) => {
  const { code, stdout } = await runTests(t, [{ ...FILED, expect: { requests: [{ json: { title: "Bug" } }] } }]);
  assert.equal(code, 1);
  assert.match(stdout, /^FAIL {2}an issue is filed\n {2}┌ \.\/tests\.yaml:4:15\n/);
  assert.match(stdout, /│ - +"title": "Bug"\n {2}│ \+ +"title": "Crash"\n/);
  assert.doesNotMatch(stdout, /tags/);
});

for (const [wrong, change, message] of [
  ["a request too many", { expect: { requests: [] } }, /\+ +"path": "\/tickets"/],
  ["a request too few", { expect: { requests: [{}, { path: "/more" }] } }, /- +"path": "\/more"/],
  ["a shorter list", { expect: { requests: [{ json: { tags: ["a"] } }] } }, /\+ +"b"/],
  ["a key that is not sent", { expect: { requests: [{ json: { owner: null } }] } }, /- +"owner": null/],
  ["another log line", { expect: { logs: ["made 8"] } }, /\+ +"made 7"/],
  ["a dead letter", { payload: { action: "opened", titel: "x" }, replies: [] }, /actual: +dead at made: .*data\.title/],
  ["a filtered event", { payload: { action: "closed" }, replies: [] }, /expected: delivered\n.*actual: +filtered/],
  ["another error", { replies: [{ status: 404 }], expect: { outcome: "dead", error: "quota" } }, /holds "quota"/],
  ["an unused reply", { replies: [...FILED.replies, { path: "/other" }] }, /no request took the reply at/],
  ["a payload that the source refuses", { payload: "{broken" }, /the source refused the payload/],
  ["a source that the pipeline does not read", { source: "notes" }, /does not read the source/],
]) {
  test(`${wrong} fails the test`, async (t) => {
    const { code, stdout } = await runTests(t, [{ ...FILED, ...change }]);
    assert.match(stdout, message);
    assert.equal(code, 1);
  });
}

test("having no tests is no success", async (t) => {
  const { code, stderr } = await runTests(t, []);
  assert.equal(code, 1);
  assert.match(stderr, /no tests/);
});

test("a digest runs for each `max` events of a burst", async (t) => {
  const steps = [{ type: "log", message: "{{len events}}" }];
  const files = { "more.yaml": { pipelines: { few: { from: "notes", digest: { every: "1m", max: 2 }, steps } } } };
  const payloads = [1, 2, 3, 4, 5].map((id) => ({ id }));
  const { code, output } = await runTests(t, [{ name: "five", pipeline: "few", payloads, expect: { logs: ["2", "2", "1"] } }], { files });
  assert.equal(code, 0, output);
});

test("a test may have a query, and a url needs no address to be set", async (t) => {
  const main = `
connections:
  api: {type: http, url: "\${API_URL}"}
sources:
  in: {type: webhook, verify: none, event: {subject: "{{query.team}}"}}
pipelines:
  call: {from: in, steps: [{type: http, connection: api, url: "{{data.url}}/{{event.subject}}"}]}
`;
  const only = { name: "both", query: { team: "R&D" }, payload: { url: "https://api.example.com/a" }, expect: { requests: [{ path: "/a/R%26D" }] } };
  const { code, output } = await runTests(t, [only], { files: { "main.yaml": main } });
  assert.equal(code, 0, output);
});
