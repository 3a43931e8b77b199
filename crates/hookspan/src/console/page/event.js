// One event: its payload, and each run with its attempts, requests and replies.

import { ApiError, get } from "./api.js";
import { chip, counted, el, fill, href, onChange, time } from "./dom.js";
import { byUrgency } from "./events.js";
import { action } from "./held.js";
import { showBody } from "./json.js";
import { tryButton } from "./try.js";

/** @typedef {import("./api.js").Run} Run */

/** The event as templates see it, or nothing if its payload was not kept. @param {import("./api.js").Story} story */
export function contentOf({ event, runs }) {
  const detail = runs.find((run) => run.detail)?.detail;
  return detail ? { attributes: { ...event, time: detail.time, workspace: detail.workspace }, data: detail.data } : undefined;
}

/** @param {import("./api.js").Context} context @returns {import("./api.js").View} */
export function eventView({ parameters, refresh }) {
  const page = el("div", "stack");

  const draw = onChange((/** @type {import("./api.js").Story} */ story) => {
    const { event, runs, warning } = story;
    const content = contentOf(story);
    const { id, source, subject } = event;
    const facts = Object.entries({ id, source, subject, time: content?.attributes.time, workspace: content?.attributes.workspace });
    const [filtered, ran] = [true, false].map((side) => runs.filter((run) => (run.verdicts[0]?.outcome === "filtered") === side));
    const latest = new Map(ran.map((run) => [run.verdicts[0].pipeline, run.verdicts[0]]));
    const pipelines = [...latest.values()].sort(byUrgency).map(({ pipeline }) => pipeline);
    const verdicts = filtered.flatMap((run) => run.verdicts);
    fill(
      page,
      el("div", "row", el("h1", "grow", event.type || "Event"), content && tryButton(content.attributes, content.data.text)),
      warning && el("p", "notice warn", warning),
      el("dl", "card facts", facts.map(([name, value]) => value && el("div", "", el("dt", "", name), el("dd", "", value)))),
      el(
        "div",
        "halves story",
        el(
          "div",
          "stack",
          pipelines.map((name) => pipelineCard(event.uid, ran.filter((run) => run.verdicts[0].pipeline === name), refresh)),
          verdicts.length > 0 &&
            el(
              "section",
              "card stack",
              el("h2", "", `Filtered by ${counted(verdicts.length, "pipeline")}`),
              verdicts.map(({ pipeline, reason }) => el("p", "", `${pipeline}: `, el("span", "soft", reason))),
            ),
        ),
        el("section", "card stack", el("h2", "", "Payload"), content ? showBody(content.data) : el("p", "soft", "It is no longer kept.")),
      ),
    );
  });

  return {
    nodes: [page],
    async update() {
      try {
        draw(await get(`events/${encodeURIComponent(parameters.get("uid") || "none")}`));
      } catch (error) {
        if (!(error instanceof ApiError && error.status === 404)) throw error;
        if (page.hasChildNodes()) return;
        fill(page, el("p", "card empty", "This event has not run yet, or is older than the history. ", el("a", { href: href("events") }, "See recent events")));
      }
    },
  };
}

/** @param {string} uid @param {Run[]} runs of one pipeline, oldest first @param {() => void} refresh */
function pipelineCard(uid, runs, refresh) {
  const [last, earlier] = [runs[runs.length - 1], runs.slice(0, -1)];
  const { pipeline, outcome, step, reason } = last.verdicts[0];
  const explained = last.detail?.attempts.some((attempt) => attempt.error === reason);
  const fold = el("details", "", el("summary", "", counted(earlier.length, "earlier run")));
  // There may be hundreds, so they are laid out only when asked for.
  fold.addEventListener("toggle", () => fold.append(el("div", "stack", earlier.flatMap(attempts))), { once: true });
  return el(
    "section",
    "card stack",
    el(
      "div",
      "row",
      el("h2", "", pipeline),
      chip(outcome, outcome),
      el("span", "grow", time(last.at)),
      outcome === "dead" && action("dead", "Replay", { ids: [uid], pipeline }, refresh),
    ),
    outcome === "merged" && el("p", "soft", "A debounce or a digest folded it into another event's run."),
    reason && !explained && el("p", `notice ${outcome}`, step ? `${step}: ${reason}` : reason),
    earlier.length > 0 && fold,
    attempts(last),
  );
}

/** @param {Run} run */
function attempts({ at, detail }) {
  if (!detail) return [el("p", "soft", time(at), " The requests of this run are no longer kept.")];
  const blocks = detail.attempts.map(({ step, item, started, micros, error, calls }) => {
    const took = `${(micros / 1000).toLocaleString([], { maximumFractionDigits: 1 })} ms`;
    return el(
      "div",
      `stack attempt ${error ? "bad" : "good"}`,
      el("div", "row", el("strong", "grow", step, item !== null && ` · item ${item + 1}`), el("span", "soft", took), time(started)),
      error && el("p", "notice", error),
      calls.map((call) => showCall(call, !!error)),
    );
  });
  return detail.attempts_left_out ? [...blocks, el("p", "soft", `${counted(detail.attempts_left_out, "more attempt")} not kept`)] : blocks;
}

/** @param {import("./api.js").Call} call @param {boolean} open */
function showCall({ method, url, request, status, reply }, open) {
  // A log step has a message and no address.
  if (!url.text) return showBody(request);
  return el(
    "details",
    { open },
    el("summary", "", el("code", "", `${method} ${url.text} → ${status ?? "no reply"}`)),
    el("div", "stack", el("h3", "", "Request"), showBody(request), status !== null && [el("h3", "", "Reply"), showBody(reply)]),
  );
}
