// NATS as it is hosted: with limits on the account and the server, nkeys, TLS first, and JetStream behind a leaf node.

import assert from "node:assert/strict";
import path from "node:path";
import { describe, test } from "node:test";
import { makeCertificates, newBridge, sharedPostgres, startNats, startNatsLeaf, tempDir, until } from "../harness/index.mjs";
import { newKey, newOperator } from "./broker/nkeys.mjs";
import { prepare } from "./broker/support.mjs";
import { byKey, call, configOf, numbers, pipeline, range } from "./delivery/support.mjs";

const VERSIONS = ["old", "current"];
const PIPELINES = { ordered: pipeline({ steps: [call("ordered")] }), shared: pipeline({ order_by: "none", steps: [call("shared")] }) };
/** More than the smallest limit below, so that the events of one key could use all of it. */
const EACH = 12;

/** The options of a server whose clients all belong to one account. */
const account = (settings, user = "") => ({ config: `accounts { team { ${settings}, users: [{ user: ops, password: ops, ${user} }] } }\nno_auth_user: ops` });
const accountLimits = (limits) => account(`jetstream { ${limits} }`);
const serverLimits = (limits) => ({ jetstream: `limits { ${limits} }` });

const prepareBoth = (t, url, flags) => prepare(t, url, { flags, pipelines: PIPELINES, event: { id: "{{data.key}}-{{data.n}}" } });
const credentialsFile = (t, content) => ["--bus-credentials", path.join(tempDir(t, { login: content }), "login")];
const stateInPostgres = async () => ["--state", (await sharedPostgres()).url];
const restartOf = ({ bridge }) => () => bridge.stop().then(() => bridge.start());
const acceptedBy = (sink, name) => byKey(sink.accepted.filter((request) => request.path === `/${name}`));

/** Starts the bridge. One key fails while others pass it, and waits in the state store through `meanwhile`. Then all must arrive. */
async function delivers({ bridge, sink, send }, meanwhile) {
  const sendAll = async (key) => {
    for (const n of range(EACH)) await send(n, { key });
  };
  const arrived = (key) => {
    const counts = () => Object.keys(PIPELINES).map((name) => new Set(acceptedBy(sink, name)[key]).size);
    return until(() => counts().every((count) => count === EACH), () => `${EACH} events of ${key} in each pipeline, not ${counts()}`);
  };

  await bridge.start();
  sink.reply = ({ json }) => (json.key === "failing" ? 500 : 200);
  await sendAll("failing");
  await Promise.all(["a", "b"].map(sendAll));
  await Promise.all(["a", "b"].map(arrived));
  await until(async () => (await bridge.admin("/api/waiting")).json.total === 2 * EACH, "the events of the failing key to wait");
  await meanwhile?.();
  sink.reply = 200;
  await arrived("failing");
  await bridge.untilMetric("hookspan_backlog", {}, 0);

  assert.deepEqual(acceptedBy(sink, "ordered"), { failing: range(EACH), a: range(EACH), b: range(EACH) });
  assert.equal(Object.values(acceptedBy(sink, "shared")).flat().length, 3 * EACH);
}

/** Starts the bridge, which must end before it is ready, and gives its last words. */
async function refusal(bridge) {
  bridge.spawn();
  await until(async () => bridge.exit ?? (await bridge.admin("/readyz")).status === 200, `${bridge.name} to refuse to start`);
  assert.ok(bridge.exit?.code > 0, `it has not refused to start:\n${bridge.output}`);
  // The message for an unknown flag names that flag too.
  assert.doesNotMatch(bridge.output, /unexpected argument/);
  assert.match(bridge.stderr, /^error: /m);
  return bridge.stderr.slice(bridge.stderr.search(/^error: /m));
}

const FITTED = {
  "an account's max_ack_pending of 10000": accountLimits("max_ack_pending: 10000"),
  "an account's max_ack_pending of 10": accountLimits("max_ack_pending: 10"),
  "a server's max_ack_pending of 500": serverLimits("max_ack_pending: 500"),
  "the lower of a server's and an account's max_ack_pending": { ...serverLimits("max_ack_pending: 50"), ...accountLimits("max_ack_pending: 1000") },
  "a max_request_batch of 100": serverLimits("max_request_batch: 100"),
  "a max_request_batch of 1": serverLimits("max_request_batch: 1"),
  "an account with no memory storage": accountLimits("max_mem: 0, max_file: 1GB"),
  "just enough max_subscriptions": { config: "max_subscriptions: 3" },
  "an account with just enough streams and consumers": accountLimits("max_streams: 3, max_consumers: 2"),
};

/** These decide how streams are made, so they bear on a start that finds them there as well. */
const FITTED_AGAIN = {
  max_bytes_required: accountLimits("max_bytes_required: true"),
  "max_bytes_required with a max_file of 1 GB": accountLimits("max_bytes_required: true, max_file: 1GB"),
  "max_bytes_required with a max_file of 100 MB": accountLimits("max_bytes_required: true, max_file: 100MB"),
  "max_bytes_required with a disk_max_stream_bytes of 32 MB": accountLimits("max_bytes_required: true, disk_max_stream_bytes: 32MB"),
  "a disk_max_stream_bytes of 32 MB": accountLimits("disk_max_stream_bytes: 32MB"),
  "max_bytes_required on a server of 100 MB": { jetstream: "max_file_store: 100MB", ...accountLimits("max_bytes_required: true") },
};

const denied = (action, subject) => [account("jetstream: enabled", `permissions { ${action} { deny: "${subject}" } }`), /permission/i];

const REFUSED = {
  "an account with too few streams": [accountLimits("max_streams: 2"), /max_streams/],
  "an account with fewer consumers than there are pipelines": [accountLimits("max_consumers: 1"), /max_consumers/],
  "a server with too few subscriptions": [{ config: "max_subscriptions: 2" }, /max_subscriptions/],
  "an account with too few subscriptions": [account("jetstream: enabled, limits { max_subscriptions: 2 }"), /max_subscriptions/],
  "an account without JetStream": [account("jetstream: disabled"), /JetStream.*account|account.*JetStream/i],
  "an account with no file storage": [accountLimits("max_mem: 64MB, max_file: 0"), /max_file|file storage/],
  "a user who may not use the JetStream API": denied("publish", "$JS.API.>"),
  "a user who may not manage consumers": denied("publish", "$JS.API.CONSUMER.>"),
  "a user who may not make consumers": denied("publish", "$JS.API.CONSUMER.DURABLE.CREATE.>"),
  "a user who may not look at consumers": denied("publish", "$JS.API.CONSUMER.INFO.>"),
  "a user who may not delete consumers": denied("publish", "$JS.API.CONSUMER.DELETE.>"),
  "a user who may not ask for messages": denied("publish", "$JS.API.CONSUMER.MSG.NEXT.>"),
  "a user who may not ack": denied("publish", "$JS.ACK.>"),
  "a user who may not write to the buckets": denied("publish", "$KV.>"),
  "a user who may not store events": denied("publish", "*.pipelines.>"),
  "a user who may not take deliveries": denied("subscribe", "*.readers.>"),
};

function limits(version) {
  const startWith = async (t, options, flags) => prepareBoth(t, (await startNats(t, { version, ...options })).url, flags);

  for (const [name, options] of Object.entries(FITTED)) {
    test(`it delivers within ${name}`, async (t) => delivers(await startWith(t, options)));
  }

  for (const [name, options] of Object.entries(FITTED_AGAIN)) {
    test(`it delivers within ${name}, also after a restart`, async (t) => {
      const rig = await startWith(t, options);
      await delivers(rig, restartOf(rig));
    });
  }

  test("replicas that start together agree on the size of each stream", async (t) => {
    const { url } = await startNats(t, { version, ...accountLimits("max_bytes_required: true, max_file: 100MB") });
    const rig = await prepareBoth(t, url);
    const flags = ["--bus", url, "--namespace", rig.namespace];
    const other = (await newBridge(t, { config: configOf(rig.sink, PIPELINES), flags })).spawn();
    await delivers(rig, () => other.ready());
  });

  test("streams that max_bytes_required keeps small fill up to a 503, and then all is delivered", async (t) => {
    const { url } = await startNats(t, { version, ...accountLimits("max_bytes_required: true, disk_max_stream_bytes: 8MB") });
    // Quick retries of large events would take all of a core.
    const p = pipeline({ retry: { delay: "1s", max_delay: "1s" }, steps: [call("a", { json: { n: "{{data.n}}" } })] });
    const { bridge, sink } = await prepare(t, url, { pipelines: { p } });
    await bridge.start();
    sink.reply = 500;
    let accepted = 0;
    let reply;
    while ((reply = await bridge.post("in", { key: "k", n: accepted, padding: "x".repeat(400_000) })).status === 200) assert.ok(++accepted < 100);
    assert.equal(reply.status, 503);
    assert.ok(accepted >= 5, `only ${accepted} events were accepted`);

    sink.reply = 200;
    await until(() => sink.accepted.length >= accepted, () => `${accepted} events, not ${sink.accepted.length}`);
    assert.deepEqual(numbers(sink.accepted).slice(0, accepted), range(accepted));
    await until(async () => (await bridge.post("in", { key: "later", n: 0 })).status === 200, "an event to be accepted");
  });

  test("a user needs only the documented subjects", async (t) => {
    const subjects = JSON.stringify(["team.>", "$JS.API.>", "$JS.ACK.>", "_INBOX.>", "$KV.team_state.>", "$KV.team_signals.>"]);
    const { url } = await startNats(t, { version, ...account("jetstream: enabled", `permissions { publish: ${subjects}, subscribe: ${subjects} }`) });
    const rig = await prepare(t, url, { namespace: "team", pipelines: PIPELINES });
    await delivers(rig);
    assert.doesNotMatch(rig.bridge.output, /permission/i);
  });

  test("with state in PostgreSQL, one stream is enough", async (t) => {
    await delivers(await startWith(t, accountLimits("max_streams: 1, max_bytes_required: true, max_file: 100MB"), await stateInPostgres()));
  });

  test("it delivers within the limits of an account's tier, as an operator issues them", async (t) => {
    const tier = { disk_storage: 256 << 20, disk_max_stream_bytes: 128 << 20, max_bytes_required: true, streams: 10, consumer: 10, max_ack_pending: 1000 };
    const { config, credentials } = newOperator({ payload: 512 << 10, conn: 10, subs: 50, tiered_limits: { R1: tier, R3: tier } });
    const rig = await startWith(t, { config }, credentialsFile(t, credentials));
    await delivers(rig, restartOf(rig));
  });

  test("a shorter duplicate_window is used with a warning, and a repeat within it is dropped", async (t) => {
    const rig = await startWith(t, serverLimits('duplicate_window: "600s"'));
    await delivers(rig, async () => assert.equal((await rig.bridge.post("in", { key: "a", n: 0 })).json.status, "duplicate"));
    assert.match(rig.bridge.output, /WARN.*duplicate/);
  });

  const payloads = { "a server": { config: "max_payload: 16KB" }, "an account": account("jetstream: enabled, limits { max_payload: 16KB }") };
  for (const [whose, options] of Object.entries(payloads)) {
    test(`the largest event within the max_payload of ${whose} can wait and be a dead letter, and a larger one gets 413`, async (t) => {
      const { bridge, sink } = await startWith(t, options);
      await bridge.start();
      sink.reply = 500;
      // Its record in the state store is larger than the event, and so than the limit.
      const post = (n, size) => bridge.post("in", { key: "k", n, padding: "x".repeat(size) });
      let size = 17 << 10;
      let reply;
      while ((reply = await post(0, size)).status === 413) {
        assert.match(reply.text, /max_payload/);
        size -= 32;
      }
      assert.equal(reply.status, 200, reply.text);
      assert.ok(size > 14 << 10 && size < 16 << 10, `${size} bytes were accepted`);
      assert.equal((await post(1, size)).status, 200);
      await sink.received(3, (request) => request.path === "/ordered");

      sink.reply = ({ json }) => (json.n === 0 ? 400 : 200);
      await bridge.deadLetters(2);
      await bridge.untilMetric("hookspan_backlog", {}, 0);
      sink.reply = 200;
      await bridge.cli(["dead", "replay", "--all"], { check: true });
      await until(() => sink.accepted.length === 4, "the dead letters to run");
      assert.deepEqual(sink.accepted.map(({ json }) => [json.n, json.padding.length]), [1, 1, 0, 0].map((n) => [n, size]));
    });
  }

  for (const [name, [options, remedy]] of Object.entries(REFUSED)) {
    test(`${name} is refused at start-up, by name`, async (t) => {
      assert.match(await refusal((await startWith(t, options)).bridge), remedy);
    });
  }
}

function domains(version) {
  const streamsOn = async (server) => {
    const { account_details: accounts = [] } = await server.monitor("/jsz?streams=1");
    return accounts.flatMap((details) => details.stream_detail ?? []).map(({ name }) => name).sort();
  };
  const streamsOf = ({ namespace }) => [`KV_${namespace}_signals`, `KV_${namespace}_state`, `${namespace}_events`];

  test("--bus-domain reaches a hub through a leaf that has no JetStream", async (t) => {
    const { hub, leaf } = await startNatsLeaf(t, { version });
    const rig = await prepareBoth(t, leaf.url, ["--bus-domain", "hub"]);
    await delivers(rig);
    assert.deepEqual(await streamsOn(hub), streamsOf(rig));
  });

  test("HOOKSPAN_BUS_DOMAIN reaches a hub past the leaf's own JetStream, also after a restart", async (t) => {
    const { hub, leaf } = await startNatsLeaf(t, { version, leafDomain: "edge" });
    const rig = await prepareBoth(t, leaf.url);
    rig.bridge.env.HOOKSPAN_BUS_DOMAIN = "hub";
    await delivers(rig, restartOf(rig));
    assert.deepEqual([await streamsOn(hub), await streamsOn(leaf)], [streamsOf(rig), []]);
  });

  test("a domain that does not exist is never ready, and the log names --bus-domain", async (t) => {
    const { hub, leaf } = await startNatsLeaf(t, { version, leafDomain: "edge" });
    const { bridge } = await prepareBoth(t, leaf.url, ["--bus-domain", "elsewhere"]);
    await bridge.spawn().logged(/--bus-domain/);
    assert.doesNotMatch(bridge.output, /unexpected argument/);
    // It may wait, since a hub that is away looks the same.
    await until(async () => bridge.exit?.code > 0 || (await bridge.admin("/readyz")).status === 503, "an end, or a wait");
    assert.deepEqual([await streamsOn(hub), await streamsOn(leaf)], [[], []]);
  });
}

function access() {
  const serverFor = (t, user, version) => startNats(t, { version, config: `authorization { users: [{ nkey: ${user.id} }] }` });

  const seedFiles = {
    "with no line end": ({ seed }) => seed,
    "with a line end": ({ seed }) => `${seed}\n`,
    "with CRLF": ({ seed }) => `${seed}\r\n`,
    "with its public key on a second line": ({ seed, id }) => `${seed}\n${id}\n`,
  };
  for (const [index, [form, content]] of Object.entries(seedFiles).entries()) {
    test(`an nkey seed ${form} logs in, and is never printed`, async (t) => {
      const user = newKey("U");
      const { url } = await serverFor(t, user, VERSIONS[index % 2]);
      const rig = await prepareBoth(t, url, ["--log-level", "debug", ...credentialsFile(t, content(user))]);
      await delivers(rig);
      assert.ok(!rig.bridge.output.includes(user.seed));
    });
  }

  const wrongSeeds = {
    "of another user": [() => newKey("U").seed, /refuses the login/],
    "that is cut short": [({ seed }) => seed.slice(0, -4), /credentials/],
  };
  for (const [flaw, [seedFor, reason]] of Object.entries(wrongSeeds)) {
    test(`an nkey seed ${flaw} is refused, and is never printed`, async (t) => {
      const user = newKey("U");
      const seed = seedFor(user);
      const { bridge } = await prepareBoth(t, (await serverFor(t, user)).url, ["--log-level", "debug", ...credentialsFile(t, `${seed}\n`)]);
      assert.match(await refusal(bridge), reason);
      assert.ok(!bridge.output.includes(seed.slice(0, 20)));
    });
  }

  async function startTlsFirst(t) {
    const { ca, server } = await makeCertificates(t);
    const nats = await startNats(t, { config: `tls { cert_file: "${server.cert}", key_file: "${server.key}", handshake_first: true }` });
    return { nats, ca, url: `tls://127.0.0.1:${nats.port}` };
  }

  test("a tls:// URL reaches a server with handshake_first, and again after that server restarts", async (t) => {
    const { nats, ca, url } = await startTlsFirst(t);
    const rig = await prepareBoth(t, url, ["--bus-ca", ca]);
    await delivers(rig);
    await nats.stop();
    await rig.bridge.untilMetric("hookspan_bus_up", {}, 0);
    await nats.start();
    await until(() => rig.send(1, { key: "later" }).then(() => true), "an event to be accepted");
    assert.deepEqual(numbers(await rig.sink.received(2, ({ json }) => json.key === "later")), [1, 1]);
  });

  test("the certificate of a server with handshake_first is checked", async (t) => {
    const { bridge } = await prepareBoth(t, (await startTlsFirst(t)).url);
    assert.match(await refusal(bridge), /TLS with .* fails.*check the CA/);
  });

  test("--bus-domain must be one token of a subject", async (t) => {
    const { url } = await startNats(t);
    for (const name of ["a.b", "a b", "*", ">"]) {
      const { bridge } = await prepareBoth(t, url, ["--bus-domain", name]);
      assert.match(await refusal(bridge), /--bus-domain/);
    }
  });

  test("--bus-domain is refused when neither the bus nor the state is in NATS", async (t) => {
    const bridge = await newBridge(t, { config: configOf({ url: "http://127.0.0.1" }, PIPELINES), flags: ["--bus-domain", "hub"] });
    assert.match(await refusal(bridge), /--bus-domain.*NATS|NATS.*--bus-domain/s);
  });
}

// Each test has its own server, and spends most of its time waiting.
const AT_ONCE = { concurrency: 4 };

for (const version of VERSIONS) {
  describe(`NATS (${version})`, AT_ONCE, () => {
    limits(version);
    domains(version);
  });
}
describe("getting in", AT_ONCE, access);
