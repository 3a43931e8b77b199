// Waiting for a condition, never for a fixed time.

import { setTimeout as sleep } from "node:timers/promises";

/** The processes whose last output a timeout shows. */
export const witnesses = new Set();

/** Thrown by a condition that can no longer come true, to end the wait at once. */
export class Hopeless extends Error {}

/**
 * Polls `condition` until it gives something truthy, and returns that. A condition that throws is
 * "not yet". `options` is `{ what, timeout, every }`, or just `what`: text, or a function that is
 * called on failure and so can say how far things got.
 */
export async function until(condition, options = {}) {
  const { what, timeout = 60_000, every = 100 } = typeof options === "object" ? options : { what: options };
  const deadline = Date.now() + timeout;
  for (let pause = 5; ; pause = Math.min(pause * 2, every)) {
    let last;
    try {
      const value = await condition();
      if (value) return value;
      last = `it last gave ${value}`;
    } catch (error) {
      if (error instanceof Hopeless) throw error;
      last = `it last threw: ${error.message}`;
    }
    if (Date.now() > deadline) {
      const awaited = typeof what === "function" ? await what() : (what ?? condition);
      const logs = [...witnesses].map((witness) => witness.testimony());
      throw new Error([`waited ${timeout / 1000} s for ${awaited}; ${last}`, ...logs].join("\n"));
    }
    await sleep(pause);
  }
}
