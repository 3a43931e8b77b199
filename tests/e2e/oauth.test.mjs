// Keeping a login alive: refreshes, rotation, restarts, replicas and the stored tokens.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { busNamed, startBridge, startNats, startProxy, startSink, until } from "../harness/index.mjs";
import { startBluescapeOAuth } from "../standins/bluescape-oauth.mjs";
import { startSlack } from "../standins/slack.mjs";
import { calling, callingBluescape, loginByPasting, needsLogin, send, served } from "./connections-support.mjs";

/** A bridge that has spent the refresh token in its file, and made one call. */
async function start(t, { api = "v2", lifetime, ...options } = {}) {
  const provider = await startBluescapeOAuth(t, { api, lifetime });
  const config = callingBluescape(provider, { refresh_token: provider.issue() }, api);
  const bridge = await startBridge(t, { config, ...options });
  await send(bridge);
  await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 1);
  return { provider, config, bridge };
}

const statuses = (provider) => provider.refreshes.map((request) => request.status);

describe("OAuth", { concurrency: 3 }, () => {
  test("50 callers on an expired token make one refresh", async (t) => {
    const { provider, bridge } = await start(t);
    provider.expire();
    await send(bridge, 50);
    await served(provider, 51);
    assert.deepEqual(statuses(provider), [200, 200]);
    assert.equal(await bridge.metric("hookspan_token_refreshes_total", { outcome: "ok" }), 2);
    for (const secret of provider.secrets) assert.ok(!bridge.output.includes(secret));
  });

  test("params go with the code and with each refresh, but for those that steer the login page", async (t) => {
    const provider = await startSink(t, ({ path, query }) => {
      if (path === "/authorize") return { status: 302, headers: { location: `${query.redirect_uri}?code=c&state=${query.state}` } };
      if (path === "/token") return { json: { access_token: `token-${provider.requests.length}`, refresh_token: "a-refresh-token" } };
      return provider.requests.filter((request) => request.path === "/api").length === 1 ? 401 : 200;
    });
    const urls = { authorize_url: `${provider.url}/authorize`, token_url: `${provider.url}/token`, redirect_uri: "https://example.com/back" };
    const oauth = { client_id: "a", ...urls, params: { resource: "urn:crm", access_type: "offline" } };
    const bridge = await startBridge(t, { config: calling({ type: "http", url: `${provider.url}/api`, oauth }) });
    await loginByPasting(bridge);
    await send(bridge);
    const asked = (await provider.received(2, ({ path }) => path === "/token")).map(({ text }) => new URLSearchParams(text));
    const fields = asked.map((form) => ["grant_type", "resource", "access_type"].map((name) => form.get(name)));
    assert.deepEqual(fields, [["authorization_code", "urn:crm", null], ["refresh_token", "urn:crm", null]]);
  });

  for (const name of ["nats", "amqp"]) {
    test(`20 deliveries on two replicas make one refresh, on ${name}`, async (t) => {
      const bus = await busNamed(name, { replicas: true });
      const { provider, config, bridge } = await start(t, { bus });
      const other = await startBridge(t, { config, bus });
      provider.expire();
      await send([bridge, other], 20);
      await served(provider, 21);
      assert.deepEqual(statuses(provider), [200, 200]);
    });
  }

  test("a restart uses the stored refresh token, not the spent one in the file", async (t) => {
    const { provider, bridge } = await start(t);
    await bridge.kill();
    provider.expire();
    await bridge.start();
    await send(bridge);
    await served(provider, 2);
    assert.deepEqual(statuses(provider), [200, 200]);
  });

  test("a new refresh token in the file replaces the stored one, and going back to the old file does not", async (t) => {
    const { provider, config, bridge } = await start(t);
    const fresh = provider.issue();
    bridge.configure(callingBluescape(provider, { refresh_token: fresh }));
    await until(() => provider.refreshes[1]?.status);
    assert.equal(provider.refreshes[1].json.refresh_token, fresh);

    await bridge.stop();
    bridge.configure(config);
    await bridge.start();
    await send(bridge);
    await served(provider, 2);
    assert.deepEqual(statuses(provider), [200, 200]);
  });

  for (const api of ["v2", "v3"]) {
    test(`a ${api} token is refreshed ahead of its expiry, with no call to prompt it`, async (t) => {
      const { provider } = await start(t, { api, lifetime: 3 });
      await until(() => provider.refreshes.length >= 3 && provider.refreshes[2].status);
      assert.deepEqual(statuses(provider).slice(0, 3), [200, 200, 200]);
    });
  }

  test("a token endpoint that is down is tried again, and asks for no login", async (t) => {
    const { provider, bridge } = await start(t);
    provider.fail({ status: 503 }, { when: "/token" });
    provider.expire();
    await send(bridge, 5);
    await served(provider, 6);
    assert.doesNotMatch(bridge.output, /hookspan login/);
  });

  test("a refused refresh token pauses the connection, keeps the events and asks for a login", async (t) => {
    const provider = await startBluescapeOAuth(t);
    const bridge = await startBridge(t, { config: callingBluescape(provider, { refresh_token: "revoked-long-ago" }) });
    await send(bridge, 10);
    await bridge.logged(/hookspan login api/);
    await needsLogin(bridge, 1);
    await bridge.untilMetric("hookspan_connection_up", { connection: "api" }, 0);

    bridge.configure(callingBluescape(provider, { refresh_token: provider.issue() }));
    await served(provider, 10);
    await needsLogin(bridge, 0);
    assert.deepEqual(await bridge.deadLetters(), []);
  });

  test("a rotated token outlasts an outage of the store, and is not used before it is saved", async (t) => {
    const nats = await startNats(t);
    const proxy = await startProxy(t, nats.port);
    const { provider, bridge } = await start(t, { flags: ["--state", proxy.through(nats.url)] });
    provider.issued = () => proxy.stop();
    provider.expire();
    await send(bridge);
    await bridge.logged(/a new token is not stored yet/);
    assert.equal(provider.served.length, 1);
    provider.issued = () => {};
    await proxy.start();
    await served(provider, 2);

    await bridge.stop();
    provider.expire();
    await bridge.start();
    await send(bridge);
    await served(provider, 3);
    assert.deepEqual(statuses(provider), [200, 200, 200]);
  });

  test("SIGTERM during a refresh waits for the rotated token", async (t) => {
    const provider = await startBluescapeOAuth(t);
    let answer;
    provider.issued = () => new Promise((resolve) => (answer = resolve));
    const bridge = await startBridge(t, { config: callingBluescape(provider, { refresh_token: provider.issue() }) });
    await until(() => answer);
    bridge.signal("SIGTERM");
    await bridge.logged(/waiting for a token refresh/);
    answer();
    await bridge.exited();
    await bridge.start();
    await send(bridge);
    await served(provider, 1);
    assert.deepEqual(statuses(provider), [200]);
  });

  test("stored tokens are for the owner only, and in clear only without HOOKSPAN_STATE_KEY", async (t) => {
    for (const key of ["", "a-state-key"]) {
      const { provider, bridge } = await start(t, { env: { HOOKSPAN_STATE_KEY: key } });
      const files = fs.readdirSync(bridge.dataDir).filter((name) => name.startsWith("state.db")).map((name) => path.join(bridge.dataDir, name));
      for (const file of files) assert.equal(fs.statSync(file).mode & 0o077, 0, file);
      assert.equal(files.some((file) => provider.secrets.some((secret) => fs.readFileSync(file).includes(secret))), key === "");
    }
  });

  test("a key that is set later encrypts the login, and a wrong key does not destroy it", async (t) => {
    const { provider, bridge } = await start(t);
    async function restartWith(key) {
      await bridge.stop();
      bridge.env.HOOKSPAN_STATE_KEY = key;
      await bridge.start();
      await send(bridge);
    }
    await restartWith("the-first-state-key");
    await served(provider, 2);
    await restartWith("another-state-key");
    await bridge.logged(/encrypted with another HOOKSPAN_STATE_KEY/);
    await restartWith("the-first-state-key");
    await served(provider, 4);
    assert.deepEqual(statuses(provider), [200]);
  });

  test("GraphQL errors are a failure; an authentication code gets one refresh and one retry", async (t) => {
    const tokens = await startSink(t, () => ({ json: { access_token: `token-${tokens.requests.length}` } }));
    const api = await startSink(t, { json: { data: { ok: true } } });
    const connection = { type: "http", url: api.url, oauth: { client_id: "id", client_secret: "secret", token_url: tokens.url } };
    const bridge = await startBridge(t, { config: calling(connection, { type: "graphql", query: "{ ok }" }) });

    api.script({ json: { errors: [{ message: "no such field" }] } });
    await send(bridge);
    assert.match((await bridge.deadLetters(1))[0].error, /no such field/);

    api.script({ json: { errors: [{ message: "expired", extensions: { code: "UNAUTHENTICATED" } }] } });
    await send(bridge);
    await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 1);
    assert.deepEqual(api.requests.map(({ headers }) => headers.authorization), ["Bearer token-1", "Bearer token-1", "Bearer token-2"]);
    assert.equal(await bridge.metric("hookspan_step_attempts_total", { outcome: "credentials" }), 0);
  });

  test("Slack's rotating token is refreshed on token_expired, and a refusal under 200 asks for a login", async (t) => {
    const good = [];
    const slack = await startSlack(t, { tokens: good, pace: 0 });
    const answer = (json) => slack.fail({ json }, { when: "oauth.v2.access" });
    const rotate = (n) => answer({ ok: true, access_token: (good[0] = `xoxe.xoxb-${n}`), refresh_token: `xoxe-refresh-${n}`, expires_in: 43200 });
    const expire = () => slack.fail({ json: { ok: false, error: "token_expired" } }, { when: "chat.postMessage" });
    const oauth = { client_id: "1.2", client_secret: "slack-client-secret", refresh_token: "xoxe-refresh-0" };
    const config = calling({ type: "slack", url: slack.apiUrl, channel_rate: "100/s", oauth }, { type: "slack.post", channel: "#a", text: "hi" });

    rotate(1);
    const bridge = await startBridge(t, { config });
    await send(bridge);
    await until(() => slack.messages.length === 1);
    rotate(2);
    expire();
    await send(bridge);
    await until(() => slack.messages.length === 2);
    answer({ ok: false, error: "invalid_refresh_token" });
    expire();
    await send(bridge);
    await bridge.logged(/hookspan login api.*invalid_refresh_token/);

    const spent = slack.requests.filter((request) => request.path.endsWith("oauth.v2.access")).map(({ text }) => new URLSearchParams(text).get("refresh_token"));
    assert.deepEqual(spent.slice(0, 3), ["xoxe-refresh-0", "xoxe-refresh-1", "xoxe-refresh-2"]);
  });
});
