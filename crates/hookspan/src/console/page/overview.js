// The picture: sources, pipelines and connections, with the wires between them.

import { chip, counted, el, fill, href, onChange, svg } from "./dom.js";
import { meter, rate, sample } from "./rates.js";

/** @typedef {import("./api.js").Status} Status */

/** @returns {import("./api.js").View} */
export function overview() {
  const [head, flow, wires] = [el("div", "stack"), el("div", "flow"), svg("svg", { class: "wires", "aria-hidden": "true" })];
  /** @type {Map<string, { card: HTMLElement, meter: HTMLElement }>} */
  const nodes = new Map();
  /** @type {[string, string, string][]} from, to, and the one whose rate says if it is busy */
  let links = [];

  /** @param {string} key @param {string} tone @param {Node | string} name @param {...import("./dom.js").Child} lines */
  function node(key, tone, name, ...lines) {
    const meter = el("span", "row");
    const card = el("article", "card stack node", el("div", "row", el("span", `dot ${tone}`), el("h3", "grow", name), meter), ...lines);
    nodes.set(key, { card, meter });
    return card;
  }

  /** @param {"source" | "connection"} kind @param {import("./api.js").Part} part */
  function partNode(kind, { name, type, up, problem, needs_login }) {
    const trouble = needs_login ? `Needs a login: run hookspan login ${name}` : problem || (!up && "Down");
    const title = kind === "source" ? el("a", { href: href("events", { source: name }) }, name) : name;
    const tone = !up || needs_login ? "bad" : problem ? "warn" : "good";
    return node(`${kind}:${name}`, tone, title, el("p", "soft", type), trouble && el("p", `notice ${tone}`, trouble));
  }

  /** @param {import("./api.js").Pipeline} pipeline */
  function pipelineNode({ name, from, steps, backlog, waiting, dead, stalled }) {
    /** @param {string} view @param {string} text */
    const link = (view, text) => el("a", { className: `chip ${view}`, href: href(view, { pipeline: name }) }, text);
    const onBus = (backlog ?? 0) - (waiting ?? 0);
    return node(
      `pipeline:${name}`,
      dead || stalled ? "bad" : waiting || backlog === null ? "warn" : "good",
      el("a", { href: href("events", { pipeline: name }) }, name),
      el("p", "soft", [from.join(", "), ...steps.map((step) => step.type)].join(" → ")),
      stalled && el("p", "notice bad", `Stalled: it waits for ${stalled}`),
      el(
        "div",
        "row",
        !backlog && chip("plain", backlog === null ? "backlog unknown" : "no backlog"),
        onBus > 0 && chip("plain", `${onBus.toLocaleString()} on the bus`),
        !!waiting && link("waiting", `${waiting.toLocaleString()} waiting`),
        !!dead && link("dead", counted(dead, "dead letter")),
      ),
    );
  }

  const draw = onChange((/** @type {Status} */ status) => {
    /** @param {string} title @param {Node[]} cards */
    const column = (title, cards) => el("section", "stack", el("h2", "", title), cards.length ? cards : el("p", "soft", "None"));
    nodes.clear();
    fill(head, health(status));
    fill(
      flow,
      wires,
      column("Sources", status.sources.map((part) => partNode("source", part))),
      column("Pipelines", status.pipelines.map(pipelineNode)),
      column("Connections", status.connections.map((part) => partNode("connection", part))),
    );
    links = [];
    for (const { name, from, steps } of status.pipelines) {
      const key = `pipeline:${name}`;
      for (const source of from) links.push([`source:${source}`, key, `source:${source}`]);
      for (const connection of new Set(steps.map((step) => step.connection))) links.push([key, `connection:${connection}`, key]);
    }
  });

  function drawWires() {
    const paths = links.map(([from, to, pace]) => {
      const [a, b] = [nodes.get(from)?.card, nodes.get(to)?.card];
      if (!a || !b) return null;
      const [x1, y1, x2, y2] = [a.offsetLeft + a.offsetWidth, a.offsetTop + 23, b.offsetLeft, b.offsetTop + 23];
      const middle = (x1 + x2) / 2;
      return svg("path", { class: rate(pace) ? "busy" : "", d: `M${x1} ${y1}C${middle} ${y1} ${middle} ${y2} ${x2} ${y2}` });
    });
    fill(wires, paths);
  }
  new ResizeObserver(drawWires).observe(flow);

  return {
    nodes: [head, flow],
    async update(status) {
      draw(status);
      drawWires();
      await sample();
      for (const [key, node] of nodes) if (!key.startsWith("connection")) fill(node.meter, meter(key));
      drawWires();
    },
  };
}

/** @param {Status} status */
function health({ version, bus_up, state_up, config_ok, config_problem, removed }) {
  return [
    el(
      "div",
      "row",
      el("h1", "grow", "Overview"),
      bus_up ? chip("good", "bus up") : chip("bad", "bus down"),
      state_up ? chip("good", "state up") : chip("bad", "state down"),
      chip("plain", `v${version}`),
    ),
    !config_ok && el("p", "notice bad", "The last edit was refused, so the configuration before it still runs."),
    config_problem && el("pre", "card", config_problem),
    ...removed.map(({ pipeline, backlog, dead_letters }) => {
      const left = `${counted(backlog, "event")} and ${counted(dead_letters, "dead letter")}`;
      return el("p", "notice warn", `The removed pipeline ${pipeline} left ${left}. See hookspan backlog move and drop.`);
    }),
  ];
}
