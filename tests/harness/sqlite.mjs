// Changes a stopped bridge's SQLite files, through Python's sqlite3 module.

import { findProgram, run } from "./process.mjs";

const SCRIPT = `
import sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
print(db.execute(sys.argv[2], sys.argv[3:]).rowcount)
db.close()`;

/** Runs one statement, and gives the number of rows that it changed. It leaves no write-ahead log. */
export async function sqlite(file, statement, ...values) {
  const { stdout } = await run(findProgram("python3", "install Debian's python3"), ["-c", SCRIPT, file, statement, ...values], { check: true });
  return Number(stdout);
}
