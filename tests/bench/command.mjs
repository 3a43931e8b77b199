// What the benchmark and the soak share as commands.

import { execFileSync } from "node:child_process";
import path from "node:path";
import { parseArgs } from "node:util";
import { ROOT } from "../harness/files.mjs";

/** Ends the process as wrongly used. */
export function refuse(why) {
  console.error(`${why}; see --help`);
  process.exit(2);
}

/** Reads `--name value` options. One whose default is a number must be a whole number above 0. */
export function readOptions(help, defaults) {
  const options = { help: { type: "boolean" }, ...Object.fromEntries(Object.keys(defaults).map((name) => [name, { type: "string" }])) };
  let given;
  try {
    given = parseArgs({ options }).values;
  } catch (error) {
    refuse(error.message);
  }
  if (given.help) {
    console.log(help);
    process.exit(0);
  }
  for (const name of Object.keys(given).filter((name) => typeof defaults[name] === "number")) {
    given[name] = /^[1-9]\d*$/.test(given[name]) ? Number(given[name]) : refuse(`--${name} takes a whole number`);
  }
  return { ...defaults, ...given };
}

/** The names in a list joined by commas. */
export function choose(list, known) {
  return list?.split(",").map((name) => (known.includes(name) ? name : refuse(`"${name}" is not one of ${known.join(", ")}`)));
}

/** Points the harness, which must not be imported yet, at `binary`, or else at a fresh release build. */
export function useBinary(binary = process.env.HOOKSPAN_BIN) {
  if (!binary) execFileSync("cargo", ["build", "--release", "--locked", "-p", "hookspan"], { cwd: ROOT, stdio: "inherit" });
  process.env.HOOKSPAN_BIN = binary ?? path.resolve(ROOT, process.env.CARGO_TARGET_DIR ?? "target", "release/hookspan");
}
