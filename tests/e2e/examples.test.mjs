// Each example in pipelines/, end to end. Only the addresses of its connections are changed.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { parse } from "yaml";
import { hookspan, newBridge, ROOT, startSink, until } from "../harness/index.mjs";
import { startBluescape } from "../standins/bluescape.mjs";
import { startCycle } from "../standins/cycle.mjs";
import { startSlack } from "../standins/slack.mjs";
import { startServer } from "./subscriptions-server.mjs";

const EXAMPLES = path.join(ROOT, "pipelines");
const WORKSPACE_ID = "9D5UnzlRcvk8ujOgCK-J";
const LINK = `https://client.apps.us.bluescape.com/${WORKSPACE_ID}`;
const BOARD_SECRET = "a-long-secret-for-the-listener";
const GITHUB_SECRET = "a-secret-for-github";

async function startExample(t, name, adjust) {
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
  const bridge = await newBridge(t, { config, env: { ...tokens, WORKSPACE_ID, BOARD_SECRET, GITHUB_SECRET } });
  bridge.env.HOOKSPAN_PUBLIC_URL = bridge.url;
  await bridge.start();
  const delivered = (count) => bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, count);
  const said = () => slack.messages.map((message) => [message.name, message.text]);
  return { slack, bluescape, cycle, commands, workspace, bridge, delivered, said };
}

function postIssue(bridge, payload) {
  const body = JSON.stringify(payload);
  const signature = `sha256=${createHmac("sha256", GITHUB_SECRET).update(body).digest("hex")}`;
  return bridge.post("repo", body, { "x-github-event": "issues", "x-github-delivery": payload.action, "x-hub-signature-256": signature });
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
  await postIssue(bridge, { action: "opened", issue });
  await delivered(1);
  const traits = { "https://example.com/github/number": 7, "https://example.com/github/url": issue.html_url };
  assert.deepEqual(workspace.elements.map((shape) => [shape.text, bluescape.traits(shape)]), [[`#7 ${issue.title}`, traits]]);
});

test("team-channels posts one card from two pipelines, each in its team's channel", async (t) => {
  const { bridge, delivered, said } = await startExample(t, "team-channels");
  const issue = { title: "Q&A", html_url: "https://example.com/7", body: "See [this & that](https://example.com/?a=1&b=2), <!channel>" };
  await postIssue(bridge, { action: "opened", repository: { name: "web" }, issue });
  await delivered(1);
  await postIssue(bridge, { action: "closed", repository: { name: "docs" }, issue });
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
