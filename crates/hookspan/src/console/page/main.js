// Shows the view that the address names, and keeps it up to date while the tab is visible.

import { ApiError, get, hasToken, messageOf, setToken } from "./api.js";
import { chip, el, fill, href, onChange } from "./dom.js";
import { eventView } from "./event.js";
import { eventsView } from "./events.js";
import { deadView, waitingView } from "./held.js";
import { overview } from "./overview.js";
import { tryView } from "./try.js";

const EVERY = 2000;

/** @type {Record<string, (context: import("./api.js").Context) => import("./api.js").View>} */
const VIEWS = { "": overview, events: eventsView, event: eventView, waiting: waitingView, dead: deadView, try: tryView };

const [main, nav, trouble] = ["main", "nav", "#trouble"].map((selector) => /** @type {HTMLElement} */ (document.querySelector(selector)));

/** @type {import("./api.js").View | undefined} */
let view;
let timer = 0;
let running = false;
let wanted = false;

function address() {
  const [name, query] = location.hash.slice(2).split("?");
  return { name: Object.hasOwn(VIEWS, name) ? name : "", parameters: new URLSearchParams(query) };
}

const drawNav = onChange((/** @type {{ name: string, waiting: number, dead: number }} */ { name, waiting, dead }) => {
  /** @param {string} to @param {string} text @param {number} count */
  const link = (to, text, count = 0) => {
    const current = to === (name === "event" ? "events" : name);
    return el("a", { href: href(to), ariaCurrent: current ? "page" : null }, text, count > 0 && chip(to, count.toLocaleString()));
  };
  fill(nav, link("", "Overview"), link("events", "Events"), link("waiting", "Waiting", waiting), link("dead", "Dead letters", dead), link("try", "Try"));
});

async function update() {
  /** @type {import("./api.js").Status} */
  const status = await get("status");
  const { name, parameters } = address();
  const all = [...status.pipelines, ...status.removed.map(({ waiting, dead_letters }) => ({ waiting, dead: dead_letters }))];
  const total = (/** @type {"waiting" | "dead"} */ key) => all.reduce((sum, pipeline) => sum + (pipeline[key] ?? 0), 0);
  drawNav({ name, waiting: total("waiting"), dead: total("dead") });
  if (!view) {
    view = VIEWS[name]({ parameters, status, refresh });
    fill(main, view.nodes);
  }
  await view.update?.(status);
}

/** Updates now, or right after the update under way, so that answers never overtake each other. */
async function refresh() {
  wanted = running;
  if (running) return;
  running = true;
  clearTimeout(timer);
  const error = await update().catch((error) => error);
  running = false;
  const locked = error instanceof ApiError && error.status === 401;
  trouble.hidden = !error || locked;
  if (error) trouble.textContent = messageOf(error);
  if (locked) askForToken();
  else if (wanted) refresh();
  else if (!document.hidden) timer = window.setTimeout(refresh, EVERY);
}

function askForToken() {
  if (main.querySelector(".sign-in:not([inert])")) return;
  view = undefined;
  // A header can hold only these characters.
  const input = el("input", { type: "password", required: true, pattern: "[ -~]+", autocomplete: "current-password" });
  const form = el(
    "form",
    "card stack sign-in",
    el("h1", "", "Sign in"),
    el("p", "soft", "This bridge was started with ", el("code", "", "--admin-token"), "."),
    hasToken() && el("p", "notice bad", "That token was refused."),
    el("label", "", el("span", "", "Admin token"), input),
    el("button", "primary", "Sign in"),
  );
  form.onsubmit = (event) => {
    event.preventDefault();
    setToken(input.value.trim());
    form.inert = true;
    refresh();
  };
  fill(main, form);
  input.focus();
}

addEventListener("hashchange", () => {
  view = undefined;
  refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
