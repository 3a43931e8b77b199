// Node-RED doing the bridge's job with nothing on disk: signature, condition, template, one request.

import fs from "node:fs";
import path from "node:path";
import { CYCLE_SECRET, Daemon, freePort, run, tempDir } from "../harness/index.mjs";

const PROGRAM = path.join(import.meta.dirname, "node_modules/node-red/red.js");

const VERIFY = `
  const expected = global.get("crypto").createHmac("sha256", "${CYCLE_SECRET}").update(JSON.stringify(msg.payload)).digest("base64");
  const genuine = expected === msg.req.headers["cycle-signature"];
  return [{ res: msg.res, statusCode: genuine ? 200 : 401, payload: "" }, genuine ? { payload: msg.payload } : null];`;

function flow(sink) {
  const template = `{"doc":"{{{payload.docId}}}","property":"{{{payload.property}}}","value":"{{{payload.value}}}"}`;
  const nodes = [
    { id: "in", type: "http in", url: "/hooks/roadmap", method: "post", wires: [["verify"]] },
    { id: "verify", type: "function", func: VERIFY, outputs: 2, wires: [["answer"], ["when"]] },
    { id: "answer", type: "http response", wires: [] },
    { id: "when", type: "switch", property: "payload.property", rules: [{ t: "eq", v: "Status", vt: "str" }], wires: [["render"]] },
    { id: "render", type: "template", field: "payload", syntax: "mustache", template, wires: [["post"]] },
    { id: "post", type: "http request", method: "POST", url: sink.url, persist: true, wires: [[]] },
  ];
  return [{ id: "tab", type: "tab" }, ...nodes.map((node) => ({ z: "tab", ...node }))];
}

export async function startNodeRed(owner, { sink }) {
  if (!fs.existsSync(PROGRAM)) {
    console.error("installing Node-RED");
    await run("npm", ["install", "--no-package-lock", "--no-audit", "--no-fund"], { cwd: import.meta.dirname, check: true, timeout: 600_000 });
  }
  const port = await freePort();
  const settings = { uiHost: "127.0.0.1", uiPort: port, httpAdminRoot: false, flowFile: "flows.json", telemetry: { enabled: false } };
  const dir = tempDir(owner, {
    "flows.json": flow(sink),
    "settings.js": `module.exports = { ...${JSON.stringify(settings)}, functionGlobalContext: { crypto: require("crypto") } };`,
  });
  const ready = (daemon) => daemon.output.includes("Started flows");
  const nodeRed = new Daemon(owner, { name: "Node-RED", program: process.execPath, args: [PROGRAM, "--userDir", dir], ready });
  return Object.assign(await nodeRed.start(), { url: `http://127.0.0.1:${port}` });
}
