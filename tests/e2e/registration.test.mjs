// `register:` and `hookspan hooks`, against the Bluescape and Cycle stand-ins.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { busNamed, newBridge, startSink, until } from "../harness/index.mjs";
import { startBluescape } from "../standins/bluescape.mjs";
import { startCycle } from "../standins/cycle.mjs";

const SECRET = "listener-url-secret";
const FOREIGN = { workspaceId: "w1", url: "https://other.example/hook/their-secret", eventTypes: ["ALL"] };

/** A bridge with one source, `hook`, that registers itself. `source(changes)` gives that source's settings. */
async function setUp(t, connection, source) {
  const sink = await startSink(t);
  const config = (changes) => ({
    connections: { provider: connection, sink: { type: "http", url: sink.url } },
    sources: { hook: source(changes) },
    pipelines: { echo: { from: "hook", steps: [{ type: "http", connection: "sink", json: "{{event}}" }] } },
  });
  async function start({ publicUrl = (bridge) => bridge.url, ...options } = {}) {
    const bridge = await newBridge(t, { config: config(), ...options });
    bridge.env.HOOKSPAN_PUBLIC_URL = publicUrl(bridge);
    return bridge.start();
  }
  return { sink, config, start };
}

async function withBluescape(t, options) {
  const bluescape = await startBluescape(t, options);
  for (const id of ["w1", "w2"]) bluescape.addElement(id, "n1", "Note");
  const source = ({ secret = SECRET, ...register } = {}) => ({
    type: "bluescape.listener",
    secret,
    register: { connection: "provider", workspace: "w1", events: ["note.create"], check_every: "200ms", ...register },
  });
  return { bluescape, ...(await setUp(t, { type: "bluescape", url: bluescape.url, token: bluescape.token }, source)) };
}

async function withCycle(t) {
  const cycle = await startCycle(t);
  const source = (register) => ({
    type: "cycle.webhook",
    secret: cycle.secret,
    register: { connection: "provider", product: cycle.product.slug, events: ["DOC_CREATED"], check_every: "200ms", ...register },
  });
  return { cycle, ...(await setUp(t, { type: "cycle", url: cycle.graphqlUrl, token: cycle.token }, source)) };
}

/** Waits until the provider has been asked enough times for a whole check to have run. */
async function checkedAgain(provider) {
  const firstPages = () => provider.requests.filter(({ query, text }) => query.offset === "0" || text.includes("getProductBySlug")).length;
  const before = firstPages();
  await until(() => firstPages() >= before + 2, "two more checks");
}

const isUp = (bridge, value) => bridge.untilMetric("hookspan_source_up", { source: "hook" }, value);
const writes = (bluescape) => bluescape.requests.map(({ method }) => method).filter((method) => method !== "GET");
const note = (id) => ({ workspace_id: "w1", event: { id, type: "CREATE_NOTE" }, note: { id: "n1" } });

describe("Bluescape", { concurrency: 3 }, () => {
  test("the listener is created once, found on a later page after a restart, and others are left alone", async (t) => {
    const { bluescape, sink, start } = await withBluescape(t, { pageSize: 2 });
    for (const status of ["ACTIVE", "SUSPENDED", "IN_ACTIVE"]) bluescape.addListener({ ...FOREIGN, status });
    const bridge = await start();
    await isUp(bridge, 1);
    bluescape.addListener({ ...FOREIGN, url: `${bridge.url}/hooks/hook-2/x`, status: "SUSPENDED" });
    const { url, eventTypes } = bluescape.listeners[3];
    assert.deepEqual([url, eventTypes], [`${bridge.url}/hooks/hook/${SECRET}`, ["NOTE_CREATE"]]);
    await bridge.restart();
    await checkedAgain(bluescape);
    assert.deepEqual(writes(bluescape), ["POST"]);
    await bluescape.emit(note("e1"));
    assert.deepEqual((await sink.received(1)).map(({ json }) => json.id), ["e1"]);

    const { stdout } = await bridge.cli(["hooks", "list"], { check: true });
    assert.match(stdout, /hook +listener-4 +ACTIVE +yes +NOTE_CREATE +- +http:\S+\/hooks\/hook\/\[redacted\]/);
    assert.match(stdout, /listener-2 +SUSPENDED +no/);
    assert.doesNotMatch(stdout + bridge.output, /their-secret|listener-url-secret/);
  });

  test("a creation whose answer was lost is not made again, and a twin is deleted", async (t) => {
    const { bluescape, start } = await withBluescape(t);
    bluescape.fail({ drop: true }, { when: ({ method }) => method === "POST", applied: true });
    await isUp(await start(), 1);
    assert.deepEqual(writes(bluescape), ["POST"]);
    const { id, ...fields } = bluescape.listeners[0];
    bluescape.addListener(fields);
    await checkedAgain(bluescape);
    assert.deepEqual(bluescape.listeners.map((listener) => listener.id), [id]);
  });

  test("each change in the file, and a new public URL, is followed with one listener left", async (t) => {
    const { bluescape, config, start } = await withBluescape(t);
    const bridge = await start();
    const only = (expected) =>
      until(() => {
        assert.equal(bluescape.listeners.length, 1);
        for (const [name, value] of Object.entries(expected)) assert.deepEqual(bluescape.listeners[0][name], value);
        return true;
      });
    await only({ id: "listener-1" });
    for (const [changes, expected] of [
      [{ secret: ["a-newer-secret", SECRET] }, { id: "listener-1", url: `${bridge.url}/hooks/hook/a-newer-secret` }],
      [{ events: ["NOTE_ALL", "IMAGE_CREATE"] }, { eventTypes: ["IMAGE_CREATE", "NOTE_ALL"] }],
      [{ target: "n1" }, { id: "listener-2", targetId: "n1", eventTypes: ["NOTE_CREATE"] }],
      [{}, { targetId: undefined }],
      [{ workspace: "w2" }, { workspaceId: "w2" }],
    ]) {
      bridge.configure(config(changes));
      bridge.signal("SIGHUP");
      await only(expected);
    }
    await checkedAgain(bluescape);
    bridge.env.HOOKSPAN_PUBLIC_URL = `http://localhost:${bridge.port}/`;
    await bridge.restart();
    await only({ id: "listener-4", url: `http://localhost:${bridge.port}/hooks/hook/${SECRET}` });
  });

  test("a suspended listener is revived and a deleted one made again, but a paused one is left", async (t) => {
    const { bluescape, config, start } = await withBluescape(t);
    const bridge = await start();
    await isUp(bridge, 1);
    bluescape.listeners[0].status = "SUSPENDED";
    await until(() => bluescape.listeners[0].status === "ACTIVE");
    assert.equal(await bridge.metric("hookspan_source_errors_total", { reason: "gap" }), 1);
    bluescape.listeners.pop();
    await until(() => bluescape.listeners.length === 1);
    bluescape.listeners[0].status = "IN_ACTIVE";
    bridge.configure(config({ events: "IMAGE_ALL" }));
    await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, 1);
    await checkedAgain(bluescape);
    assert.deepEqual(writes(bluescape), ["POST", "PUT", "POST"]);
  });

  test("pause, resume and remove hold, from either replica", async (t) => {
    const { bluescape, start } = await withBluescape(t);
    const bus = await busNamed("nats");
    const first = await start({ bus });
    const second = await start({ bus, publicUrl: () => first.url });
    await until(() => bluescape.listeners.length > 0);
    for (const [bridge, verb, statuses] of [
      [second, "pause", ["IN_ACTIVE"]],
      [first, "resume", ["ACTIVE"]],
      [second, "remove", []],
      [second, "resume", ["ACTIVE"]],
    ]) {
      await bridge.cli(["hooks", verb, "hook"], { check: true });
      if (verb === "remove") await until(() => /its hook was removed/.test(first.output + second.output));
      else await checkedAgain(bluescape);
      assert.deepEqual(bluescape.listeners.map(({ status }) => status), statuses, verb);
    }
    const { code, stderr } = await first.cli(["hooks", "pause", "hok"]);
    assert.equal(code, 1);
    assert.match(stderr, /no source named "hok" has `register`; these have: hook/);
  });

  test("a provider that refuses shows, is asked again, and does not stop ingress", async (t) => {
    const { bluescape, start } = await withBluescape(t);
    const recover = bluescape.fail({ status: 410, text: "Gone" }, { times: Infinity });
    const bridge = await start();
    await bridge.logged(/cannot register: .*410.*graphql\.subscription/);
    await isUp(bridge, 0);
    assert.equal((await bridge.post(`hook/${SECRET}`, note("e1"))).status, 200);
    assert.equal((await bridge.cli(["hooks", "list"])).code, 1);
    recover();
    await isUp(bridge, 1);
  });

  test("a dry run registers nothing, and neither does a bridge that has no public URL", async (t) => {
    const { bluescape, start } = await withBluescape(t);
    const dry = await start({ flags: ["--dry-run"] });
    await dry.logged(/a dry run registers nothing/);
    assert.match((await dry.cli(["hooks", "resume", "hook"])).stderr, /a dry run registers nothing/);
    const unreachable = await start({ publicUrl: () => undefined });
    await unreachable.logged(/`register` needs --public-url/);
    await isUp(unreachable, 0);
    assert.deepEqual(bluescape.requests, []);
  });
});

describe("Cycle", () => {
  test("the webhook is created once and delivers, and what Cycle has no call for is said", async (t) => {
    const { cycle, sink, config, start } = await withCycle(t);
    cycle.webhooks.push({ id: "theirs", url: FOREIGN.url, ressources: ["DOC_CREATED"] });
    const bridge = await start();
    await isUp(bridge, 1);
    assert.deepEqual(await cycle.emit({ type: "doc.create", id: "d1", productId: cycle.product.id }), [200]);
    assert.equal((await sink.received(1))[0].json.subject, "d1");
    await bridge.restart();
    await checkedAgain(cycle);
    const listed = JSON.parse((await bridge.cli(["hooks", "list", "--json"], { check: true })).stdout);
    assert.deepEqual(listed.map(({ id, ours }) => [id, ours]), [["webhook-2", true], ["theirs", false]]);
    for (const verb of ["pause", "resume", "remove"]) {
      const { code, stderr } = await bridge.cli(["hooks", verb, "hook"]);
      assert.deepEqual([code, stderr.includes(`Cycle has no known call to ${verb}`)], [1, true]);
    }

    bridge.configure(config({ events: ["doc.create", "STATUS_CHANGED"] }));
    await bridge.logged(/no known call to change a webhook/);
    await isUp(bridge, 0);
    assert.equal(cycle.webhooks.length, 2);
    cycle.webhooks.pop();
    await isUp(bridge, 1);
    assert.deepEqual(cycle.webhooks[1].ressources, ["DOC_CREATED", "STATUS_CHANGED"]);
  });
});
