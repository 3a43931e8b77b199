// Temporary folders.

import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { atEnd, atExit } from "./cleanup.mjs";

/** The top of the repository. */
export const ROOT = path.resolve(import.meta.dirname, "../..");

/** A new folder holding `files`, removed when `owner` ends. */
export function tempDir(owner, files = {}) {
  const dir = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), "hookspan-test-")));
  const remove = () => fs.rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
  atExit(remove);
  atEnd(owner, remove);
  writeFiles(dir, files);
  return dir;
}

/**
 * Writes `{ "relative/path": content }`. Content is text, a Buffer, an object (written as JSON,
 * which is YAML too), or null to delete. A reader never sees half a file.
 */
export function writeFiles(dir, files) {
  for (const [name, content] of Object.entries(files)) {
    const file = path.join(dir, name);
    if (content === null) {
      fs.rmSync(file, { recursive: true, force: true });
      continue;
    }
    const raw = typeof content === "string" || content instanceof Uint8Array;
    fs.mkdirSync(path.dirname(file), { recursive: true });
    fs.writeFileSync(`${file}.partial`, raw ? content : JSON.stringify(content, null, 2));
    fs.renameSync(`${file}.partial`, file);
  }
}
