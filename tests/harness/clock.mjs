// A time of day that a test can set, through libfaketime. The monotonic clock stays real.
//
//   const clock = fakeClock(t);
//   const bridge = await startBridge(t, { config, env: clock.env });
//   clock.shift(-60);

import fs from "node:fs";
import path from "node:path";
import { tempDir, writeFiles } from "./files.mjs";
import { findProgram } from "./process.mjs";

function library() {
  const folders = ["", ...fs.readdirSync("/usr/lib")].map((platform) => path.join("/usr/lib", platform, "faketime"));
  return findProgram("libfaketimeMT.so.1", "install Debian's faketime", folders);
}

/** `shift(seconds)` sets the clock of every program that has `env` forward, or back, at once. */
export function fakeClock(owner) {
  const dir = tempDir(owner, { offset: "+0" });
  let offset = 0;
  return {
    env: { LD_PRELOAD: library(), FAKETIME_TIMESTAMP_FILE: path.join(dir, "offset"), FAKETIME_NO_CACHE: "1", FAKETIME_DONT_FAKE_MONOTONIC: "1" },
    shift(seconds) {
      offset += Math.round(seconds);
      writeFiles(dir, { offset: offset < 0 ? `${offset}` : `+${offset}` });
    },
  };
}
