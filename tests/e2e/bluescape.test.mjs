// The Bluescape steps on v2 and v3, against the strict stand-ins.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { startBridge, startSink } from "../harness/index.mjs";
import { startBluescape } from "../standins/bluescape.mjs";
import { startSlack } from "../standins/slack.mjs";

const WORKSPACE = "hf5aTv5fTfGyATSvoklO";
const NOTE = "5b452d36d8456b69b4000001";
const VOCAB = "https://example.com/slack/";
const BOARD = "board/a-long-secret-for-the-listener";

/** The delivery that Bluescape's listener guide shows. */
const CREATE_NOTE = {
  workspace_id: WORKSPACE,
  event: { id: "5b452d36a7b544001319ed04", created_at: "2019-07-23T12:34:00.000Z", type: "CREATE_NOTE" },
  note: {
    ...{ id: NOTE, backgroundColor: "Teal", text: "hi", x: 0, y: 1, width: 560, height: 320, order: 1 },
    ...{ actualHeight: 320, actualWidth: 560, fontWeight: "400", fontSize: "43px", textTransform: "inherit" },
  },
};

const onNote = { connection: "bluescape", workspace: "{{event.workspace}}", element: "{{event.subject}}", element_type: "Note" };
const write = (fields) => ({ type: "bluescape.write_traits", ...onNote, vocab: VOCAB, ...fields });
const report = (json) => ({ type: "http", connection: "sink", json });
const isWrite = ({ method, path, json }) => (path.endsWith("/traits") ? method === "POST" : json?.query.startsWith("mutation"));

async function setUp(t, connection, steps, options) {
  const users = { "a@example.com": "U0A", "c@example.com": "U0C", "d+x@example.com": "U0D" };
  const [bluescape, slack, sink] = [await startBluescape(t, options), await startSlack(t, { users }), await startSink(t)];
  const config = {
    connections: {
      bluescape: { type: "bluescape", url: bluescape.url, token: bluescape.token, ...connection },
      slack: { type: "slack", url: slack.apiUrl, token: slack.token },
      sink: { type: "http", url: sink.url },
    },
    sources: { board: { type: "bluescape.listener", secret: BOARD.split("/")[1] } },
    pipelines: { notes: { from: "board", retry: { delay: "100ms" }, steps } },
  };
  const bridge = await startBridge(t, { config });
  let sent = 0;
  /** Posts the payload as a new event, with `fields` in its note. They are JSON text, so digits stay as written. */
  const send = async (fields = "") => {
    const payload = JSON.stringify({ ...CREATE_NOTE, event: { ...CREATE_NOTE.event, id: `event-${(sent += 1)}` } });
    assert.equal((await bridge.post(BOARD, payload.replace(/}}$/, () => `${fields && ","}${fields}}}`))).status, 200);
  };
  const delivered = (count) => bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, count);
  return { bluescape, slack, sink, bridge, send, delivered, note: bluescape.addElement(WORKSPACE, NOTE, "Note") };
}

for (const api of ["v2", "v3"]) {
  describe(api, () => {
    test("a note is announced in Slack, and its trait holds the message's ts", async (t) => {
      const { bluescape, slack, bridge, note, delivered } = await setUp(t, { api }, [
        { id: "post", type: "slack.post", connection: "slack", channel: "#design", text: "New note: {{data.note.text}}" },
        write({ traits: { ts: "{{steps.post.ts}}" } }),
      ]);
      // The write is made and its answer lost: the retry must neither post nor write again.
      bluescape.fail({ drop: true }, { when: isWrite, applied: true });
      assert.equal((await bridge.post(BOARD, CREATE_NOTE)).status, 200);
      await delivered(1);
      assert.deepEqual(slack.messages.map(({ name, text }) => [name, text]), [["#design", "New note: hi"]]);
      assert.deepEqual(note.history, [{ [`${VOCAB}ts`]: slack.messages[0].ts }]);
      assert.ok(bluescape.requests.every(({ path }) => path.startsWith(`/${api}/`)));
    });

    test("only a change is written, null deletes, and a read gives the latest values", async (t) => {
      const steps = [
        write({ id: "write", traits: { v: "{{data.note.v}}", "urn:example:fixed": true } }),
        { id: "read", type: "bluescape.read_traits", ...onNote, vocab: VOCAB },
        report(["{{steps.write.changed}}", "{{steps.read.traits}}"]),
      ];
      const { sink, note, send } = await setUp(t, { api }, steps, { nestedTraits: true });
      for (const value of ["1.50", "1.50", '{"list":["\\"}"]}', "null", "null"]) await send(`"v":${value}`);
      const fixed = { "urn:example:fixed": true };
      assert.deepEqual((await sink.received(5)).map(({ json }) => json), [
        [true, { v: 1.5, ...fixed }],
        [false, { v: 1.5, ...fixed }],
        [true, { v: { list: ['"}'] }, ...fixed }],
        [true, fixed],
        [false, fixed],
      ]);
      assert.equal(note.history.length, 3);
    });

    test("every member on every page gets a message, though one is not in Slack", async (t) => {
      const steps = [
        { id: "workspace", type: "bluescape.members", connection: "bluescape", workspace: "{{event.workspace}}" },
        { type: "slack.post", connection: "slack", for_each: "steps.workspace.members", email: "{{item.email}}", text: "{{item.first_name}}" },
      ];
      const { bluescape, slack, bridge, send } = await setUp(t, { api }, steps, { pageSize: 2 });
      const people = ["a", "b", "c", "d+x"].map((name) => ({ email: `${name}@example.com`, first_name: name }));
      bluescape.addWorkspace(WORKSPACE, [{}, ...people]);
      slack.fail({ status: 503 }, { when: ({ json }) => json?.channel === "U0C" });
      await send();
      assert.match((await bridge.deadLetters(1))[0].error, /b@example\.com.*users_not_found/);
      assert.deepEqual(slack.messages.map(({ name, text }) => `${name} ${text}`).sort(), ["U0A a", "U0C c", "U0D d+x"]);
    });

    test("an element that is gone, or a key that is no URI, is a dead letter", async (t) => {
      const { bridge, send, note } = await setUp(t, { api }, [write({ traits: "{{data.note.traits}}" })]);
      await send('"traits":{"two words":1}');
      assert.match((await bridge.deadLetters(1))[0].error, /"two words" is neither a URI/);
      note.id = "another";
      await send('"traits":{"a":1}');
      assert.ok((await bridge.deadLetters(2)).some(({ error }) => /not found/i.test(error)));
    });
  });
}

test("the 21st change of one element in a minute is a loop, and failed writes do not count", async (t) => {
  const { bluescape, bridge, send, note } = await setUp(t, { api: "v2" }, [write({ traits: { at: "{{event.id}}" } })]);
  bluescape.fail({ status: 503 }, { when: isWrite, times: 2 });
  for (let count = 0; count < 21; count += 1) await send();
  assert.match((await bridge.deadLetters(1))[0].error, /loop/);
  assert.equal(note.history.length, 20);
});

test("an early v3 instance takes addTraits and a context, and loop_limit moves the limit", async (t) => {
  const step = write({ vocab: undefined, context: "http://schema.org/", traits: { name: "{{event.id}}" }, loop_limit: "1/h" });
  const { bluescape, bridge, send, note } = await setUp(t, { traits_mutation: "addTraits" }, [step], { traitMutations: ["addTraits"] });
  await send();
  await send();
  assert.match((await bridge.deadLetters(1))[0].error, /loop.*1\/h/);
  assert.deepEqual(note.history, [{ "http://schema.org/name": "event-1" }]);
  assert.deepEqual(bluescape.requests.find(isWrite).json.variables.input, { content: { name: "event-1" }, context: "http://schema.org/" });
});

test("an instance that lacks the mutation gets a dead letter that names the setting", async (t) => {
  const { bridge, send } = await setUp(t, {}, [write({ traits: { a: 1 } })], { traitMutations: ["addTraits"] });
  await send();
  assert.match((await bridge.deadLetters(1))[0].error, /traits_mutation: addTraits/);
});
