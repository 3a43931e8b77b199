// What becomes of blocks that Slack would refuse as an event makes them.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { hookspan, tempDir, until } from "../harness/index.mjs";
import { blocksProblem } from "../standins/slack-blocks.mjs";
import { post, postCalls, section, setUp } from "./slack-support.mjs";

const URL = "https://example.com/a";
const plain = (text) => ({ type: "plain_text", text });
const raw = (text) => ({ type: "raw_text", text });
const button = (fields) => ({ type: "button", text: plain("Open"), ...fields });
const actions = (...elements) => ({ type: "actions", elements });
const image = (url = URL) => ({ type: "image", image_url: url, alt_text: "a picture" });
const rich = (...elements) => ({ type: "rich_text", elements: [{ type: "rich_text_section", elements }] });
const option = (value, text = "One") => ({ text: plain(text), value });
const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));

const confirm = { title: plain("Sure?"), text: plain("It is final"), confirm: plain("Do"), deny: plain("Stop"), style: "danger" };
const described = { ...option("a"), description: plain("More") };
const point = { label: "Mon", value: 1 };
const card = { type: "card", title: plain("a"), subtitle: plain("a"), body: plain("a"), hero_image: image(), actions: [button()] };
const task = { task_id: "a", title: "a", status: "complete", output: rich({ type: "text", text: "a" }), sources: [{ type: "url", url: URL, text: "a" }] };

/** Slack takes each of these. Between them they have every type, and every field with a limit. */
const SAMPLES = [
  { ...section("a"), block_id: "a", fields: [plain("a")], accessory: image(), expand: true },
  { type: "header", text: { ...plain("a"), emoji: true }, level: 2 },
  { type: "context", elements: [image(), { type: "mrkdwn", text: "a" }] },
  { ...image(), title: plain("a") },
  { type: "image", slack_file: { id: "F01" }, alt_text: "a" },
  { type: "markdown", text: "a" },
  { type: "file", external_id: "a", source: "remote" },
  {
    type: "video", video_url: URL, thumbnail_url: URL, title_url: URL, provider_icon_url: URL,
    alt_text: "a", title: plain("a"), description: plain("a"), author_name: "a", provider_name: "a",
  },
  actions(button({ action_id: "a", value: "a", url: URL, style: "primary", accessibility_label: "a", confirm })),
  actions({ type: "workflow_button", text: plain("a"), workflow: { trigger: { url: URL } } }),
  actions({ type: "overflow", options: [{ ...described, url: URL }] }),
  actions({ type: "checkboxes", options: [described], initial_options: [described] }),
  actions({ type: "radio_buttons", options: [option("a")], initial_option: option("a") }),
  actions({ type: "static_select", placeholder: plain("a"), options: [described], initial_option: described }),
  actions({ type: "multi_static_select", option_groups: [{ label: plain("a"), options: [option("a")] }], initial_options: [option("a")], max_selected_items: 1 }),
  actions({ type: "external_select", initial_option: option("a"), min_query_length: 1 }),
  actions({ type: "users_select", initial_user: "U01" }, { type: "multi_channels_select", initial_channels: ["C01"] }),
  actions({ type: "datepicker", initial_date: "2030-02-28" }, { type: "timepicker", initial_time: "23:59" }, { type: "datetimepicker", initial_date_time: 1900000000 }),
  { type: "input", label: plain("a"), hint: plain("a"), optional: true, element: { type: "plain_text_input", initial_value: "a", max_length: 10 } },
  {
    type: "context_actions",
    elements: [{ type: "feedback_buttons", positive_button: option("a"), negative_button: option("b") }, { type: "icon_button", icon: "trash", ...option("a") }],
  },
  rich({ type: "link", url: URL, text: "a" }, { type: "emoji", name: "a" }, { type: "date", timestamp: 1, format: "{date}" }, { type: "channel", channel_id: "C01" }),
  { type: "rich_text", elements: [{ type: "rich_text_list", style: "ordered", indent: 1, elements: rich({ type: "text", text: "a" }).elements }] },
  { type: "table", column_settings: [null, { align: "right" }], rows: times(2, () => [raw("a"), { type: "raw_number", value: 1, text: "1" }, rich({ type: "text", text: "a" })]) },
  { type: "data_table", caption: "a", page_size: 5, rows: [[raw("a")], [{ type: "action_cell", element: button() }]] },
  { type: "carousel", elements: [card] },
  { type: "container", title: plain("a"), subtitle: plain("a"), width: "wide", child_blocks: [{ type: "divider", block_id: "a" }] },
  { type: "layout", label: "a", rows: [{ items: [{ block: { type: "divider" } }] }] },
  { type: "plan", title: "a", tasks: [task] },
  { type: "data_visualization", title: "a", chart: { type: "pie", segments: [point] } },
  { type: "data_visualization", title: "a", chart: { type: "bar", series: [{ name: "a", data: [point] }], axis_config: { categories: ["Mon"], x_label: "a" } } },
];

const SPOILERS = [undefined, null, "", " ", -7, 1.5, "not so", { a: 1 }, [], ...[31, 76, 151, 256, 2001, 21000].map((n) => "x".repeat(n)), `${URL}${"x".repeat(3000)}`];

/** Copies of `value`, each with one thing in it spoilt. */
function spoilt(value) {
  if (typeof value !== "object" || value === null) return SPOILERS;
  if (Array.isArray(value)) {
    const many = times(210, (n) => JSON.parse(JSON.stringify(value.at(-1)).replace('"value":"a"', `"value":"${n}"`)));
    return [null, [], "a", [...value, ...value], many, ...value.flatMap((item, index) => spoilt(item).map((other) => value.with(index, other)))];
  }
  const fields = Object.entries(value).filter(([key]) => key !== "type");
  return [null, "a", {}, ...fields.flatMap(([key, field]) => spoilt(field).map((other) => ({ ...value, [key]: other })))];
}

test("no block that Slack refuses is sent, and one that it takes is sent as it is", async (t) => {
  const { slack, send } = await setUp(t, { say: post({ text: "hi", blocks: "{{data.blocks}}" }) });
  for (const sample of SAMPLES) {
    await t.test([sample.type, sample.elements?.[0].type].join(" "), async () => {
      const { blocks } = await send("say", { blocks: [sample] });
      assert.deepEqual(JSON.parse(JSON.stringify(blocks).replaceAll(',"verbatim":true', "")), [sample]);

      const cases = spoilt(sample).filter((block) => block?.type);
      assert.ok(cases.some((block) => blocksProblem(JSON.parse(JSON.stringify([block])))));
      for (let from = 0; from < cases.length; from += 10) {
        await send("say", { blocks: cases.slice(from, from + 10) }).catch((error) => {
          assert.fail(blocksProblem(slack.requests.at(-1).json.blocks) ?? error);
        });
      }
    });
  }
});

test("what is cut, and what is left out", async (t) => {
  const { bridge, send } = await setUp(t, {
    whole: post({ text: "hi", blocks: "{{data}}" }),
    buttons: post({ blocks: [actions(button({ value: "{{data.value}}" }), button({ url: "{{data.url}}" }), button())] }),
  });
  const sent = async (...blocks) => (await send("whole", blocks)).blocks;
  const buttons = async (value, url) => (await send("buttons", { value, url })).blocks[0].elements;

  await t.test("a button goes whole if its value or URL is too long, and the log says so", async () => {
    const [value, url] = ["x".repeat(2000), URL.padEnd(3000, "x")];
    assert.deepEqual(await buttons(value, url), [button({ value }), button({ url }), button()]);
    assert.deepEqual(await buttons(`${value}x`, `${url}x`), [button()]);
    await until(() => /left out.*value has more than 2000 characters/.test(bridge.output));
  });
  await t.test("a button goes if its URL is none, and a space in one is encoded", async () => {
    for (const url of ["n/a", "/a/b", "example.com", "https://", "see: this", "javascript:alert(1)"]) {
      assert.deepEqual(await buttons("", url), [button(), button()], url);
    }
    for (const url of ["mailto:a@example.com", "slack://open"]) assert.equal((await buttons("", url))[1].url, url);
    assert.equal((await buttons("", ` ${URL} b.png\n`))[1].url, `${URL}%20b.png`);
  });
  await t.test("a button never outlives its confirm dialog", async () => {
    assert.equal(await sent(actions(button({ confirm: { ...confirm, text: plain("") } }))), undefined);
  });
  await t.test("a second use of an action_id costs the element, and of a block_id only the id", async () => {
    const block = actions(button({ action_id: "a" }));
    const twice = { ...actions(...block.elements, ...block.elements), block_id: "b" };
    assert.deepEqual(await sent(twice, twice), [{ ...block, block_id: "b" }, block]);
  });
  await t.test("the selected option stays one of the options", async () => {
    const [long, bad] = [option("a", "x".repeat(80)), option("x".repeat(151))];
    const [{ elements: [{ options, initial_options: chosen }] }] = await sent(actions({ type: "checkboxes", options: [bad, long], initial_options: [long, bad] }));
    assert.deepEqual([options, chosen], times(2, () => [option("a", `${"x".repeat(74)}…`)]));
  });
  await t.test("an option loses the fields that Slack does not know", async () => {
    const select = (one) => actions({ type: "static_select", options: [one] });
    assert.deepEqual(await sent(select({ ...option("a"), id: 7, url: URL })), [select(option("a"))]);
  });
  await t.test("a link of rich text keeps its label without its address", async () => {
    assert.deepEqual(await sent(rich({ type: "link", url: "n/a", text: "it" })), [rich({ type: "text", text: "it" })]);
  });
  await t.test("a blank cell keeps its place, and a long one costs no row", async () => {
    const [{ rows }] = await sent({ type: "table", rows: [[raw(""), raw("x".repeat(11000))], [7]] });
    assert.deepEqual(rows, [[raw(" "), raw(`${"x".repeat(9996)}…`)], [raw("7"), raw(" ")]]);
  });
  await t.test("a table's last row says how many more there were", async () => {
    const [{ rows }] = await sent({ type: "table", rows: times(120, () => [raw("a")]) });
    assert.deepEqual(rows.slice(99), [[raw("… and 21 more")]]);
  });
  await t.test("text in place of a text object is plain, and mentions nobody", async () => {
    assert.deepEqual(await sent({ type: "section", text: "<!here>" }), [{ type: "section", text: plain("&lt;!here&gt;") }]);
  });
});

test("a value that starts a URL is kept, and later ones are encoded", async (t) => {
  const urls = {
    "{{data.base}}/search?q={{data.q}}": "https://example.com:8443/app/search?q=R%26D%20%232",
    "{{data.base}}/a:b/{{data.q}}": "https://example.com:8443/app/a:b/R%26D%20%232",
    "{{data.base}}{{data.path}}?next={{data.path}}": "https://example.com:8443/app/a/b?next=%2Fa%2Fb",
    "{{#if data.q}}{{data.base}}{{/if}}#{{data.q}}": "https://example.com:8443/app#R%26D%20%232",
    "{{data.base}}/x{{{data.path}}}": "https://example.com:8443/app/x/a/b",
    "https://example.com/?to={{data.base}}": "https://example.com/?to=https%3A%2F%2Fexample.com%3A8443%2Fapp",
  };
  const { send } = await setUp(t, { say: post({ blocks: Object.keys(urls).flatMap((url) => [actions(button({ url })), image(url)]) }) });
  const { blocks } = await send("say", { base: "https://example.com:8443/app", path: "/a/b", q: "R&D #2" });
  assert.deepEqual(blocks.map((block) => block.image_url ?? block.elements[0].url), Object.values(urls).flatMap((url) => [url, url]));
});

test("markdown reads as written, and pings nobody", async (t) => {
  const markdown = (text) => ({ type: "markdown", text });
  const { send } = await setUp(t, {
    value: post({ blocks: [markdown("{{data.v}}")] }),
    whole: post({ blocks: "{{data.blocks}}" }),
    joined: post({ blocks: [markdown("{{data.a}}{{data.b}} {{data.a}}@{{data.c}} <{{data.b}}")] }),
    author: post({ blocks: [markdown("<!here> <@{{data.v}}>")] }),
  });
  const code = "> quote\n\n```\na && b < c > d\nVec<u8> <!-- a --> <!DOCTYPE html>\n```\n`x & y` [a](https://example.com/?a=1&b=2)";
  const loud = "<!channel> @here `<@U01>` <\\!here> &#64;here\n```\n<!subteam^S01|a> <!everyone>\n```";
  for (const source of ["value", "whole"]) {
    const say = (v) => send(source, { v, blocks: [markdown(v)] });
    assert.equal((await say(code)).blocks[0].text, code);
    const { blocks, pinged } = await say(loud);
    assert.deepEqual([blocks[0].text.replaceAll("\u200b", ""), pinged], [loud, []]);
  }
  assert.deepEqual((await send("joined", { a: "<", b: "!here>", c: "U01>" })).pinged, []);
  assert.deepEqual((await send("author", { v: "U01" })).pinged, ["here", "U01"]);
});

describe("an image that Slack cannot download", { concurrency: true }, () => {
  const [good, bad] = [image(), image("https://example.com/bad")];
  const downloads = (url) => !url.includes("bad");
  const say = post({ blocks: "{{data}}" });

  test("is tried again", async (t) => {
    let tries = 0;
    const { bridge, posted } = await setUp(t, { say }, { downloads: () => (tries += 1) > 2 });
    await bridge.post("say", [good]);
    assert.deepEqual((await posted(1))[0].blocks, [good]);
  });

  test("is then left out wherever it stands, and the others stay", async (t) => {
    const { slack, bridge, posted } = await setUp(t, { say: { ...say, thread_key: "one" } }, { downloads, paced: true });
    const text = { type: "section", text: plain("a") };
    await bridge.post("say", [good, { ...text, accessory: bad }, { type: "context", elements: [bad] }, bad]);
    assert.deepEqual((await posted(1))[0].blocks, [good, text]);
    assert.equal(postCalls(slack).length, 4);
  });

  test("holds up no message for good, in a busy channel and among many such images", async (t) => {
    const { slack, bridge, delivered } = await setUp(t, { say }, { downloads, paced: true });
    const blocks = [{ type: "divider" }, ...times(20, (n) => image(`${bad.image_url}${n}`))];
    await Promise.all(times(3, () => bridge.post("say", blocks)));
    await delivered(3);
    assert.deepEqual([slack.messages.length, postCalls(slack).length], [3, 18]);
  });

  test("is left out after a crash between the tries too", async (t) => {
    const { slack, bridge, delivered } = await setUp(t, { say }, { downloads });
    await bridge.post("say", [good, bad]);
    await until(() => slack.refused.length > 0);
    await bridge.kill();
    await bridge.start();
    await delivered(1);
    assert.deepEqual(slack.messages.map(({ blocks }) => blocks), [[good]]);
  });

  test("is left out of an update", async (t) => {
    const edit = { type: "slack.update", connection: "slack", thread_key: "one", text: "done", blocks: [bad] };
    const { slack, bridge, delivered } = await setUp(t, { say: [post({ thread_key: "one", text: "hi" }), edit] }, { downloads });
    await bridge.post("say", {});
    await delivered(1);
    assert.deepEqual([slack.messages[0].text, slack.messages[0].blocks], ["done", undefined]);
  });

  test("is left out through an incoming webhook, which does not name it", async (t) => {
    const { bridge, posted } = await setUp(t, { say: { ...say, channel: undefined } }, { downloads, webhook: true });
    await bridge.post("say", [{ type: "divider" }, bad]);
    assert.deepEqual((await posted(1))[0].blocks, [{ type: "divider" }]);
  });

  test("makes a dead letter if it was the whole message", async (t) => {
    const { bridge } = await setUp(t, { say }, { downloads });
    await bridge.post("say", [bad]);
    assert.match((await bridge.deadLetters(1))[0].error, /downloading image failed/);
  });

  test("is not blamed for another refusal", async (t) => {
    const { slack, bridge } = await setUp(t, { say });
    await bridge.post("say", [good, { type: "hologram" }]);
    assert.match((await bridge.deadLetters(1))[0].error, /unsupported type: hologram/);
    assert.equal(slack.requests.length, 1);
  });
});

test("check warns of what Slack would refuse for every event, and of nothing that is up to the event", async (t) => {
  async function warnings(blocks) {
    const config = {
      connections: { slack: { type: "slack", token: "xoxb-1" } },
      sources: { in: { type: "webhook", verify: "none" } },
      pipelines: { say: { from: "in", steps: [post({ blocks })] } },
    };
    const { code, stderr } = await hookspan(["check", "."], { cwd: tempDir(t, { "a.yaml": JSON.stringify(config, null, 1) }) });
    assert.equal(code, 0, stderr);
    return [...stderr.matchAll(/^warning: (.*)/gm)].map((match) => match[1]);
  }
  const open = (block) => JSON.parse(JSON.stringify(block), (key, value) => (key !== "type" && typeof value !== "object" ? "{{data.v}}" : value));
  assert.deepEqual(await warnings(SAMPLES.slice(1)), []);
  assert.deepEqual(await warnings([...SAMPLES.map(open), "{{data.v}}", { type: "table", rows: "{{data.v}}" }, { type: "{{data.v}}" }]), []);

  const mistakes = [
    actions(button({ url: "example.com" }), button({ action_id: "a" }), button({ action_id: "a", value: "{{data.v}}" })),
    { type: "image", image_url: "{{data.v}}" },
    { type: "header", text: plain("x".repeat(151)) },
    button(),
    { type: "sectoin" },
  ];
  assert.deepEqual(await warnings(mistakes), [
    '"url" is not a URL',
    '"action_id" is used twice in one block',
    'this has no "alt_text"',
    '"text" has more than 150 characters',
    "this is of the type button, which Slack does not take here",
    '"type" is not a type of block that hookspan knows',
  ]);
});
