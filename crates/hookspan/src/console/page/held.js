// Dead letters and waiting events: why each is held, and what can be done about it.

import { get, messageOf, post } from "./api.js";
import { chip, counted, el, fill, href, onChange, time, toast } from "./dom.js";
import { chooser } from "./events.js";
import { showBody } from "./json.js";
import { tryButton } from "./try.js";

/** @typedef {import("./api.js").Context} Context @typedef {"dead" | "waiting"} Kind */

const PAGE = 25;

const KINDS = {
  dead: { title: "Dead letters", noun: "dead letter", again: "Replay", about: "A replay resumes at the failed step, with the current configuration." },
  waiting: { title: "Waiting events", noun: "waiting event", again: "Retry", about: "These wait for a retry, a rate limit, their turn, a debounce or a digest." },
};

/** @type {Record<string, string>} */
const DONE = { Replay: "Replaying", Retry: "Retrying", Drop: "Dropped" };

/**
 * A button that posts `selection`. Its label starts with Replay, Retry or Drop.
 * @param {Kind} kind @param {string} label @param {object} selection @param {() => void} refresh @param {string} [question] asked first
 */
export function action(kind, label, selection, refresh, question) {
  const [verb] = label.split(" ");
  const button = el("button", verb === "Drop" ? "danger" : label === verb ? "primary" : "", label);
  button.onclick = async () => {
    if (question && !confirm(question)) return;
    button.disabled = true;
    const answer = post(`${kind}/${verb.toLowerCase()}`, selection);
    toast(await answer.then(({ count }) => `${DONE[verb]} ${counted(count, KINDS[kind].noun)}`, messageOf));
    button.disabled = false;
    refresh();
  };
  return button;
}

/** @param {Context} context */
export const deadView = (context) => heldView("dead", context);
/** @param {Context} context */
export const waitingView = (context) => heldView("waiting", context);

/** @param {Kind} kind @param {Context} context @returns {import("./api.js").View} */
function heldView(kind, { parameters, status, refresh }) {
  const { title, noun, again, about } = KINDS[kind];
  const pipeline = parameters.get("pipeline") ?? "";
  const offset = Math.max(0, parseInt(parameters.get("offset") ?? "") || 0);
  const choice = chooser("Pipeline", [...status.pipelines.map(({ name }) => name), ...status.removed.map((row) => row.pipeline)], pipeline);
  choice.onchange = () => (location.hash = href(kind, { pipeline: choice.value }));
  const [actions, list] = [el("div", "row"), el("div", "stack")];
  /** The cards on show, by their content, so that a change to one leaves the others as they are. @type {Map<string, Node>} */
  let cards = new Map();

  const draw = onChange((/** @type {import("./api.js").Page} */ { items, total }) => {
    const all = { all: true, ...(pipeline && { pipeline }) };
    const these = `every ${noun}${pipeline && ` of ${pipeline}`} (${total.toLocaleString()} now)`;
    /** @param {string} text @param {number} to */
    const turn = (text, to) => el("a", { className: "button", href: href(kind, { pipeline, offset: String(Math.max(0, to)) }) }, text);
    fill(actions, total > 0 && [action(kind, `${again} all`, all, refresh, `${again} ${these}?`), action(kind, "Drop all", all, refresh, `Drop ${these} for good?`)]);
    cards = new Map(items.map((item) => [JSON.stringify(item), cards.get(JSON.stringify(item)) ?? card(kind, item, refresh)]));
    fill(
      list,
      items.length ? [...cards.values()] : el("p", "card empty", total ? "There is nothing on this page." : `No ${noun}s.`),
      total > items.length &&
        el(
          "div",
          "row",
          el("span", "soft grow", items.length > 0 && `${offset + 1}–${offset + items.length} of ${total.toLocaleString()}`),
          offset > 0 && turn("Previous", Math.min(offset, total) - PAGE),
          offset + PAGE < total && turn("Next", offset + PAGE),
        ),
    );
  });

  return {
    nodes: [el("div", "row", el("div", "grow", el("h1", "", title), el("p", "soft", about)), choice, actions), list],
    update: async () => draw(await get(kind, { pipeline, offset: String(offset), limit: String(PAGE) })),
  };
}

/** @param {Kind} kind @param {import("./api.js").Held} held @param {() => void} refresh */
function card(kind, { id, pipeline, step, error, event, died, done = [], events = [], attempts }, refresh) {
  const [one, data] = [{ ids: [id], pipeline }, JSON.stringify(event.data ?? null)];
  const facts = [event.source, event.id, event.subject, events.length && `a digest of ${events.length}`, attempts && counted(attempts, "failed attempt")];
  const fold = el("details", "", el("summary", "", "Payload"));
  fold.addEventListener("toggle", () => fold.append(showBody({ text: data }), el("div", "row", tryButton(event, data))), { once: true });
  return el(
    "article",
    "card stack held",
    el(
      "div",
      "row",
      el("h2", "", el("a", { href: href("event", { uid: event.hookspanuid ?? "" }) }, event.type || "no type")),
      chip("plain", pipeline),
      el("span", "grow", died && time(died)),
      el(
        "div",
        "row",
        (kind === "dead" || error) && action(kind, KINDS[kind].again, one, refresh),
        done.length > 0 && action(kind, "Replay from start", { ...one, from_start: true }, refresh, `This repeats ${done.join(", ")}. Go on?`),
        action(kind, "Drop", one, refresh, `Drop the event ${event.id} for good?`),
      ),
    ),
    el("p", "soft", facts.filter(Boolean).join(" · ")),
    error ? el("p", `notice ${kind}`, el("strong", "", `${step}: `), error) : el("p", "notice plain", "It has not had its turn yet."),
    fold,
  );
}
