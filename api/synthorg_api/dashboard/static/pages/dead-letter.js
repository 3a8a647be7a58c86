// One dead letter, for input that never became a task; and the log of replays.

import { action } from "../actions.js";
import { get, send } from "../api.js";
import { h } from "../dom.js";
import { date } from "../format.js";
import { go, link, taskLink } from "../location.js";
import { errorView, jsonView } from "../values.js";
import { button, card, empty, facts, heading, pager, table, taskId, time } from "../widgets.js";
import { reasonInWords } from "../wording.js";

export function deadLetterPage({ id }) {
  const path = `dead-letters/${encodeURIComponent(id)}`;
  const replay = action(async () => {
    go(taskLink((await send("POST", `${path}/replay`)).id));
    return "Replayed 1 task.";
  });
  return {
    title: "Dead letter",
    load: () => get(path),
    view: (letter) => [
      heading("Dead letter", h("span.mono", letter.id), button("Replay", { class: "primary", needs: "admin", onclick: replay })),
      h(
        "div.columns",
        h(
          "div.stack",
          card("Error", errorView(letter.error, { open: true })),
          card(letter.truncated ? "The start of its input" : "Input", jsonView(letter.input)),
        ),
        card(
          "Details",
          facts([
            ["Cause", reasonInWords(letter.reason)],
            ["Task", letter.task_id && taskId(letter.task_id)],
            ["Handler", letter.name],
            ["Queue", letter.queue],
            ["Subject", letter.subject],
            ["Created", date(letter.created_at)],
          ]),
        ),
      ),
    ],
  };
}

const REPLAYS = [
  ["Task", ({ name, task_id }) => [h("b.line", name), taskId(task_id)], "lead wide"],
  ["Had failed because", ({ reason }) => reasonInWords(reason)],
  ["By", ({ actor }) => actor],
  ["Replayed", ({ created_at }) => time(created_at), "number"],
];

export function replaysPage({ query }) {
  return {
    title: "Replay log",
    every: 2,
    load: () => get("dead-letters/replays", { limit: 50, cursor: query.cursor }),
    view: ({ items, next_cursor }) => [
      heading("Replay log", "Who replayed which dead letter.", button("Dead letters", { href: link("dead-letters") })),
      card(
        null,
        items.length
          ? table(REPLAYS, items, (replay) => replay.dead_letter_id)
          : empty("Nothing has been replayed", "Each replay of a dead letter is noted here, with the name of the token that asked."),
        pager("dead-letters/replays", query, next_cursor),
      ),
    ],
  };
}
