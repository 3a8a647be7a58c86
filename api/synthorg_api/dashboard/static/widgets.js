// The small parts that pages are made of.

import { can } from "./api.js";
import { h } from "./dom.js";
import { date, number, relative } from "./format.js";
import { link, taskLink } from "./location.js";

export const STATUSES = ["waiting", "queued", "running", "retrying", "completed", "failed", "cancelled"];
export const isFinal = (status) => STATUSES.indexOf(status) >= STATUSES.indexOf("completed");

export const badge = (text, tone = text) => h("span.badge", { class: tone }, text);
export const quiet = (...content) => h("span.quiet", content);
export const none = () => quiet("–");
export const time = (at) => (at ? h("time", { datetime: at, title: date(at) }, relative(at)) : none());
export const taskId = (id) => h("a.mono", { href: taskLink(id) }, id);
export const chips = (names) => (names.length ? h("span.chips", names.map((name) => h("span", name))) : none());
export const command = (text) => h("pre.command", text);
export const count = (value, href) => (value ? h("a", { href }, number(value)) : quiet("0"));

/** `needs` is a role. Without it the button is shown, but off, and says why. */
export function button(label, { needs, href, ...props }) {
  if (needs && !can(needs)) return h("button.button", { ...props, disabled: true, title: `Needs the role ${needs}` }, label);
  return href ? h("a.button", { href, ...props }, label) : h("button.button", { type: "button", ...props }, label);
}

export const heading = (title, about, ...actions) =>
  h("header.heading", h("div", h("h1", title), about && h("p", about)), h("div.actions", actions));

export const card = (title, ...content) => h("section.card", title && h("h2", title), content);

export const empty = (title, ...advice) =>
  h("div.empty", h("h3", title), advice.map((each) => (typeof each === "string" ? h("p", each) : each)));

export const notice = (tone, title, text, action) =>
  h("div.notice", { class: tone }, h("i.dot"), h("p", h("b", title), " ", text), action);

/** Rows are [label, value]. Those with no value are left out. */
export const facts = (rows) =>
  h("dl.facts", rows.map(([label, value]) => (value ?? false) !== false && [h("dt", label), h("dd", value)]));

export const bar = (fraction, label) =>
  h("span.bar", {
    role: "progressbar",
    "aria-label": label,
    "aria-valuenow": Math.round(100 * fraction),
    "--filled": `${Math.min(100, 100 * fraction)}%`,
  });

export const meter = (used, total) =>
  h("span.meter", bar(total ? used / total : 0, "In use"), `${number(used)} of ${number(total)}`);

/** Columns are [label, cell(row), class]. At phone width each row becomes a card. */
export function table(columns, rows, keyOf) {
  const cell = (row, [label, content, kind]) =>
    h("td", { class: kind, "data-label": typeof label === "string" && label }, content(row));
  return h(
    "div.scroller",
    h(
      "table",
      h("thead", h("tr", columns.map(([label, , kind]) => h("th", { class: kind, scope: "col" }, label)))),
      h("tbody", rows.map((row) => h("tr", { key: keyOf(row) }, columns.map((column) => cell(row, column))))),
    ),
  );
}

export function pager(path, query, cursor, [first, next] = ["Newest", "Older"]) {
  if (!query.cursor && !cursor) return null;
  return h(
    "nav.pager",
    { "aria-label": "More" },
    query.cursor && button(first, { href: link(path, { ...query, cursor: null }) }),
    cursor && button(next, { href: link(path, { ...query, cursor }) }),
  );
}

/** Links of which one is current. Each is [content, href, isCurrent]. */
export const tabs = (label, choices) =>
  h(
    "nav.tabs",
    { "aria-label": label },
    choices.map(([content, href, isCurrent]) => h("a", { href, "aria-current": isCurrent && "true" }, content)),
  );
