// The Dockerfile and the compose file, as far as they can be tried without a Docker engine.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import YAML from "yaml";
import { tool } from "../harness/helm.mjs";
import { ROOT, hookspan, request, run, startBridge, startNats, tempDir, writeFiles } from "../harness/index.mjs";
import { promtool } from "../harness/prometheus.mjs";

const DEPLOY = path.join(ROOT, "deploy");
const read = (file) => fs.readFileSync(path.resolve(DEPLOY, file), "utf8");
const dockerfile = read("Dockerfile");
const { services } = YAML.parse(read("compose.yaml").replace(/\$\{\w+:-(.*?)\}/g, "$1"));

/** A service's bind mounts, as `{ path in the container: path here }`. */
function bindMounts(service) {
  const pairs = service.volumes.map((volume) => volume.split(":")).filter(([source]) => source.startsWith("."));
  return Object.fromEntries(pairs.map(([source, target]) => [target, path.resolve(DEPLOY, source)]));
}

test("hadolint finds nothing", async () => {
  const { code, output } = await run(tool("hadolint"), [path.join(DEPLOY, "Dockerfile")]);
  assert.deepEqual([code, output], [0, ""]);
});

test("the image builds with the workspace's Rust, and runs as the chart's user", () => {
  assert.equal(dockerfile.match(/^FROM rust:([\d.]+)/m)[1], read("../Cargo.toml").match(/^rust-version = "(.*)"/m)[1]);
  const { runAsUser, runAsGroup } = YAML.parse(read("helm/hookspan/values.yaml")).podSecurityContext;
  assert.equal(dockerfile.match(/^USER (.*)/m)[1], `${runAsUser}:${runAsGroup}`);
});

test("the binary reads every variable that the image and the compose file set", async () => {
  const { stdout: help } = await hookspan(["run", "--help"], { check: true });
  const names = [...dockerfile.match(/HOOKSPAN_\w+/g), ...Object.keys(services.hookspan.environment)];
  for (const name of names) assert.match(help, new RegExp(`\\b${name}\\b`));
});

test("every file that the compose file mounts exists", () => {
  const sources = Object.values(services).flatMap((service) => Object.values(bindMounts(service)));
  assert.deepEqual(sources.filter((source) => !fs.existsSync(source)), []);
});

test("the compose file's Prometheus finds the chart's alerts", async (t) => {
  const files = Object.entries(bindMounts(services.prometheus)).map(([target, source]) => [target, read(source)]);
  const root = tempDir(t, Object.fromEntries(files));
  const { output } = await promtool(["check", "config", `${root}/etc/prometheus/prometheus.yml`]);
  assert.match(output, /[1-9]\d* rules found/);
});

test("the compose file's pipelines deliver on its NATS", async (t) => {
  const nats = await startNats(t, { start: false });
  const config = read(bindMounts(services.nats)[services.nats.command[1]]);
  writeFiles(nats.dir, { "nats.conf": config.replace("/data", nats.dir) });
  nats.args = ["--config", "nats.conf", "--addr", "127.0.0.1", "--port", nats.port];
  await nats.start();

  const [, folder] = JSON.parse(dockerfile.match(/^CMD (.*)/m)[1]);
  const bridge = await startBridge(t, { paths: [bindMounts(services.hookspan)[folder]], env: { HOOKSPAN_BUS: nats.url } });
  const [url] = await bridge.logged(/http:\/\/[^\s'"]+\/hooks\/[\w-]+/);
  const [, body] = await bridge.logged(/'(\{.*\})'/);
  assert.equal((await request(url, { body })).status, 200);
  await bridge.untilMetric("hookspan_deliveries_total", { outcome: "delivered" }, 1);
});
