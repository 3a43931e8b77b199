import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { newBridge, startSink, until } from "../harness/index.mjs";
import { call, configOf, paths, pipeline, range, setUp } from "./delivery/support.mjs";

const reloads = (bridge, outcome) => bridge.metric("hookspan_config_reloads_total", { outcome });

/** Publishes `files` in `folder` as the kubelet does: in a new folder, to which `..data` is swapped. */
function project(folder, version, files) {
  fs.mkdirSync(path.join(folder, `..${version}`), { recursive: true });
  for (const [name, text] of Object.entries(files)) {
    fs.writeFileSync(path.join(folder, `..${version}`, name), text);
    if (version === 1) fs.symlinkSync(`..data/${name}`, path.join(folder, name));
  }
  fs.symlinkSync(`..${version}`, path.join(folder, "..data_tmp"));
  fs.renameSync(path.join(folder, "..data_tmp"), path.join(folder, "..data"));
  fs.rmSync(path.join(folder, `..${version - 1}`), { recursive: true, force: true });
}

describe("reload", { concurrency: 4 }, () => {
  test("an edit drops no request, and waiting events use the new settings at once", async (t) => {
    const slow = { delay: "1h", max_delay: "1h" };
    const reply = ({ path }) => (path === "/a" ? 500 : 200);
    const { sink, send, edit, ended } = await setUp(t, undefined, { p: pipeline({ retry: slow }) }, { reply });
    let [sent, isEdited] = [0, false];
    const senders = range(2).map(async (key) => {
      while (!isEdited) await send({ key: `k${key}`, n: sent++ });
    });
    await sink.received(2);
    await edit({ p: pipeline({ retry: slow, steps: [call("mended")] }) });
    isEdited = true;
    await Promise.all(senders);
    await ended("delivered", sent);
  });

  test("a bad edit keeps the old configuration, says why, and clears when it is mended", async (t) => {
    const { sink, bridge, send, edit } = await setUp(t, undefined, { p: pipeline() });
    bridge.configure(configOf(sink, { p: pipeline({ steps: [call("b", { connection: "snk" })] }) }));
    await bridge.untilMetric("hookspan_config_ok", {}, 0);
    assert.match(bridge.output, /did you mean "sink"/);
    assert.match((await bridge.admin("/api/status")).json.config_problem, /main\.yaml:\d+:\d+/);
    await send({ n: 1 });
    assert.deepEqual(paths(await sink.received(1)), ["/a"]);
    await edit({ p: pipeline() });
    assert.deepEqual([await bridge.metric("hookspan_config_ok"), await reloads(bridge, "refused")], [1, 1]);
  });

  test("the same content is no reload, and SIGHUP is one", async (t) => {
    const { sink, bridge, edit } = await setUp(t, undefined, { p: pipeline() });
    // Three polls of the files pass while the same content is written again and again.
    const began = Date.now();
    await until(() => bridge.configure(configOf(sink, { p: pipeline() })) ?? Date.now() - began > 3500);
    assert.equal(await reloads(bridge, "ok"), 0);
    bridge.signal("SIGHUP");
    await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, 1);
    await edit({ p: pipeline({ steps: [call("b")] }) });
    assert.equal(await reloads(bridge, "ok"), 2);
  });

  test("each swap of a ConfigMap's or a Secret's ..data applies, and no file is loaded twice", async (t) => {
    const sink = await startSink(t);
    const bridge = await newBridge(t, { paths: ["config"] });
    const [config, secret] = ["config", "secret"].map((name) => path.join(bridge.dir, name));
    const connection = { token: `\${file:${secret}/token}` };
    const file = (name) => ({ "main.yaml": JSON.stringify(configOf(sink, { p: pipeline({ steps: [call(name)] }) }, { connection })) });
    project(config, 1, file("v1"));
    project(secret, 1, { token: "token-1\n" });
    await bridge.start();

    const swaps = [[config, 2, file("v2")], [config, 3, file("v3")], [secret, 2, { token: "token-2\n" }], [secret, 3, { token: "token-3\n" }]];
    for (const [index, swap] of swaps.entries()) {
      project(...swap);
      await bridge.untilMetric("hookspan_config_reloads_total", { outcome: "ok" }, index + 1);
      await bridge.post("in", {});
      await sink.received(index + 1);
    }
    const seen = sink.requests.map(({ path, headers }) => `${path} ${headers.authorization}`);
    assert.deepEqual(seen, ["/v2 Bearer token-1", "/v3 Bearer token-1", "/v3 Bearer token-2", "/v3 Bearer token-3"]);
  });
});
