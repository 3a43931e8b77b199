// slack.post and slack.update, against the strict Slack stand-in.

import assert from "node:assert/strict";
import { test } from "node:test";
import { forEachBus, startBridge, until } from "../harness/index.mjs";
import { post, postCalls, section, setUp } from "./slack-support.mjs";

test("a refusal inside a 200 is a dead letter that carries the code", async (t) => {
  const { slack, bridge } = await setUp(t, { say: post({ text: "hi" }) }, { channels: ["#general"] });
  await bridge.post("say", {});
  const [letter] = await bridge.deadLetters(1);
  assert.match(letter.error, /channel_not_found/);
  assert.equal(slack.requests.length, 1);
});

test("a passing fault is retried, and a bad token keeps the event", async (t) => {
  const { slack, bridge, delivered } = await setUp(t, { say: post({ text: "hi" }) });
  slack.fail({ json: { ok: false, error: "internal_error" } });
  slack.fail({ json: { ok: false, error: "invalid_auth" } });
  await bridge.post("say", {});
  await delivered(1);
  for (const outcome of ["retry", "credentials", "ok"]) {
    assert.equal(await bridge.metric("hookspan_step_attempts_total", { outcome }), 1, outcome);
  }
  assert.equal(slack.messages.length, 1);
});

test("an incoming webhook's plain ok is a success, and its address stays out of a dead letter", async (t) => {
  const { slack, bridge, delivered } = await setUp(t, { say: post({ channel: undefined, text: "{{data.v}}" }) }, { webhook: true });
  await bridge.post("say", { v: "a & b" });
  await delivered(1);
  assert.deepEqual(slack.requests.map(({ json }) => json.text), ["a &amp; b"]);

  slack.fail({ status: 410, text: "channel_is_archived" });
  await bridge.post("say", { v: "x" });
  const letters = await bridge.deadLetters(1);
  assert.match(letters[0].error, /channel_is_archived/);
  assert.doesNotMatch(JSON.stringify(letters) + bridge.output, /stand-in-webhook-secret/);
});

test("a 429 rests that method for every channel, and then each message goes once", async (t) => {
  const { slack, bridge, delivered } = await setUp(t, { say: post({ channel: "{{data.to}}", text: "hi" }) });
  slack.fail({ status: 429, headers: { "retry-after": "2" }, json: { ok: false, error: "ratelimited" } });
  await bridge.post("say", { to: "#a" });
  await until(() => bridge.metric("hookspan_step_attempts_total", { outcome: "throttled" }));
  await bridge.post("say", { to: "#b" });
  await delivered(2);
  const [refused, ...later] = postCalls(slack);
  for (const { at } of later) assert.ok(at - refused.at >= 1990, `sent after ${at - refused.at} ms`);
  assert.deepEqual(slack.messages.map(({ name }) => name).sort(), ["#a", "#b"]);
});

test("a busy channel keeps Slack's pace and holds up no other", async (t) => {
  const { slack, bridge, posted } = await setUp(t, { say: post({ channel: "{{data.to}}", text: "hi" }) }, { paced: true });
  await Promise.all(Array.from({ length: 30 }, () => bridge.post("say", { to: "#busy" })));
  await bridge.post("say", { to: "#calm" });
  await until(() => slack.messages.some(({ name }) => name === "#calm"));
  assert.ok(slack.messages.length < 30, "the calm channel waited for the busy one");
  await posted(5);
  assert.deepEqual(slack.refused, []);
});

test("the content of a message is made acceptable", async (t) => {
  const { slack, bridge, send } = await setUp(t, {
    section: post({ blocks: [section("{{data.v}}")] }),
    link: post({ text: "<https://example.com/?a=1&b=2|{{data.v}}>", blocks: [section("{{data.pad}}<https://example.com|{{data.v}}>")] }),
    blank: post({ text: "hi", blocks: [section("{{data.v}}"), { type: "header", text: { type: "plain_text", text: "{{data.n}}" } }] }),
  });

  await t.test("3,001 multi-byte characters are cut with a marker, and 3,000 are not", async () => {
    assert.equal((await send("section", { v: "語".repeat(3001) })).blocks[0].text.text, `${"語".repeat(2999)}…`);
    assert.equal((await send("section", { v: "語".repeat(3000) })).blocks[0].text.text, "語".repeat(3000));
  });
  await t.test("the cut is never inside a character, an entity or a link", async () => {
    assert.match((await send("section", { v: "😀".repeat(3001) })).blocks[0].text.text, /^(😀)+…$/u);
    assert.match((await send("section", { v: `a${"&".repeat(3001)}` })).blocks[0].text.text, /^a(&amp;)+…$/);
    assert.match((await send("link", { pad: "a".repeat(2980), v: "a label" })).blocks[0].text.text, /^a{2980}…$/);
  });
  await t.test("only the value in a link is escaped", async () => {
    const { text } = await send("link", { pad: "", v: "Vec<u8> & co" });
    assert.equal(text, "<https://example.com/?a=1&b=2|Vec&lt;u8&gt; &amp; co>");
  });
  await t.test("a blank block is left out, and a number is text", async () => {
    const { blocks } = await send("blank", { v: " ", n: 7 });
    assert.deepEqual(blocks, [{ type: "header", text: { type: "plain_text", text: "7" } }]);
  });
  await t.test("a message with nothing left is a dead letter that says so", async () => {
    await bridge.post("section", { v: null });
    assert.match((await bridge.deadLetters(1))[0].error, /blank/);
    assert.deepEqual(slack.refused, []);
  });
});

test("nothing in an event pings anyone, and the author can", async (t) => {
  const note = "<!channel> @here <@U01> <!subteam^S01|team> @everyone";
  const rich = (...elements) => ({ type: "rich_text", elements: [{ type: "rich_text_section", elements }] });
  const steps = {
    text: post({ text: "{{data.note}} <{{data.name}}|link>" }),
    blocks: post({ blocks: [section("{{data.note}}"), { type: "markdown", text: "{{data.note}}" }] }),
    whole: post({ blocks: "{{data.blocks}}" }),
    leaf: post({ blocks: ["{{data.blocks.[0]}}", { type: "section", text: "{{data.blocks.[0].text}}" }, rich("{{data.mention}}")] }),
    kind: post({ blocks: [{ type: "section", text: { type: "{{data.kind}}", text: "{{data.note}}" } }] }),
    author: post({ channel: "#loud", text: "<!here> {{data.note}}" }),
  };
  const { slack, bridge, posted } = await setUp(t, steps);
  const mention = { type: "broadcast", range: "channel" };
  const blocks = [section(note), { type: "markdown", text: note }, rich(mention, { type: "user", user_id: "U01" })];
  for (const source of Object.keys(steps)) await bridge.post(source, { note, name: "!channel", kind: "mrkdwn", mention, blocks });
  await posted(Object.keys(steps).length);
  assert.deepEqual(slack.messages.flatMap(({ name, pinged }) => pinged.map((who) => [name, who])), [["#loud", "here"]]);
});

test("a later step replies to a message and updates it", async (t) => {
  const { slack, bridge, delivered } = await setUp(t, {
    say: [
      post({ id: "first", text: "working", blocks: [section("working")] }),
      post({ thread_ts: "{{steps.first.ts}}", text: "detail" }),
      { type: "slack.update", connection: "slack", channel: "{{steps.first.channel}}", ts: "{{steps.first.ts}}", text: "{{data.v}}" },
    ],
  });
  await bridge.post("say", { v: `@here ${"x".repeat(5000)}` });
  await delivered(1);
  const [first, reply] = slack.messages;
  assert.equal(reply.thread_ts, first.ts);
  assert.deepEqual([Buffer.byteLength(first.text), first.text.at(-1), first.blocks, first.pinged], [4000, "…", undefined, []]);
});

test("an update fits in 4,000 bytes, whatever its letters", async (t) => {
  const edit = { type: "slack.update", connection: "slack", channel: "{{steps.a.channel}}", ts: "{{steps.a.ts}}", text: "{{data.v}}" };
  const { slack, bridge, delivered } = await setUp(t, { say: [post({ id: "a", text: "hi" }), edit] });
  const texts = ["é", "語", "😀", "&", "👩‍👩‍👧"].map((letter) => letter.repeat(2001));
  for (const v of [...texts, "é".repeat(2000)]) await bridge.post("say", { v });
  await delivered(6);
  for (const { text } of slack.messages) assert.match(text, /^((é+|語+|(😀)+|(&amp;)+|(👩‍👩‍👧)+)…|é{2000})$/u);
  assert.ok(slack.messages.every(({ text }) => Buffer.byteLength(text) > 3980));
});

test("a thread_key has one first message in each channel, also in a race and after a crash", async (t) => {
  const say = post({ channel: "{{data.to}}", thread_key: "{{data.key}}", text: "hi" });
  const edit = { type: "slack.update", connection: "slack", thread_key: "{{data.key}}", channel: '{{default data.to ""}}', text: "done" };
  const { slack, bridge, posted, delivered } = await setUp(t, { say, also: say, edit });
  await Promise.all(Array.from({ length: 10 }, (_, n) => bridge.post(n % 2 ? "say" : "also", { to: "#a", key: "one" })));
  await delivered(10);
  const [parent, ...replies] = slack.messages;
  assert.deepEqual([parent, ...replies].map(({ thread_ts: ts }) => ts), [undefined, ...Array(9).fill(parent.ts)]);

  await bridge.kill();
  await bridge.start();
  const events = [{ to: "a", key: "one" }, { to: "#a", key: "two" }, { to: "#b", key: "one" }];
  const fresh = () => slack.messages.slice(10);
  for (const event of events) await bridge.post("say", event);
  await posted(13);
  await until(() => fresh().filter(({ thread_ts: ts }) => !ts).length === 2 && fresh().some(({ thread_ts: ts }) => ts === parent.ts));

  for (const event of [{ to: "#a", key: "one" }, { key: "one" }, { key: "never" }]) await bridge.post("edit", event);
  const errors = (await bridge.deadLetters(2)).map(({ error }) => error).sort();
  assert.match(errors[0], /no message was posted with the thread_key "never"/);
  assert.match(errors[1], /in 2 channels/);
  await until(() => parent.text === "done");
  assert.equal(slack.messages.filter(({ thread_ts: ts }) => !ts).length, 3);
});

test("a thread whose first message is gone begins anew", async (t) => {
  const { slack, bridge, delivered } = await setUp(t, { say: post({ thread_key: "one", text: "hi" }) });
  slack.fail({ json: { ok: false, error: "thread_not_found" } }, { when: ({ json }) => json.thread_ts });
  for (const count of [1, 2, 3]) {
    await bridge.post("say", {});
    await delivered(count);
  }
  assert.deepEqual(slack.messages.map(({ thread_ts: ts }) => ts), [undefined, undefined, slack.messages[1].ts]);
});

test("the post that finds its thread's first message deleted begins the new thread, once and for good", async (t) => {
  const edit = { type: "slack.update", connection: "slack", thread_key: "one", text: "done" };
  const { slack, bridge, delivered, send } = await setUp(t, { say: post({ thread_key: "one", text: "hi" }), edit });
  slack.remove((await send("say", {})).ts);
  const next = await send("say", {});
  await delivered(2);
  await bridge.stop();
  await bridge.start();
  await send("say", {});
  assert.deepEqual(slack.messages.map(({ thread_ts: ts }) => ts), [undefined, undefined, next.ts]);
  await bridge.post("edit", {});
  await until(() => next.text === "done");
});

test("posts that find a thread deleted at the same time are each sent once, and agree on the new one", async (t) => {
  const { slack, bridge, delivered, send } = await setUp(t, { say: post({ thread_key: "one", text: "hi" }) });
  slack.remove((await send("say", {})).ts);
  await Promise.all(Array.from({ length: 5 }, () => bridge.post("say", {})));
  await delivered(6);
  await send("say", {});
  await send("say", {});
  assert.equal(slack.messages.length, 8);
  assert.equal(new Set(slack.messages.map(({ thread_ts: ts }) => ts).filter(Boolean)).size, 1);
});

forEachBus(
  (test) => {
    test("first messages on two replicas make one thread for each key", async (t, bus) => {
      const { bridge, config, posted } = await setUp(t, { say: post({ thread_key: "{{data.key}}", text: "{{data.key}}" }) }, { bus });
      const replicas = [bridge, await startBridge(t, { config, bus })];
      for (let key = 0; key < 10; key += 1) await Promise.all([...replicas, ...replicas].map((replica) => replica.post("say", { key })));
      const messages = await posted(40);
      for (const message of messages) {
        const first = messages.find(({ text }) => text === message.text);
        assert.equal(message.thread_ts, message === first ? undefined : first.ts);
      }
    });
  },
  { replicas: true, buses: ["nats"] },
);
