import { action } from "../actions.js";
import { items, send } from "../api.js";
import { h } from "../dom.js";
import { counted, duration, number } from "../format.js";
import { link } from "../location.js";
import { badge, bar, button, card, chips, command, count, empty, heading, meter, none, quiet, table } from "../widgets.js";

/** For each kind of limit: what it counts, and over what. */
const LIMITS = {
  max_concurrent: ["run", "at once"],
  per_minute: ["start", "a minute"],
  tokens_per_minute: ["token", "a minute"],
};

export function queuesPage() {
  return {
    title: "Queues",
    every: 2,
    load: () => Promise.all([items("queues"), items("tiers"), items("stats/limits")]),
    view: ([queues, tiers, limits]) => [
      heading("Queues and tiers", "Every task has one of each. Limits hold across all workers."),
      card(
        "Queues",
        queues.length
          ? queueTable(queues)
          : empty("No queues yet", "A queue appears when a task is put on it, or a worker serves it.", command("synthorg worker start --app MODULE:app")),
      ),
      card("Tiers", tierTable(tiers)),
      card(
        "Limits in use",
        limits.length
          ? limitTable(limits)
          : empty("No limits", "Tasks start as fast as there are slots. To bound a queue or a tier, add to the settings:", command("routing: {queue_limits: {default: {max_concurrent: 4}}}")),
      ),
    ],
  };
}

/** What is running, against the lower of the live slots and the concurrency limit. */
function inUse(running, { slots, limits }) {
  const room = Math.min(slots, limits?.max_concurrent ?? Infinity);
  return room ? meter(running, room) : running ? number(running) : none();
}

function limitChips({ limits }) {
  if (!limits) return none();
  const { max_concurrent, per_minute, burst, tokens_per_minute, on_limit } = limits;
  const each = [
    max_concurrent && `${number(max_concurrent)} at once`,
    per_minute && `${per_minute < 1 ? per_minute : number(per_minute)}/min`,
    burst > 1 && `burst ${number(burst)}`,
    tokens_per_minute && `${number(tokens_per_minute)} tokens/min`,
    on_limit === "dead_letter" && "excess fails",
  ];
  return chips(each.filter(Boolean));
}

function state({ paused, slots, depth, tasks, limits }) {
  if (paused) return badge("paused", "retrying");
  if (depth && tasks.running >= (limits?.max_concurrent ?? Infinity)) return badge("at its limit", "retrying");
  return slots ? badge("served", "completed") : badge("no worker", depth ? "failed" : "cancelled");
}

export function pauseButton({ name, paused }) {
  const onclick = action(async () => {
    await send("POST", `queues/${name}/${paused ? "resume" : "pause"}`);
    return paused ? `Resumed queue ${name}.` : `Paused queue ${name}. Its running tasks go on.`;
  });
  const label = paused ? "Resume" : "Pause";
  return button(label, { class: "small", needs: "admin", "aria-label": `${label} queue ${name}`, onclick });
}

export function queueTable(queues) {
  const of = (status) => (queue) => count(queue.tasks[status], link("tasks", { queue: queue.name, status }));
  const columns = [
    ["Queue", ({ name }) => h("a.strong", { href: link("tasks", { queue: name }) }, name), "lead"],
    ["State", state],
    ["Running", (queue) => inUse(queue.tasks.running, queue)],
    ["Limits", limitChips],
    ["Queued", of("queued"), "number"],
    ["Oldest", ({ oldest_age }) => (oldest_age === null ? none() : duration(oldest_age)), "number"],
    ["Waiting", of("waiting"), "number"],
    ["Retrying", of("retrying"), "number"],
    ["Failed", of("failed"), "number"],
    ["", pauseButton, "end"],
  ];
  return table(columns, queues, (queue) => queue.name);
}

function tierTable(tiers) {
  const columns = [
    ["Tier", (tier) => h("b", tier.name), "lead"],
    ["Running", (tier) => inUse(tier.running, tier)],
    ["Limits", limitChips],
    ["Live slots", (tier) => number(tier.slots), "number"],
  ];
  return table(columns, tiers, (tier) => tier.name);
}

function limitTable(limits) {
  const used = ({ room, size }) => {
    const part = 1 - room / size;
    return h("span.meter", { class: room < 1 && "retrying" }, bar(part, "In use"), `${number(Math.round(100 * part))}%`);
  };
  const columns = [
    ["Of", ({ kind, name }) => [h("b", name), " ", quiet(kind)], "lead"],
    ["Limit", ({ limit, allowed }) => `${counted(allowed, LIMITS[limit][0])} ${LIMITS[limit][1]}`],
    ["In use", used],
    ["Room now for", ({ limit, room }) => counted(Math.max(0, Math.floor(room)), LIMITS[limit][0]), "number"],
  ];
  return table(columns, limits, ({ kind, name, limit }) => `${kind} ${name} ${limit}`);
}
