// Recent events, and where each now stands.

import { get } from "./api.js";
import { chip, el, fill, href, onChange, select, time } from "./dom.js";

/** @typedef {import("./api.js").Verdict} Verdict */

/** The most pressing first. */
const OUTCOMES = ["dead", "waiting", "delivered", "merged", "filtered"];
const SHOWN = 3;

/** @param {Verdict} a @param {Verdict} b */
export const byUrgency = (a, b) => OUTCOMES.indexOf(a.outcome) - OUTCOMES.indexOf(b.outcome);

/** @param {string} what @param {string[]} names @param {string | null} chosen */
export function chooser(what, names, chosen) {
  const options = [...new Set([...names, ...(chosen ? [chosen] : [])])].map((name) => /** @type {[string, string]} */ ([name, name]));
  return select(what, [["", `All ${what.toLowerCase()}s`], ...options], chosen ?? "");
}

/** @param {import("./api.js").Context} context @returns {import("./api.js").View} */
export function eventsView({ parameters, status, refresh }) {
  const placeholder = "Search by id, type or subject";
  const controls = {
    search: el("input", { type: "search", className: "grow", placeholder, ariaLabel: placeholder, value: parameters.get("search") ?? "" }),
    source: chooser("Source", status.sources.map(({ name }) => name), parameters.get("source")),
    pipeline: chooser("Pipeline", status.pipelines.map(({ name }) => name), parameters.get("pipeline")),
    outcome: chooser("Outcome", OUTCOMES, parameters.get("outcome")),
  };
  const filter = () => Object.fromEntries(Object.entries(controls).map(([name, control]) => [name, control.value]));
  const list = el("div", "stack");
  const pause = el("button", "", "Pause");
  let [paused, asked, limit] = [false, true, 100];

  function ask() {
    asked = true;
    history.replaceState(null, "", href("events", filter()));
    refresh();
  }
  pause.onclick = () => {
    paused = !paused;
    pause.textContent = paused ? "Resume" : "Pause";
  };
  const older = el("button", "", "Show older events");
  older.onclick = () => {
    limit = 500;
    ask();
  };

  const draw = onChange((/** @type {[import("./api.js").Listing, Record<string, string>]} */ [{ events, more, warning }, filter]) => {
    const head = el("thead", "", el("tr", "", ["Time", "Event", "Subject", "Outcome"].map((title) => el("th", "", title))));
    const rows = events.map(({ event, verdicts }) => row(event, verdicts.filter(({ pipeline }) => pipeline === (filter.pipeline || pipeline))));
    const nothing = Object.values(filter).some(Boolean) ? "No recent event matches." : "No events yet. Each appears here once a pipeline has seen it.";
    fill(
      list,
      warning && el("p", "notice warn", warning),
      rows.length ? el("div", "card table", el("table", "", head, el("tbody", "", rows))) : el("p", "card empty", nothing),
      more && el("div", "row", limit < 500 ? older : el("p", "soft", "Search to find older events.")),
    );
  });

  return {
    nodes: [el("div", "row", el("h1", "grow", "Events"), pause), el("div", { className: "row", oninput: ask }, Object.values(controls)), list],
    async update() {
      if (paused && !asked) return;
      asked = false;
      const wanted = filter();
      draw([await get("events", { ...wanted, limit: String(limit) }), wanted]);
    },
  };
}

/** @param {import("./api.js").Heading} event @param {Verdict[]} verdicts */
function row(event, verdicts) {
  verdicts.sort(byUrgency);
  // Beside a pipeline that took the event, those that did not are noise.
  const taken = verdicts.filter(({ outcome }) => outcome !== "filtered");
  const shown = (taken.length ? taken : verdicts).slice(0, SHOWN);
  const reason = shown[0]?.reason;
  return el(
    "tr",
    "",
    el("td", "", time(event.at)),
    el("td", "", el("a", { href: href("event", { uid: event.uid }) }, event.type || "no type"), el("div", "clip", `${event.source} · ${event.id}`)),
    el("td", { className: "clip", title: event.subject }, event.subject),
    el(
      "td",
      "",
      el(
        "div",
        "row",
        shown.map(({ outcome, pipeline }) => el("span", "", chip(outcome, outcome), ` ${pipeline}`)),
        verdicts.length > shown.length && el("span", "soft", `+${verdicts.length - shown.length}`),
      ),
      reason && el("div", { className: "clip", title: reason }, reason),
    ),
  );
}
