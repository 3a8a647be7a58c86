// Users' JSON and errors, laid out for reading.

import { toast } from "./actions.js";
import { h } from "./dom.js";
import { number } from "./format.js";

const MOST_TOKENS = 4000;
const MOST_CHARACTERS = 40_000;
const ONE_LINE = 60;

export function jsonView(raw) {
  const isShort = raw.text.length <= ONE_LINE;
  const tokens = [];
  let remaining = MOST_CHARACTERS;
  for (const token of raw.tokens()) {
    if (tokens.length === MOST_TOKENS || remaining <= 0) break;
    const text = token[0] === '"' ? JSON.stringify(JSON.parse(token)) : token;
    tokens.push(text.slice(0, remaining));
    remaining -= text.length;
  }
  const isCut = tokens.length === MOST_TOKENS || remaining <= 0;
  return h(
    "div.value",
    h("pre", { tabindex: 0 }, layOut(tokens, isShort), isCut && " …"),
    navigator.clipboard && h("button.copy", { onclick: () => copy(raw.text) }, "Copy"),
    isCut && h("button.button.small", { onclick: () => save(raw.text) }, `Download all ${number(raw.text.length)} characters`),
  );
}

function layOut(tokens, onOneLine) {
  let depth = 0;
  const newLine = () => (onOneLine ? "" : `\n${"  ".repeat(depth)}`);
  const opens = (token) => token === "{" || token === "[";
  const closes = (token) => token === "}" || token === "]";
  return tokens.map((token, i) => {
    if (opens(token)) return closes(tokens[i + 1]) ? token : (depth++, token + newLine());
    if (closes(token)) return opens(tokens[i - 1]) ? token : (depth--, newLine() + token);
    if (token === ",") return `,${newLine() || " "}`;
    if (token === ":") return ": ";
    return h("span", { class: tokens[i + 1] === ":" ? "key" : token[0] === '"' ? "string" : "literal" }, token);
  });
}

function copy(text) {
  navigator.clipboard.writeText(text).then(
    () => toast("Copied."),
    () => toast("The browser does not let this page copy.", "failed"),
  );
}

function save(text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
  Object.assign(document.createElement("a"), { href, download: "value.json" }).click();
  URL.revokeObjectURL(href);
}

export const errorView = ({ type, message, traceback }, { open = false } = {}) =>
  h(
    "div.error",
    h("p", h("b", type), message && `: ${message}`),
    traceback && h("details", { open }, h("summary", "Traceback"), h("pre", { tabindex: 0 }, traceback)),
  );
