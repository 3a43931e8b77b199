// Building the page. Text only ever becomes a text node: the page's policy forbids parsing HTML.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string | Partial<HTMLElementTagNameMap[Tag]>} properties or just the class
 * @param {...(Child | Child[])} children
 */
export function el(tag, properties, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, typeof properties === "string" ? { className: properties } : properties);
  fill(element, ...children);
  return element;
}

/** @param {Element} parent @param {...(Child | Child[])} children */
export function fill(parent, ...children) {
  parent.replaceChildren(...children.flat().flatMap((child) => (child ? [child] : [])));
}

/** @param {string} tag @param {Record<string, string>} attributes @param {Node[]} children */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/**
 * Wraps `draw` so that it runs only for new data, and a refresh leaves a selection or a click alone.
 * @template T
 * @param {(data: T) => void} draw
 * @returns {(data: T) => void}
 */
export function onChange(draw) {
  let drawn = "";
  return (data) => {
    const text = JSON.stringify(data);
    if (text !== drawn) draw(data);
    drawn = text;
  };
}

/** @param {string} label @param {[string, string][]} options value and text @param {string} chosen */
export function select(label, options, chosen) {
  return el("select", { ariaLabel: label }, options.map(([value, text]) => el("option", { value, selected: value === chosen }, text)));
}

/** @param {string} tone @param {string} text */
export const chip = (tone, text) => el("span", `chip ${tone}`, text);

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

/** Local time, with the date unless it is today. @param {number | string} when */
export function time(when) {
  const date = new Date(when);
  const day = date.toDateString() === new Date().toDateString() ? "" : date.toLocaleDateString([], { month: "short", day: "numeric" });
  return el("time", { className: "soft", title: date.toJSON() }, `${day} ${date.toLocaleTimeString([], { hourCycle: "h23" })}`.trim());
}

/** The address of a view, leaving out empty parameters. @param {string} view @param {Record<string, string>} parameters */
export function href(view, parameters = {}) {
  const query = String(new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)));
  return `#/${view}${query && "?"}${query}`;
}

let toastTimer = 0;

/** @param {string} text */
export function toast(text) {
  const element = /** @type {HTMLElement} */ (document.getElementById("toast"));
  element.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = window.setTimeout(() => element.replaceChildren(), 6000);
}
