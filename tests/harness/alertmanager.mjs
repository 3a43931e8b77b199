// An Alertmanager that sends every alert to one webhook at once. It is a Daemon (process.mjs).

import assert from "node:assert/strict";
import { tempDir } from "./files.mjs";
import { request } from "./http.mjs";
import { freePort } from "./ports.mjs";
import { Daemon, findProgram } from "./process.mjs";

/** `alert({ labels, startsAt })` fires an alert, and the same with an `endsAt` that is past resolves it. */
export async function startAlertmanager(owner, { url, token }) {
  const address = `127.0.0.1:${await freePort()}`;
  const webhook = { url, send_resolved: true, http_config: { authorization: { credentials: token } } };
  const cwd = tempDir(owner, {
    "alertmanager.yml": {
      route: { receiver: "hook", group_wait: "0s", group_interval: "1s" },
      receivers: [{ name: "hook", webhook_configs: [webhook] }],
    },
  });
  const program = findProgram("prometheus-alertmanager", "install Debian's prometheus-alertmanager");
  // With no cluster address, it opens no port for gossip.
  const args = ["--config.file=alertmanager.yml", "--storage.path=data", `--web.listen-address=${address}`, "--cluster.listen-address="];
  const ready = async () => (await request(`http://${address}/-/ready`)).status === 200;
  const server = await new Daemon(owner, { program, args, cwd, ready }).start();

  async function alert(fields) {
    const reply = await request(`http://${address}/api/v2/alerts`, { method: "POST", body: [fields] });
    assert.equal(reply.status, 200, reply.text);
  }
  return Object.assign(server, { alert });
}
