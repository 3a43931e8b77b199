// The console, in a real Chromium.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { chromium } from "playwright-core";
import { findProgram, startBridge, startSink, until } from "../harness/index.mjs";

const browser = await chromium.launch({
  executablePath: findProgram("chromium", "install Debian's chromium"),
  chromiumSandbox: process.getuid() !== 0,
});
after(() => browser.close());

const TOKEN = "tracker-token-1234";

/** A bridge whose sink refuses the order "bad" until `sink.reply` changes. */
async function shop(t, options) {
  const sink = await startSink(t, ({ json }) => (json.order === "bad" ? { status: 422, json: { error: `no such order for ${TOKEN}` } } : 200));
  const config = {
    connections: { tracker: { type: "http", url: sink.url, token: "${TOKEN}" } },
    sources: { orders: { type: "webhook", verify: "none", event: { type: "order.created", subject: "{{data.order}}" } } },
    pipelines: {
      track: {
        from: "orders",
        retry: { delay: "1h", max_delay: "1h" },
        steps: [{ id: "send", type: "http", connection: "tracker", path: "/orders", json: { order: "{{data.order}}" } }],
      },
    },
  };
  return { sink, bridge: await startBridge(t, { config, env: { TOKEN }, ...options }) };
}

/** Opens a view. The test fails on a script error, a breach of the page's policy, or a request to elsewhere. */
async function open(t, bridge, view = "") {
  const page = await browser.newPage();
  const faults = [];
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(bridge.adminUrl) || faults.push(request.url()));
  page.on("dialog", (dialog) => dialog.accept());
  t.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(`${bridge.adminUrl}/#/${view}`);
  return page;
}

const button = (page, name) => page.getByRole("button", { name, exact: true });

test("an operator finds a failed event, reads the cause and replays it", async (t) => {
  const { sink, bridge } = await shop(t);
  for (const order of ["good", "bad", "fine"]) await bridge.post("orders", { order });
  const page = await open(t, bridge);
  await page.getByRole("link", { name: "1 dead letter" }).waitFor();

  await page.getByRole("link", { name: "Events" }).click();
  await page.getByRole("cell", { name: "good" }).waitFor();
  await page.getByRole("searchbox").fill("BAD");
  await page.getByRole("cell", { name: "good" }).waitFor({ state: "detached" });
  await page.getByRole("link", { name: "order.created" }).click();
  await page.getByText(`POST ${sink.url}/orders → 422`).waitFor();
  assert.match(await page.locator(".attempt").innerText(), /"order": "bad"[^]*no such order for \[redacted\]/);
  assert.ok(!(await page.content()).includes(TOKEN));

  sink.reply = 200;
  await button(page, "Replay").click();
  await page.getByText("delivered", { exact: true }).waitFor();
  assert.deepEqual(sink.accepted.map(({ json }) => json.order).sort(), ["bad", "fine", "good"]);
});

test("dead letters and waiting events can be dropped or sent on, one or all", async (t) => {
  const { sink, bridge } = await shop(t);
  for (let count = 0; count < 3; count++) await bridge.post("orders", { order: "bad" });
  await bridge.untilMetric("hookspan_dead_letters", {}, 3);
  sink.reply = 503;
  await bridge.post("orders", { order: "late" });
  const page = await open(t, bridge, "dead");
  await button(page, "Drop").first().click();
  await bridge.untilMetric("hookspan_dead_letters", {}, 2);

  await page.getByRole("link", { name: "Waiting" }).click();
  await page.getByText(/503/).waitFor();
  sink.reply = 200;
  await button(page, "Retry").click();
  await page.getByText("No waiting events.").waitFor();

  await page.getByRole("link", { name: "Dead letters" }).click();
  await button(page, "Replay all").click();
  await page.getByText("No dead letters.").waitFor();
  await until(() => sink.accepted.length === 3, "the waiting event and two dead letters to arrive");
});

test("an event's text stays text, keeps its digits, and can be tried against", async (t) => {
  const { bridge } = await shop(t);
  const markup = "<img src=x onerror=alert(1)><b>bold</b>";
  await bridge.post("orders", `{"order":"${markup}","price":1.50}`);
  const page = await open(t, bridge, "events");
  await page.getByRole("cell", { name: markup }).waitFor();
  await page.getByRole("link", { name: "order.created" }).click();
  await page.getByText('"price": 1.50').waitFor();
  assert.equal(await page.locator("main img, main b").count(), 0);

  await page.getByRole("link", { name: "Try a template" }).click();
  for (const [use, source, result] of [
    ["text", "{{data.price}} {{data.order}}", `1.50 ${markup}`],
    ["text", "{{data.prise}}", 'did you mean "price"?'],
    ["condition", "data.price > 1", "true"],
  ]) {
    await page.getByLabel("Use as").selectOption(use);
    await page.getByLabel("Template or expression").fill(source);
    await page.locator("output", { hasText: result }).waitFor();
  }
});

test("a stalled pipeline says what it waits for, until it goes on", async (t) => {
  const { bridge } = await shop(t);
  const page = await open(t, bridge);
  await page.getByText("no backlog").waitFor();
  // A real stall takes a minute. stalls.test.mjs waits for one, and checks this field.
  const status = (await bridge.admin("/api/status")).json;
  status.pipelines[0].stalled = "the bus: it does not answer";
  await page.route(/api\/status/, (route) => route.fulfill({ json: status }));
  const notice = page.locator("article", { has: page.getByRole("link", { name: "track" }) }).locator(".notice.bad");
  assert.equal(await notice.innerText(), "Stalled: it waits for the bus: it does not answer");
  await page.unrouteAll();
  await notice.waitFor({ state: "detached" });
});

test("it asks for the admin token, and again for a wrong one", async (t) => {
  const { bridge } = await shop(t, { adminToken: "open-sesame" });
  const page = await open(t, bridge);
  for (const [token, then] of [["wrong-token", "That token was refused."], ["open-sesame", "bus up"]]) {
    await page.getByLabel("Admin token").fill(token);
    await button(page, "Sign in").click();
    await page.getByText(then).waitFor();
  }
  await bridge.stop();
  await page.getByText("The bridge does not answer.").waitFor();
});
