// Colors, attachments, updates in place, slack.respond and slack.call, against the strict Slack stand-in.

import assert from "node:assert/strict";
import { test } from "node:test";
import { startBridge, startRawServer, startSink, until } from "../harness/index.mjs";
import { post, section, setUp } from "./slack-support.mjs";

const LOUD = "<!channel> <@U1> @here";
const LOUD_BLOCKS = [section(LOUD), { type: "rich_text", elements: [{ type: "rich_text_section", elements: [{ type: "broadcast", range: "here" }] }] }];
const LOUD_ATTACHMENTS = [{ pretext: LOUD, title: LOUD, fields: [{ title: LOUD, value: LOUD }], blocks: LOUD_BLOCKS }];

const respond = (fields) => ({ type: "slack.respond", connection: "slack", ...fields });
const call = (method, json, more) => ({ type: "slack.call", connection: "slack", method, json, ...more });
const log = (message) => ({ type: "log", message });

test("a color puts the text or the blocks in an attachment, and a bad color costs only itself", async (t) => {
  const color = "{{data.color}}";
  const { send } = await setUp(t, { text: post({ color, text: "a" }), blocks: post({ color, text: "a", blocks: [section("b")] }) });
  const red = await send("text", { color: "danger" });
  assert.deepEqual([red.text, red.attachments], [undefined, [{ text: "a", fallback: "a", mrkdwn_in: ["text"], color: "danger" }]]);
  const [green] = (await send("blocks", { color: "good" })).attachments;
  assert.deepEqual([green.color, green.fallback, green.blocks[0].text.text], ["#2eb886", "a", "b"]);
  assert.equal((await send("text", { color: "439FE0" })).attachments[0].color, "#439FE0");
  for (const bad of ["", "mauve"]) {
    const plain = await send("text", { color: bad });
    assert.deepEqual([plain.text, plain.attachments], ["a", undefined]);
  }
});

test("attachments are cut and thinned as blocks are, and only the author mentions in them", async (t) => {
  const fields = [{ title: "a", value: "{{data.n}}" }, { title: "b", value: "{{data.n}}" }, { value: "{{data.blank}}" }];
  const own = { text: "<!here> {{data.v}}", title: "t", title_link: "{{data.v}}", footer: "{{data.long}}", fields, blocks: [section("{{data.v}}")] };
  const { send } = await setUp(t, { own: post({ attachments: [own, { text: "{{data.blank}}" }] }), given: post({ attachments: "{{data}}" }) });
  const { attachments, pinged } = await send("own", { v: LOUD, n: 1, blank: "", long: "x".repeat(400) });
  assert.deepEqual(pinged, ["here"]);
  assert.deepEqual([attachments.length, attachments[0].footer.length, attachments[0].title_link], [2, 300, undefined]);
  assert.deepEqual(attachments[0].fields.map(({ value }) => value), ["1", "1"]);
  const many = await send("given", Array(60).fill(LOUD_ATTACHMENTS[0]));
  assert.deepEqual([many.attachments.length, many.pinged], [100, []]);
});

test("a colored message goes without an image that Slack cannot fetch", async (t) => {
  const blocks = [section("kept"), { type: "image", image_url: "https://example.com/gone.png", alt_text: "a" }];
  const { bridge, posted } = await setUp(t, { say: post({ color: "good", blocks }) }, { downloads: () => false });
  await bridge.post("say", {});
  const [{ attachments }] = await posted(1);
  assert.deepEqual(attachments[0].blocks.map(({ type }) => type), ["section"]);
});

test("a post has its own name and icon, only a reply is broadcast, and thread_ts names the thread", async (t) => {
  const say = post({ id: "said", text: "hi", thread_key: "k", reply_broadcast: true, username: "{{data.who}}", icon_url: "{{data.icon}}" });
  const { bridge, send } = await setUp(t, { say: [say, log("{{data.who}} is in {{steps.said.thread_ts}}")], emoji: post({ text: "hi", icon_emoji: "fire" }) });
  const first = await send("say", { who: "R&D", icon: "https://example.com/a.png" });
  const reply = await send("say", { who: "Ops", icon: "none" });
  assert.deepEqual([first.username, first.icon_url, first.reply_broadcast], ["R&D", "https://example.com/a.png", undefined]);
  assert.deepEqual([reply.username, reply.icon_url, reply.reply_broadcast], ["Ops", undefined, true]);
  await until(() => ["R&D", "Ops"].every((who) => bridge.output.includes(`${who} is in ${first.ts}`)));
  assert.equal((await send("emoji", {})).icon_emoji, ":fire:");
});

test("existing: update replaces all that the message showed, through a crash, and posts anew once it is deleted", async (t) => {
  const say = post({ thread_key: "k", existing: "update", username: "Bot", color: "{{data.color}}", text: "{{data.v}}" });
  const { slack, bridge } = await setUp(t, { say });
  const shown = () => slack.messages.map(({ text, attachments = [] }) => [text, ...attachments.map((one) => one.text)].join("").slice(0, 3));
  async function expect(data, expected) {
    await bridge.post("say", data);
    await until(() => `${shown()}` === expected, () => `${expected}, not ${shown()}`);
  }
  await expect({ v: "a", color: "" }, "a");
  await expect({ v: "b", color: "danger" }, "b");
  await bridge.untilMetric("hookspan_backlog", {}, 0);
  await bridge.restart();
  await expect({ v: "c".repeat(5000), color: "" }, "ccc");
  slack.remove(slack.messages[0].ts);
  await expect({ v: "d", color: "" }, "ccc,d");
  await expect({ v: "e", color: "" }, "ccc,e");
  assert.deepEqual(slack.refused, ["message_not_found"]);
});

test("an answer carries nothing of the connection, and its URL stays out of the log and the history", async (t) => {
  const { slack, bridge, config, delivered } = await setUp(t, { say: respond({ text: "{{data.v}}", in_channel: true }), drop: respond({ delete_original: true }) });
  Object.assign(config.connections.slack, { headers: { "x-proxy-key": "for-the-api-only" } });
  bridge.configure(config);
  await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, 1);
  await bridge.post("say", { v: LOUD, response_url: slack.responseUrl() });
  await delivered(1);
  await bridge.post("drop", { response_urls: [{ response_url: slack.responseUrl() }] });
  await delivered(2);
  assert.deepEqual(slack.responses, [
    { text: "&lt;!channel&gt; &lt;@U1&gt; @here", replace_original: false, response_type: "in_channel", pinged: [] },
    { replace_original: false, delete_original: true, pinged: [] },
  ]);
  assert.doesNotMatch(JSON.stringify(slack.requests.map(({ headers }) => headers)), /authorization|x-proxy-key/);

  const url = slack.responseUrl();
  slack.fail({ status: 404, text: `Cannot POST ${url}` });
  await bridge.post("say", { v: "a", response_url: url });
  const [{ error }] = await bridge.deadLetters(1);
  assert.match(error, /Cannot POST/);
  const events = (await bridge.admin("/api/events")).text;
  const { text: history } = await bridge.admin(`/api/events/${/"uid":"(\w+)"/.exec(events)[1]}`);
  assert.match(history, /response_url/);
  assert.doesNotMatch(error + bridge.output + history, /response-secret/);
});

test("a response_url that is elsewhere, missing, spent or refused is a dead letter, and pauses nothing", async (t) => {
  const { slack, bridge, delivered } = await setUp(t, { say: respond({ text: "hi" }) });
  const [other, url] = [await startSink(t), slack.responseUrl()];
  slack.fail({ status: 429 });
  for (let count = 1; count <= 5; count += 1) await bridge.post("say", { response_url: url });
  await delivered(5);
  const refusing = slack.responseUrl();
  slack.fail({ status: 401, text: "invalid_token" }, { when: new URL(refusing).pathname });
  for (const given of [`${other.url}/a`, undefined, url, refusing]) await bridge.post("say", { response_url: given });
  const errors = (await bridge.deadLetters(4)).map(({ error }) => error).join("\n");
  for (const cause of [/neither Slack nor/, /has no response_url/, /used_url: .*five answers/, /401/]) assert.match(errors, cause);
  assert.deepEqual([other.requests, await bridge.metric("hookspan_connection_up")], [[], 1]);
});

test("a dry run shows an answer to Slack's own host, without its path", async (t) => {
  const config = {
    connections: { slack: { type: "slack", url: "http://127.0.0.1:9/api", token: "xoxb-unused" } },
    sources: { say: { type: "webhook", verify: "none" } },
    pipelines: { say: { from: "say", steps: [respond({ text: "hi" })] } },
  };
  const bridge = await startBridge(t, { config, flags: ["--dry-run"] });
  await bridge.post("say", { response_url: "https://hooks.slack.com/commands/T1/1/made-up" });
  await until(() => bridge.output.includes("POST https://hooks.slack.com/[redacted]"));
});

test("slack.call reaches a method that takes only forms, and sorts Slack's errors", async (t) => {
  const react = (more) => call("reactions.add", { channel: "{{steps.said.channel}}", timestamp: "{{steps.said.ts}}", name: "eyes" }, more);
  const steps = [call("users.info", { user: "U01" }, { id: "who" }), post({ id: "said", text: "{{steps.who.user.profile.email}}" })];
  const { slack, bridge } = await setUp(t, { say: [...steps, react(), react({ ok_errors: "already_reacted" }), react({ id: "again" })] }, { users: { "a@example.com": "U01" } });
  slack.fail({ json: { ok: false, error: "internal_error" } });
  await bridge.post("say", {});
  const [letter] = await bridge.deadLetters(1);
  assert.deepEqual([letter.step, letter.error], ["again", "Slack answered already_reacted"]);
  assert.deepEqual(slack.messages.map(({ text, reactions }) => [text, reactions]), [["a@example.com", ["eyes"]]]);
});

test("nothing from an event mentions anyone through slack.call", async (t) => {
  const json = { channel: "#a", text: "<@U9> {{data.v}}", markdown_text: "{{data.v}}", blocks: "{{data.blocks}}", attachments: "{{data.attachments}}" };
  const { slack, bridge, send } = await setUp(t, { say: call("chat.postMessage", json) });
  const data = { v: LOUD, blocks: LOUD_BLOCKS, attachments: [{ text: LOUD, fields: [{ value: LOUD }] }, { blocks: LOUD_BLOCKS }] };
  assert.deepEqual((await send("say", data)).pinged, ["U9"]);
  await bridge.post("say", { ...data, blocks: JSON.stringify(LOUD_BLOCKS) });
  assert.match((await bridge.deadLetters(1))[0].error, /"blocks" is text for this event/);
  assert.equal(slack.messages.length, 1);
});

test("an answer or a call whose 200 breaks off is not sent again", async (t) => {
  const server = await startRawServer(t, (socket) => socket.end("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 100\r\n\r\n{"));
  const config = {
    connections: { slack: { type: "slack", url: `${server.url}/api`, token: "xoxb-unused" } },
    sources: { say: { type: "webhook", verify: "none" } },
    pipelines: { say: { from: "say", steps: [respond({ text: "hi" }), call("reactions.add")] } },
  };
  const bridge = await startBridge(t, { config });
  await bridge.post("say", { response_url: `${server.url}/commands/1` });
  await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 1);
  assert.deepEqual(server.paths, ["/commands/1", "/api/reactions.add"]);
});
