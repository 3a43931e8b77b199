// OAuth against a real server: npm's oidc-provider, which rotates refresh tokens and revokes the whole
// login when one is used twice.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import Provider from "oidc-provider";
import { busNamed, freePort, request, startBridge, startSink, until } from "../harness/index.mjs";
import { beginLogin, calling, needsLogin, send } from "./connections-support.mjs";

/** The provider, an API that asks it about each token, and a configuration that calls that API. */
async function startProvider(t, oauth) {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const redirect_uri = `http://127.0.0.1:${await freePort()}/callback`;
  const client = { client_id: "bridge", client_secret: "a secret: with+signs%" };
  const provider = new Provider(url, {
    clients: [{ ...client, redirect_uris: [redirect_uri], grant_types: ["authorization_code", "refresh_token", "client_credentials"] }],
    features: { clientCredentials: { enabled: true } },
    pkce: { required: () => true },
    rotateRefreshToken: true,
  });
  const grants = [];
  provider.on("grant.success", (context) => grants.push(context.oidc.params.grant_type));
  provider.on("grant.error", (_, error) => grants.push(error.message));
  const server = provider.listen(port, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());

  const issued = [];
  for (const event of ["access_token.saved", "client_credentials.saved"]) provider.on(event, (token) => issued.push(token));
  const api = await startSink(t, async ({ headers }) => {
    const token = headers.authorization.replace("Bearer ", "");
    return (await provider.AccessToken.find(token)) || (await provider.ClientCredentials.find(token)) ? 200 : 401;
  });
  return {
    grants,
    config: calling({ type: "http", url: api.url, oauth: { ...client, redirect_uri, token_url: `${url}/token`, ...oauth(url) } }),
    expire: () => Promise.all(issued.splice(0).map((token) => token.destroy())),
    delivered: (count) => until(() => api.accepted.length >= count, () => `${count} calls, not ${api.accepted.length}; grants: ${grants}`),
  };
}

const withLogin = (url) => ({ authorize_url: `${url}/auth`, scope: "openid offline_access" });

/** Does what a person with a browser does: follows redirects, signs in and consents. Gives the last page. */
async function browse(url) {
  const cookies = new Map();
  for (let body; ; ) {
    const headers = { cookie: [...cookies.values()].join("; "), "content-type": "application/x-www-form-urlencoded" };
    const reply = await request(url, { headers, body });
    for (const cookie of reply.headers["set-cookie"] ?? []) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    const [, prompt] = reply.text.match(/name="prompt" value="(\w+)"/) ?? [];
    if (!prompt && !reply.headers.location) return reply;
    body = prompt && `prompt=${prompt}&login=operator&password=any`;
    url = new URL(reply.headers.location ?? url, url);
  }
}

async function logIn(bridge) {
  const { login, url } = await beginLogin(bridge);
  assert.match((await browse(url)).text, /You are logged in/);
  assert.equal((await login.exited()).code, 0, login.output);
}

test("one login in the browser lasts through expiries and a crash, with one refresh for 50 callers", async (t) => {
  const { config, grants, expire, delivered } = await startProvider(t, withLogin);
  const bridge = await startBridge(t, { config });
  await send(bridge);
  await needsLogin(bridge, 1);
  await logIn(bridge);
  await delivered(1);

  await expire();
  await send(bridge, 50);
  await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 51);
  await bridge.kill();
  await expire();
  await bridge.start();
  await send(bridge);
  await delivered(52);
  assert.deepEqual(grants, ["authorization_code", "refresh_token", "refresh_token"]);
});

test("a login on one replica serves both, and each expiry costs them one refresh", async (t) => {
  const { config, grants, expire, delivered } = await startProvider(t, withLogin);
  const bus = await busNamed("nats");
  const bridges = await Promise.all([0, 1].map(() => startBridge(t, { config, bus })));
  await needsLogin(bridges[1], 1);
  await logIn(bridges[0]);
  await needsLogin(bridges[1], 0);

  for (const round of [1, 2, 3]) {
    await expire();
    await send(bridges, 20);
    await delivered(round * 20);
  }
  assert.deepEqual(grants, ["authorization_code", "refresh_token", "refresh_token", "refresh_token"]);
});

test("client credentials need no login", async (t) => {
  const { config, grants, expire, delivered } = await startProvider(t, () => ({ client_auth: "basic" }));
  const bridge = await startBridge(t, { config });
  await send(bridge);
  await delivered(1);
  await expire();
  await send(bridge, 10);
  await delivered(11);
  assert.deepEqual(grants, ["client_credentials", "client_credentials"]);

  const login = await bridge.cli(["login", "api"]);
  assert.equal(login.code, 1);
  assert.match(login.stderr, /client credentials, and needs no login/);
});
