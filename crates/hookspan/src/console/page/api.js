// The admin API, and the shapes of its answers.

/**
 * @typedef {{ name: string, type: string, up: boolean, problem?: string | null, needs_login?: boolean }} Part
 * @typedef {{ name: string, type: string, connection: string | null }} Step
 * @typedef {{ name: string, from: string[], steps: Step[], backlog: number | null, waiting: number | null, dead: number | null,
 *   stalled: string | null }} Pipeline
 * @typedef {{ version: string, bus_up: boolean, state_up: boolean, config_ok: boolean, config_problem: string | null,
 *   sources: Part[], connections: Part[], pipelines: Pipeline[],
 *   removed: { pipeline: string, backlog: number, waiting: number, dead_letters: number }[] }} Status
 *
 * @typedef {{ uid: string, at: number, id: string, source: string, type: string, subject: string }} Heading
 * @typedef {{ pipeline: string, outcome: string, step?: string, reason?: string }} Verdict
 * @typedef {{ events: { event: Heading, verdicts: Verdict[] }[], more: boolean, warning: string | null }} Listing
 * @typedef {{ text: string, cut_from?: number }} Body
 * @typedef {{ method: string, url: Body, request: Body, status: number | null, reply: Body }} Call
 * @typedef {{ step: string, item: number | null, started: number, micros: number, error: string | null, calls: Call[] }} Attempt
 * @typedef {{ time: string, workspace: string, data: Body, attempts: Attempt[], attempts_left_out: number }} Detail
 * @typedef {{ at: number, verdicts: Verdict[], detail: Detail | null }} Run
 * @typedef {{ event: Heading, runs: Run[], warning: string | null }} Story
 *
 * @typedef {{ id: string, source: string, type: string, subject?: string, time?: string, workspace?: string }} Attributes
 * @typedef {Attributes & { hookspanuid?: string, data?: unknown }} Envelope
 * @typedef {{ id: string, pipeline: string, step: string, error: string, event: Envelope,
 *   died?: string, done?: string[], events?: Envelope[], attempts?: number }} Held a dead letter or a waiting event
 * @typedef {{ items: Held[], total: number }} Page
 *
 * @typedef {{ parameters: URLSearchParams, status: Status, refresh: () => void }} Context
 * @typedef {{ nodes: Node[], update?: (status: Status) => Promise<void> }} View `update` runs every few seconds
 */

const TOKEN = "hookspan admin token";

export class ApiError extends Error {
  /** @param {number} status 0 if there was no answer @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** The token is kept for this tab only, and no cookie carries it, so no other site can have it sent. @param {string} token */
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** The answer's text. Routes are relative, so the console works under a proxy's prefix. @param {string} route @param {object} [body] */
export async function call(route, body) {
  /** @type {Record<string, string>} */
  const headers = { "content-type": "application/json" };
  if (hasToken()) headers.authorization = `Bearer ${sessionStorage.getItem(TOKEN)}`;
  const options = body ? { method: "POST", body: JSON.stringify(body) } : { signal: AbortSignal.timeout(20_000) };
  const reply = await fetch(route, { headers, ...options }).catch(() => {
    throw new ApiError(0, "The bridge does not answer.");
  });
  if (reply.ok) return reply.text();
  const refusal = await reply.json().catch(() => ({}));
  throw new ApiError(reply.status, refusal.error ?? `The bridge answered ${reply.status}.`);
}

/** Keeps a payload's digits, in browsers that can. @param {string} _ @param {unknown} value @param {{ source?: string }} [context] */
function keepDigits(_, value, context) {
  const rounded = typeof value === "number" && context?.source && context.source !== String(value);
  return rounded ? /** @type {any} */ (JSON).rawJSON(context.source) : value;
}

/** @param {string} route @param {Record<string, string>} [query] empty ones are left out */
export async function get(route, query = {}) {
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return JSON.parse(await call(`api/${route}?${search}`), keepDigits);
}

/** @param {string} route @param {object} body */
export const post = async (route, body) => JSON.parse(await call(`api/${route}`, body));

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
