// The chart under a real API server and real controllers, in namespaces at the `restricted` level.
// The parts are one file's tests, so that they share one control plane.

import { describe } from "node:test";
import backends from "./chart/backends.mjs";
import check from "./chart/check.mjs";
import lifecycle from "./chart/lifecycle.mjs";
import scaling from "./chart/scaling.mjs";
import values from "./chart/values.mjs";

// Most of a test's time is a wait for a controller.
describe("the chart", { concurrency: 4 }, () => {
  for (const part of [lifecycle, check, backends, scaling, values]) part();
});
