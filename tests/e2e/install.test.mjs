// The binary needs nothing of the checkout. tests/install runs this on the binaries that it installs.

import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { hookspan, run, startBridge, tempDir } from "../harness/index.mjs";

test("in an empty folder, init writes a pipeline that passes its tests and runs", async (t) => {
  const cwd = tempDir(t);
  for (const command of ["init", "check", "test"]) await hookspan([command, "mine"], { cwd, check: true });

  const bridge = await startBridge(t, { paths: [path.join(cwd, "mine")] });
  const [curl] = await bridge.logged(/curl .*\/hooks\/.*/);
  await run("sh", ["-c", curl], { env: { no_proxy: "127.0.0.1" }, check: true });
  await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 1);

  const page = await bridge.admin("/");
  assert.equal(page.status, 200);
  assert.match(page.text, /<!doctype html>/i);
});
