// The example gitea-issue, against a real Gitea.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { parse } from "yaml";
import { Daemon, ROOT, findProgram, freePort, request, run, startBridge, tempDir, until } from "../harness/index.mjs";
import { startSlack } from "../standins/slack.mjs";

const GITEA_SECRET = "a-secret-for-gitea";

/** `{ url, token, api(route, body) }` of a Gitea with the user ada. */
async function startGitea(t) {
  const environment = path.join(ROOT, "tests/.tools/platform/gitea/bin");
  const program = findProgram(path.join(environment, "gitea"), "run `tests/setup-platform`");
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const cwd = tempDir(t, {
    "app.ini": [
      "I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true",
      `[server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = ${port}\nROOT_URL = ${url}/\nOFFLINE_MODE = true\nDISABLE_SSH = true`,
      "[database]\nDB_TYPE = sqlite3",
      "[security]\nINSTALL_LOCK = true",
      "[webhook]\nALLOWED_HOST_LIST = loopback",
      "[picture]\nDISABLE_GRAVATAR = true",
      "[cron.update_checker]\nENABLED = false",
      "[actions]\nENABLED = false",
    ].join("\n"),
  });
  const env = { GITEA_WORK_DIR: cwd, HOME: cwd, PATH: `${environment}:${process.env.PATH}` };
  const args = (command) => ["--config", path.join(cwd, "app.ini"), ...command.split(" ")];
  const gitea = (command) => run(program, args(command), { cwd, env, check: true });
  await gitea("migrate");
  await gitea("admin user create --username ada --password a-long-password --email ada@example.com --must-change-password=false");
  const token = (await gitea("admin user generate-access-token --username ada --scopes all --raw")).stdout.trim().split("\n").at(-1);
  await new Daemon(t, { program, args: args("web"), cwd, env, ready: async () => (await request(`${url}/api/healthz`)).status === 200 }).start();
  async function api(route, body) {
    const { status, text, json } = await request(`${url}/api/v1${route}`, { body, headers: { authorization: `token ${token}` } });
    assert.ok(status < 300, text);
    return json;
  }
  return { url, token, api };
}

test("an issue reaches Slack with its Markdown readable and gets a comment back, in either content type", async (t) => {
  const [{ url, token, api }, slack] = [await startGitea(t), await startSlack(t)];
  const config = parse(fs.readFileSync(path.join(ROOT, "pipelines/gitea-issue/pipeline.yaml"), "utf8"));
  config.connections.slack.url = slack.apiUrl;
  const bridge = await startBridge(t, { config, env: { GITEA_URL: url, GITEA_TOKEN: token, GITEA_SECRET, SLACK_BOT_TOKEN: slack.token } });

  for (const content_type of ["json", "form"]) {
    const repo = `/repos/ada/${content_type}`;
    await api("/user/repos", { name: content_type });
    await api(`${repo}/hooks`, { type: "gitea", active: true, events: ["issues"], config: { url: `${bridge.url}/hooks/repo`, content_type, secret: GITEA_SECRET } });
    await api(`${repo}/issues`, { title: "R&D + <!channel>", body: "**Always**, see [the log](https://example.com/log) @here" });
    const [comment] = await until(async () => (await api(`${repo}/issues/1/comments`)).length > 0 && api(`${repo}/issues/1/comments`), "the comment");
    assert.match(comment.body, /has been told/);
    const { text, pinged } = slack.messages.at(-1);
    assert.ok(text.startsWith(`*<${url}/ada/${content_type}/issues/1|R&amp;D + &lt;!channel&gt;>*\n*Always*, see <https://example.com/log|the log>`), text);
    assert.deepEqual(pinged, []);
  }
  assert.equal(slack.messages.length, 2);
});
