// A task's history, oldest first.

import { h } from "./dom.js";
import { clock, date, duration, secondsBetween } from "./format.js";
import { errorView, jsonView } from "./values.js";
import { quiet } from "./widgets.js";
import { reasonInWords } from "./wording.js";

const UNSTARTED = new Map([
  ["not_begun", "it had not begun"],
  ["lease_expired", "its worker went silent while it waited for a slot"],
  ["invalid_arguments", "its arguments do not fit this version of the handler"],
]);

const TITLES = {
  submitted: () => ["Submitted"],
  queued: () => ["Queued"],
  waiting: () => ["Waiting"],
  started: ({ attempt, worker_id }) => [`Attempt ${attempt} started`, `on ${worker_id}`],
  step: ({ detail }) => [`Step “${detail.name}” stored`],
  retrying: ({ attempt, detail }) =>
    detail ? [`Attempt ${attempt} failed`, `next try after ${duration(detail.delay)}`] : ["Backing off"],
  handed_back: ({ detail }) => ["Handed back", `${UNSTARTED.get(detail?.cause) ?? "its worker stopped"}, so the attempt does not count`],
  completed: () => ["Completed"],
  failed: ({ detail }) => ["Failed", reasonInWords(detail.reason)],
  cancelled: () => ["Cancelled"],
  updated: ({ detail }) => ["Options changed", Object.keys(detail ?? {}).join(", ")],
  replayed: ({ detail }) => ["Replayed", `by ${detail.by}`],
  revived: () => ["Revived", "the task that it depends on was replayed"],
};

/** `events` are newest first, as the API gives them. `steps` maps names to results. */
export function timeline(events, steps) {
  const ordered = [...events].reverse();
  const entry = (event, i) => {
    const [title, about] = TITLES[event.type]?.(event) ?? [event.type];
    const step = event.type === "step" && steps.get(event.detail.name);
    const gap = i > 0 && `+${duration(secondsBetween(ordered[i - 1].at, event.at))} · `;
    return h(
      "li",
      { key: event.id, class: event.status },
      h("i.dot"),
      h("p", h("b", title), " ", about && quiet(about)),
      h("time", { datetime: event.at, title: date(event.at) }, gap, clock(event.at)),
      event.detail?.error && errorView(event.detail.error),
      step && !step.isEmpty && h("details", h("summary", "Result"), jsonView(step)),
    );
  };
  return h("ol.timeline", ordered.map(entry));
}
