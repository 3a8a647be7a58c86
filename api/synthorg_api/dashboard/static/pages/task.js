import { action, replayOutcome } from "../actions.js";
import { get, items, send } from "../api.js";
import { h } from "../dom.js";
import { date, duration, number, relative, sentence } from "../format.js";
import { graphView } from "../graph.js";
import { go, link } from "../location.js";
import { refresh } from "../screen.js";
import { progressView, runTime, taskTable } from "../task-table.js";
import { timeline } from "../timeline.js";
import { errorView, jsonView } from "../values.js";
import { badge, button, card, facts, heading, isFinal, notice, quiet, taskId } from "../widgets.js";
import { reasonInWords, waitOf } from "../wording.js";
import { pauseButton } from "./queues.js";

const CHILDREN_SHOWN = 10;

export function taskPage({ id }) {
  const path = `tasks/${encodeURIComponent(id)}`;
  let history = null;
  let pages = 1;

  async function historyOf(task) {
    if (history?.version === task.version && history.pages === pages) return history;
    const loaded = { version: task.version, pages, events: [] };
    for (let page = 0; page < loaded.pages && loaded.cursor !== null; page++) {
      const part = await get(`${path}/events`, { cursor: loaded.cursor });
      loaded.events.push(...part.items);
      loaded.cursor = part.next_cursor;
    }
    const steps = loaded.events.some((event) => event.type === "step") ? await items(`${path}/steps`) : [];
    return (history = { ...loaded, steps: new Map(steps.map((step) => [step.name, step.result])) });
  }

  const showEarlier = () => {
    pages++;
    refresh();
  };

  return {
    title: "Task",
    every: 1,
    async load() {
      const task = await get(path);
      const [graph, children, past] = await Promise.all([
        get(`${path}/graph`),
        get("search/tasks", { parent_id: id, limit: CHILDREN_SHOWN }),
        historyOf(task),
      ]);
      this.title = `${task.name}: ${task.status}`;
      this.every = isFinal(task.status) ? 3 : 1;
      return { task, graph, children, ...past };
    },
    view: ({ task, graph, children, events, steps, cursor }) => [
      heading([task.name, badge(task.status)], h("span.mono", task.id), buttons(task, path, steps.size > 0, children.items.length > 0)),
      statusNotice(task, path),
      h(
        "div.columns",
        h(
          "div.stack",
          task.status === "running" && task.progress && card("Progress", progressView(task.progress)),
          task.status === "completed" && card("Result", jsonView(task.result)),
          task.error && card(task.status === "failed" ? "Error" : "Last error", errorView(task.error, { open: task.status === "failed" })),
          card("Arguments", argumentsView(task)),
          graph.tasks.length > 1 && card("Dependencies", graphView(graph, id)),
          card("Timeline", cursor && button("Show earlier events", { class: "small", onclick: showEarlier }), timeline(events, steps)),
        ),
        h("div.stack", card("Details", details(task)), !task.metadata.isEmpty && card("Metadata", jsonView(task.metadata))),
      ),
      children.items.length > 0 &&
        card(
          "Tasks that it submitted",
          taskTable(children.items),
          children.next_cursor && h("div.pager", button("Show all", { href: link("tasks", { parent_id: id }) })),
        ),
    ],
  };
}

function argumentsView({ args, kwargs }) {
  const nonEmpty = [args, kwargs].filter((raw) => !raw.isEmpty);
  return nonEmpty.length ? nonEmpty.map(jsonView) : quiet("It was given none.");
}

/** In plain words, why it is not running. */
function statusNotice(task, path) {
  if (task.status === "failed") return notice("failed", "It failed:", `${reasonInWords(task.reason)}.`);
  const wait = waitOf(task);
  if (!wait) return null;
  if (wait.code === "time" || wait.code === "backoff") {
    const onclick = action(() => send("PUT", `${path}/options`, { delay: 0 }).then(() => "It is due now."));
    const text = `It is due ${relative(task.run_at)}, on ${date(task.run_at)}.`;
    return notice(task.status, `${wait.title}.`, text, button("Run now", { class: "small", needs: "submit", onclick }));
  }
  const resumeButton = wait.code === "paused" && pauseButton({ name: task.queue, paused: true });
  return notice(task.status, `${wait.title}.`, `${wait.cause}. ${wait.advice}`, resumeButton);
}

function buttons(task, path, hasSteps, hasChildren) {
  const replay = (keep_steps) => action(() => send("POST", `dead-letters/${task.id}/replay`, { keep_steps }).then(() => "Replayed 1 task."));
  const replayFamily = action(async () => {
    const summary = await send("POST", "dead-letters/replay", { ids: [task.id], children: true });
    if (!summary.replayed && !summary.refused) throw new Error("Its dead letter was purged, so it cannot be replayed.");
    return replayOutcome(summary);
  });
  const cancel = action(() => send("POST", `${path}/cancel`).then(() => "Cancelled 1 task."), {
    title: "Cancel this task?",
    text: "A cancelled task cannot be run again, and tasks that depend on it fail.",
    yes: "Cancel task",
  });
  const remove = action(
    async () => {
      await send("DELETE", path);
      go(link("tasks"));
      return "Deleted the task.";
    },
    { title: "Delete this task?", text: "Its result and its history go with it.", yes: "Delete task" },
  );
  const hasFailed = task.status === "failed";
  return [
    hasFailed && button("Replay", { class: "primary", needs: "admin", onclick: replay(true) }),
    hasFailed && hasChildren && button("Replay with failed children", { needs: "admin", onclick: replayFamily }),
    hasFailed && hasSteps && button("Replay from the first step", { needs: "admin", onclick: replay(false) }),
    button("Submit a copy", { needs: "submit", href: link("submit", { copy: task.id }) }),
    isFinal(task.status) ? button("Delete", { needs: "admin", onclick: remove }) : button("Cancel", { needs: "submit", onclick: cancel }),
  ];
}

function details(task) {
  const others = (field) => task[field] && h("a", { href: link("tasks", { [field]: task[field] }) }, task[field]);
  const tokens = [task.tokens && `${number(task.tokens)} estimated`, task.tokens_used !== null && `${number(task.tokens_used)} used`];
  return facts([
    ["Handler", others("name")],
    ["Queue", others("queue")],
    ["Tier", task.tier],
    ["Priority", sentence(task.priority)],
    ["Tenant", others("tenant")],
    ["Attempts", `${task.attempt} of ${number(task.max_attempts)}`],
    ["Timeout", task.timeout && duration(task.timeout)],
    ["Tokens", tokens.filter(Boolean).join(", ") || null],
    ["Worker", task.worker_id],
    ["Created", date(task.created_at)],
    ["Started", task.started_at && date(task.started_at)],
    ["Finished", task.finished_at && date(task.finished_at)],
    ["Ran for", runTime(task)],
    ["Parent", task.parent_id && taskId(task.parent_id)],
    ["Idempotency key", task.idempotency_key],
    ["Concurrency key", task.concurrency_key && `${task.concurrency_key} (limit ${task.concurrency_limit})`],
  ]);
}
