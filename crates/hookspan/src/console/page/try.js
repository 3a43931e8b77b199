// Trying a template or a condition against an event. The bridge evaluates it, and sends nothing.

import { get, messageOf, post } from "./api.js";
import { el, fill, href, select, toast } from "./dom.js";
import { contentOf } from "./event.js";
import { indent } from "./json.js";

/** @typedef {import("./api.js").Attributes} Attributes */

/** @type {[string, string][]} */
const USES = [
  ["text", "Template: plain text"],
  ["slack", "Template: Slack text"],
  ["url", "Template: URL"],
  ["json", "Template: JSON value"],
  ["condition", "CEL: condition"],
  ["list", "CEL: list"],
];
const [TEMPLATE, CONDITION] = ["{{event.type}} from {{event.source}} at {{date event.time}}", 'event.subject != ""'];

/** What is being tried. It outlasts a visit to another view. */
const draft = { as: "text", source: TEMPLATE, scope: "" };

/** @param {Attributes} attributes @param {string} data */
function scopeOf({ id, source, type, subject = "", time = "", workspace = "" }, data) {
  return indent(`{"event":${JSON.stringify({ id, source, type, subject, time, workspace })},"data":${data},"steps":{}}`);
}

/** @param {Attributes} attributes @param {string} data */
export function tryButton(attributes, data) {
  return el("a", { className: "button", href: href("try"), onclick: () => (draft.scope = scopeOf(attributes, data)) }, "Try a template");
}

/** @returns {import("./api.js").View} */
export function tryView() {
  const use = select("Use as", USES, draft.as);
  const source = el("textarea", { rows: 6, spellcheck: false, value: draft.source });
  const scope = el("textarea", { rows: 22, spellcheck: false, value: draft.scope });
  const recent = select("Recent event", [["", "Choose…"]], "");
  const output = el("output", "");
  let latest = 0;

  async function evaluate() {
    if ([TEMPLATE, CONDITION].includes(source.value) && use.value !== draft.as) source.value = /^(condition|list)$/.test(use.value) ? CONDITION : TEMPLATE;
    Object.assign(draft, { as: use.value, source: source.value, scope: scope.value });
    const mine = ++latest;
    const { result, error } = await post("try", draft).catch((error) => ({ error: messageOf(error) }));
    if (mine === latest) fill(output, error ? el("p", "notice bad", error) : el("pre", "", result || el("span", "soft", "empty")));
  }

  async function choose() {
    if (!recent.value) return;
    const content = contentOf(await get(`events/${recent.value}`));
    if (!content || content.data.cut_from) toast("This event's whole payload is not in the history.");
    if (content) scope.value = scopeOf(content.attributes, content.data.text);
  }

  async function start() {
    /** @type {import("./api.js").Listing} */
    const { events } = await get("events", { limit: "50" });
    recent.append(...events.map(({ event }) => el("option", { value: event.uid }, `${event.type} · ${event.subject || event.id}`.slice(0, 80))));
    if (scope.value) return;
    scope.value = scopeOf({ id: "1", source: "example", type: "note.create", time: new Date().toISOString() }, '{"title":"Hello"}');
    recent.selectedIndex = Math.min(1, events.length);
    await choose();
  }

  /** @param {Promise<void>} work */
  const thenEvaluate = (work) => work.catch((error) => toast(messageOf(error))).then(evaluate);
  recent.onchange = () => thenEvaluate(choose());
  use.onchange = source.oninput = scope.oninput = evaluate;
  thenEvaluate(start());

  /** @param {string} title @param {Node} control */
  const field = (title, control) => el("label", "", el("span", "", title), control);
  return {
    nodes: [
      el("div", "", el("h1", "", "Try a template or a condition"), el("p", "soft", "The bridge evaluates it as a pipeline would. Nothing is sent.")),
      el(
        "div",
        "halves",
        el("section", "card stack", field("Use as", use), field("Template or expression", source), field("Result", output)),
        el("section", "card stack", field("Recent event", recent), field("What it sees (add steps or item here)", scope)),
      ),
    ],
  };
}
