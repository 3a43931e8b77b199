// What the tests of the Slack steps share.

import assert from "node:assert/strict";
import { startBridge, until } from "../harness/index.mjs";
import { startSlack } from "../standins/slack.mjs";

export const section = (text) => ({ type: "section", text: { type: "mrkdwn", text } });
export const post = (fields) => ({ type: "slack.post", connection: "slack", channel: "#design", ...fields });
export const postCalls = (slack) => slack.requests.filter(({ path }) => path.endsWith("chat.postMessage"));

/** A bridge with one source and one pipeline for each entry of `steps`. Only `paced` keeps Slack's real pace. */
export async function setUp(t, steps, { paced = false, webhook = false, bus, ...options } = {}) {
  const slack = await startSlack(t, { pace: paced ? 1000 : 0, ...options });
  const login = webhook ? { webhook_url: slack.webhookUrl } : { url: slack.apiUrl, token: slack.token };
  const each = (make) => Object.fromEntries(Object.keys(steps).map((name) => [name, make(name)]));
  const config = {
    connections: { slack: { type: "slack", ...login, ...(!paced && { channel_rate: "1000/s" }) } },
    sources: each(() => ({ type: "webhook", verify: "none" })),
    pipelines: each((name) => ({ from: name, order_by: "none", retry: { delay: "100ms" }, steps: [steps[name]].flat() })),
  };
  const bridge = await startBridge(t, { config, bus });
  const posted = (count) => until(() => slack.messages.length >= count && slack.messages, `${count} messages`);
  const delivered = (count) => bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, count);
  /** Sends one event, and gives the message that it made. */
  async function send(source, data) {
    const [count, refusals] = [slack.messages.length, slack.refused.length];
    await bridge.post(source, data);
    await until(() => slack.messages.length > count || slack.refused.length > refusals, "a message");
    assert.deepEqual(slack.refused.slice(refusals), []);
    return slack.messages[count];
  }
  return { slack, bridge, config, posted, delivered, send };
}
