// What the tests of connections, OAuth and login share.

import assert from "node:assert/strict";
import { request, until } from "../harness/index.mjs";

/** A configuration whose one pipeline runs `steps` on the connection "api" for each event posted to "in". */
export function calling(connection, ...steps) {
  return {
    connections: { api: connection },
    sources: { in: { type: "webhook", verify: "none" } },
    pipelines: {
      call: {
        from: "in",
        order_by: "none",
        retry: { delay: "100ms", max_delay: "500ms" },
        steps: (steps.length > 0 ? steps : [{}]).map((step) => ({ type: "http", connection: "api", ...step })),
      },
    },
  };
}

/** The same for the Bluescape OAuth stand-in, with `oauth` added to its settings. */
export function callingBluescape(provider, oauth, api = "v2") {
  const client = { client_id: provider.clientId, client_secret: provider.clientSecret, redirect_uri: provider.redirectUri };
  return calling({ type: "bluescape", url: provider.url, api, oauth: { ...client, ...oauth } }, { method: "GET", path: "/session/user" });
}

/** Posts `count` events at once, `{ n }` with `fields`, to the bridges in turn. */
export async function send(bridges, count = 1, fields = {}) {
  const all = [bridges].flat();
  const replies = await Promise.all(Array.from({ length: count }, (_, n) => all[n % all.length].post("in", { n, ...fields })));
  for (const reply of replies) assert.equal(reply.status, 200, reply.text);
}

export function served(provider, count) {
  return until(() => provider.served.length >= count, () => `${count} calls with a good token, not ${provider.served.length}`);
}

export const needsLogin = (bridge, value) => bridge.untilMetric("hookspan_connection_needs_login", { connection: "api" }, value);

/** Starts `hookspan login api`, and gives it with the URL that it printed. */
export async function beginLogin(bridge, ...args) {
  const login = bridge.spawnCli(["login", "api", ...args]);
  const [url] = await login.waitFor(() => login.stdout.match(/http\S+(?=\n)/), "the login URL");
  return { login, url };
}

/** Where the provider sends a browser that opens `url`. */
export async function redirectFrom(url) {
  const reply = await request(url);
  assert.equal(reply.status, 302, reply.text);
  return reply.headers.location;
}

/** Logs in by pasting the address, and gives the command once it has ended. */
export async function loginByPasting(bridge, ...args) {
  const { login, url } = await beginLogin(bridge, ...args);
  login.type(`${await redirectFrom(url)}\n`);
  await login.exited();
  return login;
}

/** Waits until this many events have been delivered in all. */
export const delivered = (bridge, count) => bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, count);

/** Adds the connection "out", for steps that hand on what an earlier one got. */
export function withOutlet(config, sink) {
  config.connections.out = { type: "http", url: sink.url };
  return config;
}
