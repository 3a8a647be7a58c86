import { WITH_CHILDREN, action, replayOutcome } from "../actions.js";
import { get, items, send } from "../api.js";
import { h } from "../dom.js";
import { compact, counted, number, sentence, sum } from "../format.js";
import { go, link, pick } from "../location.js";
import { refresh } from "../screen.js";
import { Selection, inWords } from "../selection.js";
import { taskTable } from "../task-table.js";
import { STATUSES, button, card, command, empty, heading, isFinal, pager, quiet, tabs } from "../widgets.js";

const FILTERS = ["status", "queue", "name", "tenant", "parent_id", "q"];
const PAGE = 50;

export function tasksPage({ query }) {
  const filter = pick(query, FILTERS);
  const selection = new Selection();
  let handlers;
  let found = { isSearching: false };

  /** One request examines only so many tasks, so a search for rare ones takes several loads. */
  async function search() {
    const { items: earlier, next_cursor: cursor } = found.isSearching ? found : { items: [], next_cursor: query.cursor };
    const { items: more, next_cursor } = await get("search/tasks", { ...filter, limit: PAGE - earlier.length, cursor });
    const items = [...earlier, ...more];
    return { items, next_cursor, isSearching: items.length < PAGE && next_cursor !== null, wasLong: found.isSearching };
  }

  return {
    title: "Tasks",
    rowsMove: true,
    async load() {
      // Rows stay put while some are selected.
      const [queues, page, known] = await Promise.all([items("queues"), selection.size ? found : search(), handlers ?? items("handlers")]);
      handlers = known;
      if (!selection.size) found = page;
      this.isUnfinished = found.isSearching && !selection.size;
      // A long search is not run again by itself: that would keep the server busy for good.
      if (found.isSearching) this.every = selection.size ? 1 : 0.01;
      else this.every = found.wasLong ? null : filter.q ? 3 : 1;
      return { queues, page: found };
    },
    view: ({ queues, page }) => [
      heading("Tasks", null, button("Submit a task", { class: "primary", needs: "submit", href: link("submit") })),
      statusTabs(filter, queues),
      filters(filter, queues, handlers),
      card(
        null,
        page.items.length ? [bulkBar(filter, selection, page), taskTable(page.items, selection)] : nothing(filter, query, page),
        page.isSearching && page.items.length > 0 && h("p.pager.quiet", "Searching older tasks…"),
        !page.isSearching && page.wasLong && h("p.pager.quiet", "A search this long is not kept live. Press Search to run it again."),
        !page.isSearching && pager("tasks", query, page.next_cursor),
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
    const target = link("tasks", { ...filter, ...Object.fromEntries(entries) });
    if (target === location.hash) refresh();
    else go(target);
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
  const selected = page.items.filter((task) => selection.has(task.id));
  const statuses = selected.length ? selected.map((task) => task.status) : filter.status ? [filter.status] : STATUSES;
  const which = selected.length ? "selected" : "all that match";
  const describeTargets = (kind) => (selected.length ? `the ${kind} tasks among the ${number(selected.length)} selected` : `every ${kind} task ${inWords(filter)}`);
  const post = (path, more) => selection.apply(filter, (body) => send("POST", path, { ...body, ...more }));
  const cancel = action(async () => `Cancelled ${counted((await post("tasks/cancel")).cancelled, "task")}.`, {
    title: `Cancel ${which}?`,
    text: `This cancels ${describeTargets("unfinished")}. A cancelled task cannot be run again.`,
    yes: "Cancel tasks",
  });
  const replay = action(async ({ option }) => replayOutcome(await post("tasks/replay", { children: option })), {
    title: `Replay ${which}?`,
    text: `This gives fresh attempts to ${describeTargets("failed")}.`,
    yes: "Replay tasks",
    option: WITH_CHILDREN,
  });
  const shown = filter.parent_id ? `Children of ${filter.parent_id}` : `${counted(page.items.length, "task")} shown`;
  return h(
    "div.bulk",
    quiet(selected.length ? `${number(selected.length)} selected. The list holds still meanwhile.` : shown),
    statuses.includes("failed") && button(`Replay ${which}`, { class: "small", needs: "admin", onclick: replay }),
    !statuses.every(isFinal) && button(`Cancel ${which}`, { class: "small", needs: selected.length ? "submit" : "admin", onclick: cancel }),
  );
}

function nothing(filter, query, page) {
  if (page.isSearching) return empty("Searching older tasks…", "None has matched so far. A status, queue or handler narrows the search.");
  if (query.cursor) return empty("No older tasks match");
  if (Object.keys(filter).length) return empty("No task matches", "Try fewer filters, or a part of the text.", button("Show all tasks", { href: link("tasks") }));
  return empty("No tasks yet", "Submit one from this dashboard, from Python, or from a terminal:", command("synthorg task submit NAME 1 2"));
}
