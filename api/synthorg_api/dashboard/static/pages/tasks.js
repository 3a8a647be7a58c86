import { action, replayOutcome } from "../actions.js";
import { get, items, send } from "../api.js";
import { h } from "../dom.js";
import { compact, counted, number, sentence, sum } from "../format.js";
import { go, link, pick } from "../location.js";
import { Selection, inWords } from "../selection.js";
import { taskTable } from "../task-table.js";
import { STATUSES, button, card, command, empty, heading, isFinal, pager, quiet, tabs } from "../widgets.js";

const FILTERS = ["status", "queue", "name", "tenant", "parent_id", "q"];
const PAGE = 50;
/** One request examines only so many tasks. A search that has found none goes on this long. */
const SEARCH_MILLISECONDS = 1500;

export function tasksPage({ query }) {
  const filter = pick(query, FILTERS);
  const selection = new Selection();
  let handlers, found;

  async function search() {
    const deadline = performance.now() + SEARCH_MILLISECONDS;
    let page = { items: [], next_cursor: query.cursor };
    do page = await get("search/tasks", { ...filter, limit: PAGE, cursor: page.next_cursor });
    while (!page.items.length && page.next_cursor && performance.now() < deadline);
    return page;
  }

  return {
    title: "Tasks",
    every: filter.q ? 5 : 1,
    async load() {
      const [queues, page, known] = await Promise.all([items("queues"), search(), handlers ?? items("handlers")]);
      // Rows stay put while some are ticked.
      if (!selection.size) found = page;
      handlers = known;
      return { queues, page: found };
    },
    view: ({ queues, page }) => [
      heading("Tasks", null, button("Submit a task", { class: "primary", needs: "submit", href: link("submit") })),
      statusTabs(filter, queues),
      filters(filter, queues, handlers),
      card(
        null,
        page.items.length ? [bulkBar(filter, selection, page), taskTable(page.items, selection)] : nothing(filter, query, page),
        pager("tasks", query, page.next_cursor, ["Newest", page.items.length < PAGE ? "Search older tasks" : "Older"]),
      ),
    ],
  };
}

function statusTabs(filter, queues) {
  // The counts are kept by queue and status, and would mislead beside any other filter.
  const isCounted = Object.keys(filter).every((name) => name === "status" || name === "queue");
  const chosen = queues.filter((queue) => !filter.queue || queue.name === filter.queue);
  const tab = (status) => {
    const total = sum(status ? [status] : STATUSES, (each) => sum(chosen, (queue) => queue.tasks[each]));
    const label = [status && h("i.dot", { class: status }), sentence(status ?? "all"), isCounted && quiet(compact(total))];
    return [label, link("tasks", { ...filter, status }), status === filter.status];
  };
  return tabs("Status", [undefined, ...STATUSES].map(tab));
}

function filters(filter, queues, handlers) {
  const apply = (event) => {
    event.preventDefault();
    const entries = [...new FormData(event.currentTarget)].map(([name, value]) => [name, value.trim()]);
    go(link("tasks", { ...filter, ...Object.fromEntries(entries) }));
  };
  const input = (name, type, label, placeholder = label) =>
    h("input", { name, type, placeholder, "aria-label": label, maxlength: 255, value: filter[name] ?? "" });
  const select = (name, label, known) => {
    const names = new Set([...known.map((each) => each.name), filter[name]].filter(Boolean));
    const options = [...names].map((value) => h("option", { key: value, value }, value));
    return h("select", { name, "aria-label": sentence(label), value: filter[name] ?? "" }, h("option", { value: "" }, `Any ${label}`), options);
  };
  return h(
    "form.filters",
    { role: "search", onsubmit: apply, onchange: apply },
    input("q", "search", "Search", "Search ids, arguments and errors"),
    select("queue", "queue", queues),
    select("name", "handler", handlers),
    input("tenant", "text", "Tenant"),
    button("Search", { type: "submit" }),
    Object.keys(filter).length > 0 && button("Clear", { href: link("tasks") }),
  );
}

function bulkBar(filter, selection, page) {
  const ticked = page.items.filter((task) => selection.has(task.id));
  const statuses = ticked.length ? ticked.map((task) => task.status) : filter.status ? [filter.status] : STATUSES;
  const which = ticked.length ? "selected" : "all that match";
  const whom = (kind) => (ticked.length ? `the ${kind} tasks among the ${number(ticked.length)} selected` : `every ${kind} task ${inWords(filter)}`);
  const post = (path) => selection.apply(filter, (body) => send("POST", path, body));
  const cancel = action(async () => `Cancelled ${counted((await post("tasks/cancel")).cancelled, "task")}.`, {
    title: `Cancel ${which}?`,
    text: `This cancels ${whom("unfinished")}. A cancelled task cannot be run again.`,
    yes: "Cancel tasks",
  });
  const replay = action(async () => replayOutcome(await post("tasks/replay")), {
    title: `Replay ${which}?`,
    text: `This gives fresh attempts to ${whom("failed")}.`,
    yes: "Replay tasks",
  });
  const shown = filter.parent_id ? `Children of ${filter.parent_id}` : `${counted(page.items.length, "task")} shown`;
  return h(
    "div.bulk",
    quiet(ticked.length ? `${number(ticked.length)} selected. The list holds still meanwhile.` : shown),
    statuses.includes("failed") && button(`Replay ${which}`, { class: "small", needs: "admin", onclick: replay }),
    !statuses.every(isFinal) && button(`Cancel ${which}`, { class: "small", needs: ticked.length ? "submit" : "admin", onclick: cancel }),
  );
}

function nothing(filter, query, page) {
  if (page.next_cursor) return empty("No match so far", "There are older tasks still to search. A status, queue or handler narrows the search.");
  if (query.cursor) return empty("No older tasks match");
  if (Object.keys(filter).length) return empty("No task matches", "Tasks that come to match will appear here.", button("Show all tasks", { href: link("tasks") }));
  return empty("No tasks yet", "Submit one from this dashboard, from Python, or from a terminal:", command("synthorg task submit NAME 1 2"));
}
