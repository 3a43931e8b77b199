// The history behind the console, and `hookspan tail`.

import assert from "node:assert/strict";
import { test } from "node:test";
import { freshNamespace, request, startBridge, startNats, until } from "../harness/index.mjs";

const config = `
sources:
  docs: {type: webhook, verify: none, event: {id: "{{data.id}}", type: "{{data.type}}", subject: "{{data.doc}}"}}
pipelines:
  announce:
    from: docs
    types: [doc.*]
    when: data.public
    steps: [{type: log, message: "{{data.title}}"}]
`;

const post = (bridge, id, fields) => bridge.post("docs", { id, type: "doc.create", doc: "d1", public: true, title: "Plan", ...fields });

/** Posts one event for each outcome, and two that are filtered. */
async function postAll(bridge) {
  await post(bridge, "shown");
  await post(bridge, "private", { public: false });
  await post(bridge, "comment", { type: "comment.create" });
  await post(bridge, "untitled", { title: undefined, doc: "d2\n\u001b[2J" });
}

/** The outcomes by event id, once there are `count` events. */
async function outcomes(bridge, count, query = "") {
  let events;
  await until(async () => (events = (await bridge.admin(`/api/events?${query}`)).json.events).length === count, `${count} events in the history`);
  return Object.fromEntries(events.map(({ event, verdicts }) => [event.id, verdicts[0].outcome]));
}

async function tail(bridge, ...args) {
  const command = bridge.spawnCli(["tail", ...args]);
  await command.logged(/Following/);
  return command;
}

const ALL = { shown: "delivered", private: "filtered", comment: "filtered", untitled: "dead" };

test("the history is searchable and survives a restart", async (t) => {
  const bridge = await startBridge(t, { config });
  await postAll(bridge);
  assert.deepEqual(await outcomes(bridge, 4), ALL);
  await bridge.stop();
  await bridge.start();
  assert.deepEqual(await outcomes(bridge, 4), ALL);
  for (const [search, id] of [["SHOWN", "shown"], ["comment.cr", "comment"], ["d2%0A%1B", "untitled"]]) {
    const { events } = (await bridge.admin(`/api/events?search=${search}`)).json;
    assert.deepEqual(events.map(({ event }) => event.id), [id]);
    const { runs } = (await bridge.admin(`/api/events/${events[0].event.uid}`)).json;
    assert.equal(JSON.parse(runs[0].detail.data.text).id, id);
  }
});

test("the console's routes are behind the guard", async (t) => {
  const bridge = await startBridge(t, { config, adminToken: "open-sesame" });
  for (const route of ["/api/events", "/api/events/1", "/api/tail", "/api/try"]) {
    assert.equal((await request(bridge.adminUrl + route)).status, 401, route);
  }
  assert.match((await bridge.admin("/")).headers["content-security-policy"], /default-src 'none'.*frame-ancestors 'none'/);
});

test("tail gives each outcome with its reason, filters, and outlasts a restart", async (t) => {
  const bridge = await startBridge(t, { config });
  const [all, some] = [await tail(bridge), await tail(bridge, "--json", "--type", "doc.*", "--outcome", "filtered")];
  await postAll(bridge);
  await all.logged(/delivered +announce +docs +doc.create +id=shown +subject=d1/);
  await all.logged(/filtered .*id=private .*when is false: data.public/);
  await all.logged(/filtered .*id=comment .*not in types: \[doc.\*\]/);
  await all.logged(/dead .*id=untitled +subject=d2\\n\\u\{1b\}.*data.title is missing/);

  await bridge.stop();
  await bridge.start();
  await some.logged(/Following[^]*Following/);
  await post(bridge, "later", { public: false });
  await some.logged(/"later"/);
  const records = some.output.split("\n").filter((line) => line.startsWith("{")).map((line) => JSON.parse(line));
  assert.deepEqual(records.map(({ event }) => event.id), ["private", "later"]);
  assert.equal(records[0].reason, "when is false: data.public");
});

test("tail refuses a name that refers to nothing", async (t) => {
  const bridge = await startBridge(t, { config });
  const { code, stderr } = await bridge.cli(["tail", "--pipeline", "anounce"]);
  assert.equal(code, 1);
  assert.match(stderr, /no pipeline is named "anounce"; there are: announce/);
});

test("every replica shows what any of them ran", async (t) => {
  const nats = await startNats(t);
  const bus = { flags: ["--bus", nats.url, "--namespace", freshNamespace()] };
  const replicas = [await startBridge(t, { config, bus }), await startBridge(t, { config, bus })];
  const tails = await Promise.all(replicas.map((replica) => tail(replica)));
  await postAll(replicas[0]);
  for (const replica of replicas) assert.deepEqual(await outcomes(replica, 4), ALL);
  for (const command of tails) {
    await command.logged(/id=shown/);
    assert.equal(command.output.match(/id=shown/g).length, 1);
  }
});
