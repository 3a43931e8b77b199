// Laying out JSON as text. Parsing it would turn 1.50 into 1.5, and round a long id.

import { el } from "./dom.js";

const TOKEN = /"(?:[^"\\]|\\.)*"?|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/g;

/** Indents JSON, even if it was cut short. Other text is left alone. @param {string} text */
export function indent(text) {
  if (!/^\s*(\{\s*"|\[\s*["{[\d])/.test(text)) return text;
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.max(0, Math.min(depth, 20)))}`;
  const tokens = (text.match(TOKEN) ?? []).map((token) => {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    if (token === "{" || token === "[" || token === ",") return token + line();
    if (token === "}" || token === "]") return line() + token;
    return token === ":" ? ": " : token;
  });
  return tokens.join("");
}

/** @param {import("./api.js").Body} body */
export function showBody({ text, cut_from }) {
  const pieces = indent(text).split(/("(?:[^"\\\n]|\\.)*")/);
  const coloured = pieces.map((piece, index) => (index % 2 ? el("span", pieces[index + 1].startsWith(":") ? "key" : "string", piece) : piece));
  const note = cut_from !== undefined && el("span", "soft", `\n… only the start of ${cut_from.toLocaleString()} bytes was kept`);
  return el("pre", { tabIndex: 0 }, text ? coloured : el("span", "soft", "empty"), note);
}
