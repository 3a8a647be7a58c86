import { action } from "../actions.js";
import { items, send } from "../api.js";
import { h } from "../dom.js";
import { number, sum } from "../format.js";
import { link } from "../location.js";
import { badge, button, card, chips, command, empty, heading, meter, none, table, time } from "../widgets.js";

const AGENT_TONES = { running: "completed", failed: "failed" };

export function workersPage() {
  return {
    title: "Workers",
    every: 2,
    load: () => Promise.all(["workers", "agents", "handlers"].map((path) => items(path))),
    view: ([workers, agents, handlers]) => [
      heading("Workers and agents", "The live processes, and what they can run."),
      card(
        "Workers",
        workers.length
          ? table(WORKERS, workers, (worker) => worker.id)
          : empty("No worker is running", "Tasks are kept until one is. Start it on any host that reaches this server:", command("synthorg worker start --app MODULE:app")),
      ),
      card(
        "Agents",
        agents.length
          ? table(AGENTS, agents, (agent) => agent.name)
          : empty("No agents", 'Mark a function or a class with @app.agent("name"), and workers will host it.'),
      ),
      card(
        "Handlers",
        handlers.length
          ? table(HANDLERS, handlers, (handler) => handler.name)
          : empty("No handlers yet", "A worker announces the functions marked with @app.task when it starts."),
      ),
    ],
  };
}

const below = (text) => text && h("span.line.quiet", { title: text }, text);

const WORKERS = [
  ["Worker", ({ id, host, pid }) => [h("b.line", id), below(`${host}, pid ${pid}`)], "lead wide"],
  ["State", ({ accepting }) => (accepting ? badge("ready", "completed") : badge("draining", "retrying"))],
  ["Running", ({ running, slots }) => meter(running, slots)],
  ["Queues", ({ queues }) => chips(queues)],
  ["Tiers", ({ tiers }) => chips(tiers)],
  ["Handlers", ({ handlers }) => number(handlers.length), "number"],
  ["Started", ({ started_at }) => time(started_at), "number"],
];

function restartButton({ name }) {
  const onclick = action(() => send("POST", `agents/${encodeURIComponent(name)}/restart`).then(() => `Restarted ${name}.`), {
    title: `Restart ${name}?`,
    text: "Its state is lost, and what it is working on is cancelled.",
    yes: "Restart agent",
  });
  return button("Restart", { class: "small", needs: "admin", onclick });
}

function agentName({ name, description, instances }) {
  const error = instances.find((each) => each.error)?.error;
  return [h("b.line", name), below(description), error && h("span.line.failure", { title: error }, error)];
}

const AGENTS = [
  ["Agent", agentName, "lead wide"],
  ["State", ({ status }) => badge(status, AGENT_TONES[status] ?? "retrying")],
  ["Capabilities", ({ capabilities }) => chips(capabilities)],
  ["Instances", ({ instances }) => instances.length, "number"],
  ["Answered", ({ instances }) => number(sum(instances, (each) => each.answered)), "number"],
  ["Restarts", ({ instances }) => number(sum(instances, (each) => each.restarts)), "number"],
  ["", restartButton, "end"],
];

const HANDLERS = [
  ["Handler", ({ name, description }) => [h("a.line.strong", { href: link("tasks", { name }) }, name), below(description)], "lead wide"],
  ["Options", ({ options, disagreement }) => [options ? chips(Object.entries(options).map(([name, value]) => `${name} ${value}`)) : none(), below(disagreement && `Its workers disagree: ${disagreement}.`)]],
  ["Workers", ({ workers }) => (workers ? number(workers) : badge("none", "retrying")), "number"],
  ["", ({ name }) => button("Submit", { class: "small", needs: "submit", href: link("submit", { name }) }), "end"],
];
