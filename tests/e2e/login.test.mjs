// `hookspan login`, against the Bluescape stand-in.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { newBridge, request, startBridge } from "../harness/index.mjs";
import { startBluescapeOAuth } from "../standins/bluescape-oauth.mjs";
import { beginLogin, callingBluescape, loginByPasting, needsLogin, redirectFrom, send, served } from "./connections-support.mjs";

/** A bridge that holds one event for want of a login. */
async function start(t, { api = "v2", oauth, ...options } = {}) {
  const provider = await startBluescapeOAuth(t, { api });
  const bridge = await startBridge(t, { config: callingBluescape(provider, oauth, api), ...options });
  await send(bridge);
  await needsLogin(bridge, 1);
  return { provider, bridge };
}

describe("login", { concurrency: 3 }, () => {
  test("takes the redirect on loopback, and only with its own state", async (t) => {
    const { provider, bridge } = await start(t, { api: "v3", adminToken: "an-admin-token" });
    const { login, url } = await beginLogin(bridge);
    const redirect = await redirectFrom(url);
    for (const stray of [redirect.replace(/state=.*/, "state=other"), redirect.replace(/&state=.*/, "")]) {
      assert.equal((await request(stray)).status, 400);
    }
    assert.equal((await request(redirect)).status, 200);
    assert.equal((await login.exited()).code, 0, login.output);
    await served(provider, 1);
    await needsLogin(bridge, 0);
    for (const secret of provider.secrets) assert.ok(!(login.output + bridge.output).includes(secret));
  });

  test("takes a pasted address, and asks again after a wrong one", async (t) => {
    const { provider, bridge } = await start(t);
    const { login, url } = await beginLogin(bridge);
    login.type(`${provider.redirectUri}\n`);
    await login.logged(/has no `code=`/);
    login.type(`${provider.redirectUri}?code=abc&state=other\n`);
    await login.logged(/another login/);
    login.type(`  "${await redirectFrom(url)}"\r\n`);
    assert.equal((await login.exited()).code, 0, login.output);
    await served(provider, 1);
  });

  test("takes the implicit flow's token from the fragment, and asks again when it expires", async (t) => {
    const { provider, bridge } = await start(t, { oauth: { client_secret: undefined } });
    assert.match((await loginByPasting(bridge)).output, /Log in again before 20\d\d-/);
    await served(provider, 1);
    await needsLogin(bridge, 0);
    provider.expire();
    await send(bridge);
    await needsLogin(bridge, 1);
    await loginByPasting(bridge);
    await served(provider, 2);
  });

  test("has the browser hand over a fragment", async (t) => {
    const { provider, bridge } = await start(t, { api: "v3", oauth: { grant: "implicit" } });
    const { login, url } = await beginLogin(bridge);
    // The stand-in wants PKCE from every v3 login.
    const redirect = await redirectFrom(`${url}&code_challenge=unused`);
    assert.match((await request(redirect)).text, /location\.hash/);
    assert.equal((await request(provider.redirectUri, { body: redirect })).status, 200);
    assert.equal((await login.exited()).code, 0, login.output);
    await served(provider, 1);
  });

  test("works on the state itself when no bridge runs, and outlives the refresh token in the file", async (t) => {
    const provider = await startBluescapeOAuth(t);
    const bridge = await newBridge(t, { config: callingBluescape(provider, { refresh_token: "revoked-long-ago" }) });
    const refused = await bridge.cli(["login", "api"]);
    assert.equal(refused.code, 1);
    assert.match(refused.stderr, /hookspan login api PATH/);

    const login = await loginByPasting(bridge, "pipelines", "--data-dir", bridge.dataDir);
    assert.equal(login.exit.code, 0, login.output);
    await bridge.start();
    await send(bridge);
    await served(provider, 1);
    assert.deepEqual(provider.refreshes, []);
  });

  test("explains Bluescape's 405 and a redirect URL that differs", async (t) => {
    const { provider, bridge } = await start(t);
    provider.allowed = false;
    const disallowed = await loginByPasting(bridge);
    assert.equal(disallowed.exit.code, 1);
    assert.match(disallowed.stderr, /405.*an admin of your organization must authorize it once/);

    provider.allowed = true;
    const { login, url } = await beginLogin(bridge);
    const redirect = await redirectFrom(url);
    const configured = provider.redirectUri;
    provider.redirectUri = "https://app.example.com/callback";
    login.type(`${redirect}\n`);
    assert.equal((await login.exited()).code, 1);
    assert.match(login.output, /Oops, something went wrong/);
    assert.match(login.stderr, new RegExp(`redirect_uri_mismatch.*must be exactly.*${configured}`));
  });

  test("names the connections when given another, and needs the admin token", async (t) => {
    const { bridge } = await start(t, { adminToken: "an-admin-token" });
    const unknown = await bridge.cli(["login", "apy"]);
    assert.equal(unknown.code, 1);
    assert.match(unknown.stderr, /no connection is named "apy".*api/);
    assert.equal((await request(`${bridge.adminUrl}/api/connections/api/login`, { body: {} })).status, 401);
  });
});
