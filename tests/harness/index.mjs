// What a black-box test needs. Each module's header says how to use it.
//
//   test("an event reaches the sink", async (t) => {
//     const sink = await startSink(t);
//     const bridge = await startBridge(t, { config: `...`, env: { SINK: sink.url } });
//     assert.equal((await bridge.post("orders", { id: 1 })).status, 200);
//     const [request] = await sink.received(1);
//   });
//
// Every `start...` takes an owner first: the test's context. What it started ends with that test,
// passed or failed. With `null` as the owner it lasts until this process exits.

export { startAlertmanager } from "./alertmanager.mjs";
export { BINARY, hookspan, newBridge, startBridge } from "./bridge.mjs";
export { BUSES, busNamed, forEachBus, freshNamespace, sharedPostgres } from "./buses.mjs";
export { makeCertificates, selfSigned } from "./certificates.mjs";
export { fakeClock } from "./clock.mjs";
export { CYCLE_SECRET, cycleSignature, valueChange } from "./cycle.mjs";
export { smallDisk } from "./disk.mjs";
export { ROOT, tempDir, writeFiles } from "./files.mjs";
export { request } from "./http.mjs";
export { parseMetrics } from "./metrics.mjs";
export { startNats, startNatsCluster, startNatsLeaf } from "./nats.mjs";
export { startNginx } from "./nginx.mjs";
export { startPgBouncer } from "./pgbouncer.mjs";
export { freePort } from "./ports.mjs";
export { postgresUrl, startPostgres, startPostgresPair } from "./postgres.mjs";
export { Daemon, findProgram, run } from "./process.mjs";
export { startProxy } from "./proxy.mjs";
export { startRabbit, startRabbitCluster } from "./rabbit.mjs";
export { seededRandom } from "./random.mjs";
export { CUT, HANG, startSink } from "./sink.mjs";
export { listen, startRawServer } from "./sockets.mjs";
export { sqlite } from "./sqlite.mjs";
export { until } from "./until.mjs";
