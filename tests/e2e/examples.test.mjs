// Each example in pipelines/, end to end. Only the addresses of its connections are changed.

import assert from "node:assert/strict";
import { createHmac, randomUUID } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { parse } from "yaml";
import { fakeClock, hookspan, newBridge, ROOT, startAlertmanager, startSink, until } from "../harness/index.mjs";
import { startBluescape } from "../standins/bluescape.mjs";
import { startCycle } from "../standins/cycle.mjs";
import { startSlack } from "../standins/slack.mjs";
import { untilWaiting } from "./rules-support.mjs";
import { startServer } from "./subscriptions-server.mjs";

const EXAMPLES = path.join(ROOT, "pipelines");
const WORKSPACE_ID = "9D5UnzlRcvk8ujOgCK-J";
const LINK = `https://client.apps.us.bluescape.com/${WORKSPACE_ID}`;
const BOARD_SECRET = "a-long-secret-for-the-listener";
const GITHUB_SECRET = "a-secret-for-github";
const ALERTMANAGER_TOKEN = "a-token-for-alertmanager";
const SLACK_SIGNING_SECRET = "a-signing-secret-for-slack";

const hmac = (secret, text) => createHmac("sha256", secret).update(text).digest("hex");

function postAsGithub(bridge, event, payload) {
  const body = JSON.stringify(payload);
  const headers = { "x-github-event": event, "x-github-delivery": randomUUID(), "x-hub-signature-256": `sha256=${hmac(GITHUB_SECRET, body)}` };
  return bridge.post("repo", body, headers);
}

function postAsSlack(bridge, form) {
  const [body, time] = [`${new URLSearchParams(form)}`, Math.floor(Date.now() / 1000)];
  const signature = `v0=${hmac(SLACK_SIGNING_SECRET, `v0:${time}:${body}`)}`;
  return bridge.post("app", body, { "content-type": "application/x-www-form-urlencoded", "x-slack-request-timestamp": `${time}`, "x-slack-signature": signature });
}

async function startExample(t, name, adjust, env) {
  const slack = await startSlack(t, { users: { "a@example.com": "U0A", "b@example.com": "U0B" } });
  const [bluescape, cycle, commands] = [await startBluescape(t), await startCycle(t), await startServer(t, "graphql-ws 4.5.1")];
  const workspace = bluescape.addWorkspace(WORKSPACE_ID);
  const addresses = {
    slack: { url: slack.apiUrl },
    cycle: { url: cycle.graphqlUrl },
    bluescape: { url: bluescape.url, websocket_url: `ws://127.0.0.1:${commands.port}/v3/graphql` },
  };
  const config = parse(readFileSync(path.join(EXAMPLES, name, "pipeline.yaml"), "utf8"));
  for (const connection of Object.values(config.connections)) Object.assign(connection, addresses[connection.type]);
  adjust?.(config);
  const tokens = { SLACK_BOT_TOKEN: slack.token, BLUESCAPE_TOKEN: bluescape.token, CYCLE_TOKEN: cycle.token };
  const bridge = await newBridge(t, { config, env: { ...tokens, WORKSPACE_ID, BOARD_SECRET, GITHUB_SECRET, ...env } });
  bridge.env.HOOKSPAN_PUBLIC_URL = bridge.url;
  await bridge.start();
  const delivered = (count) => bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, count);
  const said = () => slack.messages.map((message) => [message.name, message.text]);
  return { slack, bluescape, cycle, commands, workspace, bridge, delivered, said };
}

test("every example points editors at the schema, and passes its own tests with no secrets", async () => {
  for (const name of readdirSync(EXAMPLES)) {
    const folder = path.join(EXAMPLES, name);
    for (const file of readdirSync(folder)) {
      assert.match(readFileSync(path.join(folder, file), "utf8"), /^# yaml-language-server: \$schema=/, `${name}/${file}`);
    }
    const { output } = await hookspan(["test", folder], { check: true });
    assert.match(output, /[1-9]\d* passed/, name);
    assert.doesNotMatch(output, /warning/, name);
  }
});

test("image-to-slack announces a new image", async (t) => {
  const { commands, delivered, said } = await startExample(t, "image-to-slack");
  await commands.started(1);
  commands.emit({ __typename: "DeleteElementCommand" });
  commands.emit({ __typename: "CreateElementCommand", element: { id: "615e12bd90f5ca11cf8d951f" } });
  await delivered(1);
  assert.deepEqual(said(), [["#design", `New image in <${LINK}|the workspace>`]]);
});

test("document-to-members registers its listener, and writes to each member", async (t) => {
  const { bluescape, workspace, delivered, said } = await startExample(t, "document-to-members");
  workspace.members = [{ email: "a@example.com", first_name: "A" }, { email: "b@example.com" }];
  await until(() => bluescape.listeners.length === 1);
  await bluescape.emit({ workspace_id: WORKSPACE_ID, event: { id: "e1", type: "CREATE_DOCUMENT" }, document: { id: "d1", title: "Plan.pdf" } });
  await delivered(1);
  const news = `Plan.pdf is now in <${LINK}|your workspace>.`;
  assert.deepEqual(said(), [["U0A", `Hello A, ${news}`], ["U0B", `Hello there, ${news}`]]);
});

test("upload-traits waits for complete_success, and writes the traits", async (t) => {
  const { bluescape, commands, delivered } = await startExample(t, "upload-traits");
  const image = bluescape.addElement(WORKSPACE_ID, "615e12bd90f5ca11cf8d951f", "Image");
  await commands.started(1);
  for (const ingestionState of ["transferring", "processing", "complete_success"]) {
    commands.emit({ workspaceId: WORKSPACE_ID, elementId: image.id, elementType: "Image", ingestionState });
  }
  await delivered(1);
  assert.deepEqual(image.history, [{ "https://example.com/review/status": "new", "https://example.com/review/kind": "image" }]);
});

test("cycle-status announces a change with the doc's title", async (t) => {
  const { cycle, bridge, delivered, said } = await startExample(t, "cycle-status");
  cycle.addDoc("doc-1", { title: "Q&A page" });
  const ids = { id: "status-2", previousStatusId: "status-1", docId: "doc-1", doctypeId: "doctype-1", productId: cycle.product.id };
  await bridge.postCycle("roadmap", { type: "status.change", ...ids });
  await delivered(1);
  assert.deepEqual(said(), [["#product", "Feature *Q&amp;A page* is now In progress"]]);
});

test("github-issue-to-shape makes a shape that carries traits", async (t) => {
  const { bluescape, workspace, bridge, delivered } = await startExample(t, "github-issue-to-shape");
  const issue = { number: 7, title: 'A "quoted" } title', html_url: "https://github.com/example/app/issues/7" };
  await postAsGithub(bridge, "issues", { action: "opened", issue });
  await delivered(1);
  const traits = { "https://example.com/github/number": 7, "https://example.com/github/url": issue.html_url };
  assert.deepEqual(workspace.elements.map((shape) => [shape.text, bluescape.traits(shape)]), [[`#7 ${issue.title}`, traits]]);
});

test("alert-to-slack turns a real Alertmanager's alert green in place, and a later firing is a new message", async (t) => {
  const { slack, bridge, delivered } = await startExample(t, "alert-to-slack", undefined, { ALERTMANAGER_TOKEN });
  const { alert } = await startAlertmanager(t, { url: `${bridge.url}/hooks/alerts`, token: ALERTMANAGER_TOKEN });
  const [labels, ago] = [{ alertname: "DiskFull" }, (minutes) => new Date(Date.now() - minutes * 60_000).toISOString()];
  const shown = () => slack.messages.map(({ attachments: [{ color, text }], thread_ts: thread }) => [color, text.trim(), thread]);
  const [red, green] = [["danger", "*DiskFull* is firing.", undefined], ["good", "*DiskFull* is resolved.", undefined]];
  const startsAt = ago(30);
  await alert({ labels, startsAt });
  await delivered(1);
  assert.deepEqual(shown(), [red]);
  await alert({ labels, startsAt, endsAt: ago(20) });
  await delivered(2);
  assert.deepEqual(shown(), [green]);
  await alert({ labels, startsAt: ago(10) });
  await delivered(3);
  assert.deepEqual(shown(), [green, red]);
});

test("slack-command answers with a button, which starts the action and is answered", async (t) => {
  const deployer = await startSink(t, () => ({ status: 201, json: { id: 41 } }));
  const nearby = ({ connections }) => Object.assign(connections.deployer, { url: deployer.url });
  const { slack, bridge, delivered } = await startExample(t, "slack-command", nearby, { SLACK_SIGNING_SECRET, DEPLOY_TOKEN: "a-deploy-token" });
  await postAsSlack(bridge, { command: "/deploy", text: "web", response_url: slack.responseUrl() });
  await delivered(1);
  const actions = slack.responses[0].blocks[1].elements;
  await postAsSlack(bridge, { payload: JSON.stringify({ type: "block_actions", user: { id: "U1" }, actions, response_url: slack.responseUrl() }) });
  await delivered(2);
  assert.deepEqual(deployer.requests.map(({ json }) => json), [{ service: "web", by: "U1" }]);
  assert.deepEqual(slack.responses[1], { text: "Deployment 41 has started.", replace_original: true, pinged: [] });
});

test("pull-requests reminds of the one with no review, and lists the merged at nine in Paris", async (t) => {
  const clock = fakeClock(t);
  clock.shift((Date.parse("2030-07-01T04:30:00Z") - Date.now()) / 1000);
  const { bridge, said } = await startExample(t, "pull-requests", undefined, clock.env);
  const pull = (title, more) => ({ pull_request: { title, html_url: `https://example.com/${title}`, draft: false, ...more } });
  for (const title of ["a", "b", "c"]) await postAsGithub(bridge, "pull_request", { action: "opened", ...pull(title) });
  await postAsGithub(bridge, "pull_request_review", { action: "submitted", ...pull("b") });
  await postAsGithub(bridge, "pull_request", { action: "closed", ...pull("c", { merged: true }) });
  await bridge.stop();
  clock.shift(2.25 * 3600);
  await bridge.start();
  await untilWaiting(bridge, 0, "unreviewed");
  await untilWaiting(bridge, 1, "merged");
  assert.deepEqual(said(), [["#dev", "<https://example.com/a|a> has waited two hours for a review."]]);
  clock.shift(0.25 * 3600);
  assert.deepEqual(await until(() => said()[1]), ["#dev", "Merged:\n• c"]);
});

test("team-channels posts one card from two pipelines, each in its team's channel", async (t) => {
  const { bridge, delivered, said } = await startExample(t, "team-channels");
  const issue = { title: "Q&A", html_url: "https://example.com/7", body: "See [this & that](https://example.com/?a=1&b=2), <!channel>" };
  await postAsGithub(bridge, "issues", { action: "opened", repository: { name: "web" }, issue });
  await delivered(1);
  await postAsGithub(bridge, "issues", { action: "closed", repository: { name: "docs" }, issue });
  await delivered(2);
  const card = "*<https://example.com/7|Q&amp;A>*";
  assert.deepEqual(said(), [
    ["#web", `New: ${card} in web\nSee <https://example.com/?a=1&amp;b=2|this &amp; that>, &lt;!channel&gt;`],
    ["#triage", `Closed: ${card} in docs`],
  ]);
});

test("element-tickets makes one ticket for a note, and updates it after a restart", async (t) => {
  const tracker = await startSink(t, { json: { id: 41 } });
  const local = ({ connections }) => Object.assign(connections.tracker, { url: tracker.url, token: "a-token" });
  const { bridge, delivered } = await startExample(t, "element-tickets", local);
  const send = (type, text) => bridge.post(`board/${BOARD_SECRET}`, { workspace_id: WORKSPACE_ID, event: { id: type, type }, note: { id: "n1", text } });
  await send("CREATE_NOTE", "Ship");
  await delivered(1);
  await bridge.restart();
  await send("UPDATE_NOTE", "Ship it");
  const calls = (await tracker.received(2)).map(({ method, path, json }) => [method, path, json.title]);
  assert.deepEqual(calls, [["POST", "/tickets", "Ship"], ["PATCH", "/tickets/41", "Ship it"]]);
});

test("quickstart-slack needs only the address of an incoming webhook", async (t) => {
  const slack = await startSlack(t);
  const bridge = await newBridge(t, { paths: [path.join(EXAMPLES, "quickstart-slack")], env: { SLACK_WEBHOOK_URL: slack.webhookUrl } });
  await (await bridge.start()).post("hello", { message: "hello" });
  assert.equal((await until(() => slack.messages[0])).text, "Received: hello");
});

test("quiet-channel turns bursts into one thread, and new notes into one list", async (t) => {
  const sooner = ({ pipelines }) => Object.assign(pipelines["note-edits"], { debounce: "2s" });
  const { slack, bridge } = await startExample(t, "quiet-channel", sooner);
  let sent = 0;
  const send = (type, id, text) =>
    bridge.post(`board/${BOARD_SECRET}`, { workspace_id: WORKSPACE_ID, event: { id: `e${(sent += 1)}`, type }, note: { id, text } });
  const saying = (start) => slack.messages.filter(({ text }) => text.startsWith(start));

  // The digest's `max` sends it long before its ten minutes are over.
  for (let count = 1; count <= 20; count += 1) await send("CREATE_NOTE", `n${count}`, `Note ${count}`);
  for (const burst of [["S", "Sh", "Ship"], ["Ship i", "Ship it"]]) {
    for (const text of burst) await send("UPDATE_NOTE", "n1", text);
    await until(() => slack.messages.some(({ text }) => text === `A note now says: ${burst.at(-1)}`));
  }
  const [first, ...replies] = saying("A note now says");
  assert.ok(await bridge.metric("hookspan_deliveries_total", { pipeline: "note-edits", outcome: "merged" }));
  assert.deepEqual(new Set(replies.map(({ thread_ts: ts }) => ts)), new Set([first.ts]));
  const [digest] = await until(() => saying("New notes: 20\n").length === 1 && saying("New notes"));
  assert.equal(digest.text.match(/^• Note \d+$/gm).length, 20);
});

test("poll-and-schedule announces a new ticket, runs its job, and tells of the job's failure", async (t) => {
  const tickets = [{ id: 1, title: "Old" }];
  const tracker = await startSink(t, ({ path }) => (path === "/tickets" ? { json: tickets } : 403));
  const { slack } = await startExample(t, "poll-and-schedule", ({ connections, sources }) => {
    Object.assign(connections.tracker, { url: tracker.url, token: "a-tracker-token" });
    Object.assign(sources.tickets, { every: "200ms" });
    Object.assign(sources.nightly, { cron: "*/3 * * * * *" });
  });
  await tracker.received(2, ({ path }) => path === "/tickets");
  tickets.push({ id: 2, title: "Cannot log in" });
  const said = (channel) => until(() => slack.messages.find(({ name }) => name === channel)?.text, `a message in ${channel}`);
  assert.equal(await said("#support"), "New ticket: Cannot log in");
  assert.match(await said("#ops"), /^archive failed: HTTP 403.*\nTo try again: `hookspan dead replay \w+`$/);
});
