import { get, items, readiness } from "../api.js";
import { chart } from "../chart.js";
import { h } from "../dom.js";
import { compact, counted, duration, number, sentence, sum } from "../format.js";
import { link } from "../location.js";
import { STATUSES, button, card, command, empty, heading, notice, tabs } from "../widgets.js";
import { queueTable } from "./queues.js";

const SPANS = { "5m": "5 min", "1h": "1 hour", "24h": "24 hours" };
const QUEUES_SHOWN = 8;
const WARNINGS_SHOWN = 4;

const rate = (label, tone, field) => ({ label, tone, of: (point) => point[field] / point.seconds });
const level = (label, tone, field) => ({ label, tone, of: (point) => point[field] });
const perSecond = (value) => `${compact(value)}/s`;

const CHARTS = [
  {
    title: "Throughput",
    series: [rate("Completed", "completed", "completed"), rate("Submitted", "queued", "submitted")],
    format: perSecond,
    least: 0.02,
  },
  {
    title: "Failures",
    series: [rate("Failed", "failed", "failed"), rate("Retried", "retrying", "retried")],
    format: perSecond,
    least: 0.02,
  },
  {
    title: "Backlog",
    series: [level("Queued", "queued", "queued"), level("Running", "running", "running")],
    format: compact,
    least: 2,
  },
  {
    title: "Waiting time",
    series: [level("Mean wait", "running", "wait"), level("Oldest queued", "waiting", "oldest_age")],
    format: duration,
    least: 0.02,
  },
];

export function overviewPage({ query }) {
  const span = Object.hasOwn(SPANS, query.span) ? query.span : "5m";
  return {
    title: "Overview",
    every: 2,
    load: () => Promise.all([items("queues"), items("workers"), get("stats/history", { span }), readiness()]),
    view: ([queues, workers, history, { checks, stalled }]) => {
      const counts = STATUSES.map((status) => [status, sum(queues, (queue) => queue.tasks[status])]);
      const busiest = [...queues].sort((a, b) => b.depth - a.depth).slice(0, QUEUES_SHOWN);
      const shown = queues.filter((queue) => busiest.includes(queue));
      const spans = Object.entries(SPANS).map(([key, label]) => [label, link("", { span: key }), key === span]);
      return [
        heading("Overview", fleetInWords(workers), tabs("Time span", spans)),
        h("div.stack", warnings(queues, checks, stalled).slice(0, WARNINGS_SHOWN)),
        counts.every(([, total]) => !total) && firstSteps(workers),
        h("div.tiles", counts.map(tile)),
        h("div.charts", CHARTS.map((each) => chart(each, history))),
        shown.length > 0 && card(shown.length < queues.length ? "Deepest queues" : "Queues", queueTable(shown)),
      ];
    },
  };
}

function fleetInWords(workers) {
  if (!workers.length) return "No worker is running.";
  const [busy, slots] = [sum(workers, (each) => each.running), sum(workers, (each) => each.slots)];
  return `${counted(workers.length, "worker")}, with ${number(busy)} of ${counted(slots, "slot")} in use.`;
}

const tile = ([status, total]) =>
  h("a.tile", { href: link("tasks", { status }), class: status }, h("span", h("i.dot"), sentence(status)), h("b", number(total)));

function warnings(queues, checks, stalled) {
  const broken = Object.entries(checks).filter(([, state]) => state !== "ok");
  const stuck = queues.filter((queue) => queue.depth && (queue.paused || !queue.slots));
  return [
    ...(stalled ? [notice("failed", "Nothing is starting.", sentence(stalled))] : []),
    ...broken.map(([part, state]) => notice("failed", `The ${part} is in trouble.`, sentence(state))),
    ...stuck.map(({ name, depth, paused }) =>
      notice(
        "retrying",
        paused ? `Queue ${name} is paused.` : `No worker serves queue ${name}.`,
        `It holds ${counted(depth, "task")}.`,
        button("Show", { class: "small", href: link("tasks", { queue: name, status: "queued" }) }),
      ),
    ),
  ];
}

const firstSteps = (workers) =>
  card(
    null,
    workers.length
      ? empty("Ready for the first task", "A worker is waiting for something to do.", button("Submit a task", { class: "primary", href: link("submit") }))
      : empty(
          "Start a worker",
          "Mark a function with @app.task, and run the module that holds it. Its handlers then appear here.",
          command("synthorg worker start --app MODULE:app"),
        ),
  );
