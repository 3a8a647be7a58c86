import { action } from "../actions.js";
import { get, send } from "../api.js";
import { h } from "../dom.js";
import { duration } from "../format.js";
import { link, taskLink } from "../location.js";
import { button, card, command, empty, heading, pager, quiet, table, time } from "../widgets.js";

export function schedulesPage({ query }) {
  return {
    title: "Schedules",
    every: 2,
    load: () => get("schedules", { cursor: query.cursor }),
    view: ({ items, next_cursor }) => [
      heading("Schedules", "Tasks that are submitted again and again.", button("Add a schedule", { class: "primary", needs: "admin", href: link("schedules/new") })),
      card(
        null,
        items.length
          ? table(COLUMNS, items, (schedule) => schedule.name)
          : empty("No schedules", "Add one here, or declare it beside its handler:", command('app.schedule("nightly", clean_up, cron="0 3 * * *")')),
        pager("schedules", query, next_cursor, ["First", "Next"]),
      ),
    ],
  };
}

function buttons({ name, task, app }) {
  const run = action(() => send("POST", "tasks", task).then(() => `Submitted ${task.name}.`));
  const remove = action(() => send("DELETE", `schedules/${encodeURIComponent(name)}`).then(() => `Removed ${name}.`), {
    title: `Remove ${name}?`,
    text: `Tasks that it has already submitted stay.${app ? ` It is declared in ${app}: remove it there too.` : ""}`,
    yes: "Remove schedule",
  });
  return h(
    "div.actions",
    button("Run now", { class: "small", needs: "submit", onclick: run }),
    button("Remove", { class: "small", needs: "admin", onclick: remove }),
  );
}

const title = ({ name, app, last_error, conflict }) => [
  h("b.line", name),
  app && h("span.line.quiet", `declared in ${app}`),
  conflict && h("span.line.failure", { title: conflict }, `Conflict: ${conflict}`),
  last_error && h("span.line.failure", { title: last_error }, last_error),
];

const COLUMNS = [
  ["Schedule", title, "lead wide"],
  ["Handler", ({ task }) => h("a", { href: link("tasks", { name: task.name }) }, task.name)],
  ["When", ({ cron, every, timezone }) => (cron ? [h("span.mono", cron), " ", quiet(timezone)] : `every ${duration(every)}`)],
  ["Next", ({ next_times }) => time(next_times[0]), "number"],
  ["Last", ({ last_tick, last_task_id }) => (last_task_id ? h("a", { href: taskLink(last_task_id) }, time(last_tick)) : time(last_tick)), "number"],
  ["", buttons, "end"],
];
