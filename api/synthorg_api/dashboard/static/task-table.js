// A list of tasks, as a search returns them.

import { h } from "./dom.js";
import { duration, secondsBetween } from "./format.js";
import { taskLink } from "./location.js";
import { badge, bar, none, quiet, table, time } from "./widgets.js";
import { waitOf } from "./wording.js";

export function runTime({ status, started_at, finished_at }) {
  const hasOne = started_at && (finished_at || status === "running");
  return hasOne ? duration(secondsBetween(started_at, finished_at)) : null;
}

export const progressView = ({ fraction, message }) =>
  h("span.meter", fraction !== null && [bar(fraction, "Progress"), `${Math.round(100 * fraction)}%`], message && quiet(message));

function note(task) {
  if (task.status === "running") return task.progress && progressView(task.progress);
  if (task.error && task.status !== "cancelled") return h("span.line.failure", { title: task.error }, task.error);
  const wait = waitOf(task);
  return wait && h("span.line.quiet", { title: wait.cause }, wait.title);
}

const name = (task) => [
  h("a.line.strong", { href: taskLink(task.id), title: task.id }, task.name),
  h("span.line.mono.quiet", task.arguments || task.id),
];

export function taskTable(tasks, selection) {
  const columns = [
    ["Task", name, "lead wide"],
    ["Status", (task) => badge(task.status)],
    ["Detail", note, "wide"],
    ["Queue", (task) => task.queue],
    ["Attempt", (task) => [task.attempt, quiet(` / ${task.max_attempts}`)], "number"],
    ["Ran for", (task) => runTime(task) ?? none(), "number"],
    ["Created", (task) => time(task.created_at), "number"],
  ];
  return table(selection ? [selection.column(tasks), ...columns] : columns, tasks, (task) => task.id);
}
