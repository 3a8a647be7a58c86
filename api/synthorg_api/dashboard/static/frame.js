// What surrounds every page: navigation, the live switch, the theme and who is signed in.

import { session, signOut } from "./api.js";
import { h } from "./dom.js";
import { sentence } from "./format.js";
import { icon } from "./icons.js";
import { link } from "./location.js";
import { redraw, refresh, setLive } from "./screen.js";
import { button, card, empty, notice } from "./widgets.js";

const THEME = "synthorg.theme";
const SECTIONS = [
  ["", "Overview", "pulse"],
  ["tasks", "Tasks", "list"],
  ["queues", "Queues", "layers"],
  ["workers", "Workers", "server"],
  ["schedules", "Schedules", "clock"],
  ["dead-letters", "Dead letters", "warning"],
  ["submit", "Submit", "plus"],
];

const root = document.documentElement;
const systemTheme = () => (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");

export function restoreTheme() {
  root.dataset.theme = localStorage.getItem(THEME) ?? "";
}

function switchTheme() {
  const other = (root.dataset.theme || systemTheme()) === "dark" ? "light" : "dark";
  if (other === systemTheme()) localStorage.removeItem(THEME);
  else localStorage.setItem(THEME, other);
  restoreTheme();
  redraw();
}

function leave() {
  signOut();
  refresh();
}

export const brand = () =>
  h("a.brand", { href: link("") }, h("img", { src: "static/logo.svg", alt: "" }), "SynthOrg");

export function frame({ page, data, error, isLive, isHeld }) {
  const section = ([path, title, picture]) =>
    h("a", { href: link(path), "aria-current": path === page.section && "page" }, icon(picture), title);
  return h(
    "div.frame",
    h("button.skip", { onclick: () => document.querySelector("main").focus() }, "Skip to the content"),
    h("header.side", brand(), h("nav", { "aria-label": "Pages" }, SECTIONS.map(section)), tools(error, isLive, isHeld)),
    h("main", { key: page.path, tabindex: -1 }, errorNotice(error, data), data && page.view(data)),
  );
}

function liveState(error, isLive, isHeld) {
  if (!isLive) return ["Paused", "cancelled"];
  if (error?.status === 0) return ["Offline", "failed"];
  return isHeld ? ["Held", "retrying"] : ["Live", "completed"];
}

function tools(error, isLive, isHeld) {
  const { name, role } = session.identity ?? {};
  const [state, tone] = liveState(error, isLive, isHeld);
  const tool = (label, onclick, ...content) => h("button.tool", { title: label, "aria-label": label, onclick }, content);
  return h(
    "div.tools",
    name && h("span.who", h("b", name), `role ${role}`),
    tool(`${state}: ${isLive ? "pause" : "resume"} updates`, () => setLive(!isLive), h(`i.dot.${tone}`), state),
    tool("Switch between light and dark", switchTheme, icon("contrast")),
    name && tool("Sign out", leave, icon("exit")),
  );
}

function errorNotice(error, data) {
  if (!error) return null;
  const text = `${sentence(error.message)}.`;
  if (data) return notice("failed", text, "What you see may be out of date. Trying again.");
  if (error.status !== 404) return card(null, empty("This page cannot be shown", text, button("Try again", { onclick: refresh })));
  return card(null, empty("Not found", `${text} It may have been deleted, or pruned for its age.`, button("Search the tasks", { href: link("tasks") })));
}
