import { WITH_CHILDREN, action, replayOutcome } from "../actions.js";
import { get, send } from "../api.js";
import { h } from "../dom.js";
import { counted, number, sentence } from "../format.js";
import { link, pick, taskLink } from "../location.js";
import { Selection, inWords } from "../selection.js";
import { bar, button, card, empty, heading, none, pager, quiet, table, time } from "../widgets.js";
import { reasonInWords } from "../wording.js";

const PAGE = 25;
const CAUSES_SHOWN = 12;

export function deadLettersPage({ query }) {
  const filter = pick(query, ["reason", "name", "queue"]);
  const isFiltered = Object.keys(filter).length > 0;
  const selection = new Selection();
  let found;
  return {
    title: "Dead letters",
    every: 2,
    rowsMove: true,
    async load() {
      const [counts, page] = await Promise.all([
        get("dead-letters/count", filter),
        get("dead-letters", { ...filter, limit: PAGE, cursor: query.cursor }),
      ]);
      // Rows stay put while some are ticked.
      if (!selection.size) found = page;
      return { ...counts, page: found };
    },
    view: ({ count, causes, page }) => [
      heading(
        "Dead letters",
        isFiltered ? `Those ${inWords(filter)}.` : "Tasks that failed for good. Mend the cause, then replay them.",
        isFiltered && button("Show all", { href: link("dead-letters") }),
        button("Replay log", { href: link("dead-letters/replays") }),
      ),
      count === 0 && !selection.size
        ? card(null, empty(isFiltered ? "No dead letter matches" : "No dead letters", "A task that runs out of attempts is kept here with its error, ready to replay."))
        : [
            card(causes.length > CAUSES_SHOWN ? "Commonest causes" : "By cause", causeTable(causes.slice(0, CAUSES_SHOWN), filter)),
            card(null, bulkBar(filter, selection, count), letterTable(page.items, selection), pager("dead-letters", query, page.next_cursor)),
          ],
    ],
  };
}

const replayQuestion = (what) => ({ title: `Replay ${what}?`, text: "Each task gets fresh attempts, and keeps the steps that it has stored.", yes: "Replay tasks", option: WITH_CHILDREN });

const replayButton = ({ id }) =>
  button("Replay", {
    class: "small",
    needs: "admin",
    onclick: action(() => send("POST", `dead-letters/${id}/replay`).then(() => "Replayed 1 task.")),
  });

function causeTable(causes, within) {
  const filterOf = ({ reason, name }) => ({ ...within, reason, name: name ?? undefined });
  const replay = (cause) => {
    const work = async ({ option }) => replayOutcome(await send("POST", "dead-letters/replay", { filter: filterOf(cause), children: option }));
    // A filter cannot ask for the letters that have no handler, and would take in others.
    return cause.name && button("Replay these", { class: "small", needs: "admin", onclick: action(work, replayQuestion(counted(cause.count, "dead letter"))) });
  };
  const columns = [
    ["Cause", (cause) => h("a.strong", { href: link("dead-letters", filterOf(cause)) }, sentence(reasonInWords(cause.reason))), "lead"],
    ["Handler", ({ name }) => name ?? none()],
    ["Letters", ({ count }) => h("span.meter.failed", bar(count / causes[0].count, "Share"), number(count))],
    ["", replay, "end"],
  ];
  return table(columns, causes, ({ reason, name }) => `${reason} ${name}`);
}

function bulkBar(filter, selection, count) {
  const which = selection.size ? "selected" : `all ${number(count)}`;
  const what = counted(selection.size || count, "dead letter");
  const post = (path, more) => selection.apply(filter, (body) => send("POST", `dead-letters/${path}`, { ...body, ...more }));
  const replay = action(async ({ option }) => replayOutcome(await post("replay", { children: option })), replayQuestion(what));
  const purge = action(async () => `Purged ${counted((await post("purge")).purged, "dead letter")}.`, {
    title: `Purge ${what}?`,
    text: "Their tasks stay, as failed, and can no longer be replayed.",
    yes: "Purge letters",
  });
  return h(
    "div.bulk",
    quiet(selection.size ? `${number(selection.size)} selected. The list holds still meanwhile.` : what),
    button(`Replay ${which}`, { class: "small", needs: "admin", onclick: replay }),
    button(`Purge ${which}`, { class: "small", needs: "admin", onclick: purge }),
  );
}

function letterTable(letters, selection) {
  const name = ({ id, task_id, name, subject, raw_base64 }) => [
    h("a.line.strong", { href: raw_base64 === null ? taskLink(task_id) : link(`dead-letters/${id}`) }, name ?? "Message"),
    h("span.line.mono.quiet", task_id ?? subject ?? id),
  ];
  const error = ({ error: { type, message }, reason }) => {
    const text = `${type}: ${message.slice(0, 300)}`;
    return [h("span.line.failure", { title: text }, text), h("span.line.quiet", reasonInWords(reason))];
  };
  const columns = [
    selection.column(letters),
    ["Task", name, "lead wide"],
    ["Error", error, "wider"],
    ["Queue", ({ queue }) => queue ?? none()],
    ["Failed", ({ created_at }) => time(created_at), "number"],
    ["", replayButton, "end"],
  ];
  return table(columns, letters, (letter) => letter.id);
}
