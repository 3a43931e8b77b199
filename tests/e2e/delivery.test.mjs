// The delivery rules, on every bus. The suites share this file so that they share its brokers.

import { forEachBus } from "../harness/index.mjs";
import crashes from "./delivery/crashes.mjs";
import deadLetters from "./delivery/dead-letters.mjs";
import fanOut from "./delivery/fan-out.mjs";
import order from "./delivery/order.mjs";
import quiet from "./delivery/quiet.mjs";
import removal from "./delivery/removal.mjs";
import retries from "./delivery/retries.mjs";

const suites = [retries, order, deadLetters, fanOut, quiet, removal, crashes];

forEachBus((test) => suites.forEach((suite) => suite(test)), { concurrency: 4 });
