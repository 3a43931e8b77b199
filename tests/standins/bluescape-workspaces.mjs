// The content behind the Bluescape stand-in, which its v2 and v3 interfaces both serve.

import { isObject } from "./server.mjs";

const KEYWORDS = "base container context graph id index language list reverse set type value vocab".split(" ");

const isUri = (key) => /^[a-z][a-z0-9+.-]*:\S+$/i.test(key);
const isKeyword = (key) => key.startsWith("@") && KEYWORDS.includes(key.slice(1));

/** Expands every key to a URI with `prefix`. Throws on one that JSON-LD would not accept. */
export function expand(value, prefix) {
  if (Array.isArray(value)) return value.map((item) => expand(item, prefix));
  if (!isObject(value)) return value;
  const entries = Object.entries(value).map(([key, inner]) => {
    if (isKeyword(key)) return [key, inner];
    const uri = isUri(key) ? key : `${prefix ?? ""}${key}`;
    if (!isUri(uri) || key.startsWith("@")) throw new Error(`the trait key "${key}" is no URI and no JSON-LD keyword`);
    return [uri, expand(inner, prefix)];
  });
  return Object.fromEntries(entries);
}

export class Workspaces {
  #byId = new Map();

  /** Makes a workspace if it is new. A member is { email, first_name, last_name }; one with no email is a group. */
  add(id, members) {
    if (!this.#byId.has(id)) this.#byId.set(id, { elements: [], members: [] });
    const workspace = this.#byId.get(id);
    workspace.members = members ?? workspace.members;
    return workspace;
  }

  get(id) {
    return this.#byId.get(id);
  }

  /** `type` is the v3 name, such as Note. `history` is the append-only list of traits. */
  addElement(workspace, id, type, { history = [], ingestionState = "complete_success", ...rest } = {}) {
    const element = { id, type, history, ingestionState, ...rest };
    this.add(workspace).elements.push(element);
    return element;
  }
}

/** The latest value of each trait, without those set to null. */
export function latest(element) {
  return Object.fromEntries(Object.entries(Object.assign({}, ...element.history)).filter(([, value]) => value !== null));
}
