// The workload: wrk on 64 connections, posting signed Cycle `value.change` bodies for 1,000 docs.

import path from "node:path";
import { CYCLE_SECRET, findProgram, run, tempDir, valueChange } from "../harness/index.mjs";

export const SMALL = 540;
const DOCS = 1000;

/** Cycle's ids are base64 of a type and a UUID. */
const id = (type, n) => Buffer.from(`${type}_00000000-0000-4000-8000-${String(n).padStart(12, "0")}`).toString("base64");

function body(doc, bytes) {
  const ids = { id: "Value", previousValueId: "Value", propertyId: "Property", doctypeId: "Doctype", productId: "Product" };
  const payload = valueChange({ ...Object.fromEntries(Object.entries(ids).map(([field, type]) => [field, id(type, 1)])), docId: id("Doc", doc) });
  // A large body is many small values, which cost more to parse than one long text.
  const row = (n) => ({ n: 1000 + n, name: "An attribute", tags: ["one", "two"], done: false });
  if (bytes > SMALL) payload.attributes = Array.from({ length: (bytes - SMALL) / (JSON.stringify(row(0)).length + 1) }, (_, n) => row(n));
  return JSON.stringify(payload);
}

const files = new Map();

function bodiesFile(bytes) {
  if (!files.has(bytes)) {
    const bodies = Array.from({ length: DOCS }, (_, doc) => body(doc, bytes)).join("\n");
    files.set(bytes, path.join(tempDir(null, { bodies }), "bodies"));
  }
  return files.get(bytes);
}

/**
 * Posts for `seconds`, flat out or at `rate` a second, or until `count` are answered.
 * Gives `{ accepted, seconds }`, and fails if any request did.
 */
export async function load(url, { seconds, rate, count, bytes = SMALL }) {
  const mode = count ? ["count", count] : rate ? ["pace", rate] : ["flood"];
  const script = path.join(import.meta.dirname, "post.lua");
  const args = ["-t1", "-c64", `-d${seconds}s`, "--timeout", "30s", "-s", script, `${url}/hooks/roadmap`, "--", bodiesFile(bytes), CYCLE_SECRET, ...mode];
  const { stdout } = await run(findProgram("wrk", "install Debian's wrk"), args.map(String), { check: true, timeout: (seconds + 30) * 1000 });
  const result = JSON.parse(stdout.match(/^\{.*\}$/m)[0]);
  if (result.failed > 0 || result.accepted < (count ?? 1)) throw new Error(`${url} accepted ${result.accepted} requests, and failed ${result.failed}`);
  return result;
}
