// The form for a task, which is either submitted now or put on a schedule.

import { confirmed } from "../actions.js";
import { can, get, items, send } from "../api.js";
import { h } from "../dom.js";
import { fieldView, fieldsOf, readFields } from "../fields.js";
import { go, link, taskLink } from "../location.js";
import { redraw } from "../screen.js";
import { button, card, command, empty, heading, notice, quiet, tabs } from "../widgets.js";

const choices = (...names) => ({ kind: "choice", choices: names.map((name) => JSON.stringify(name)) });

const AS_JSON = [
  { name: "args", kind: "json", hint: "JSON array", placeholder: "[]" },
  { name: "kwargs", kind: "json", hint: "JSON object", placeholder: "{}" },
];
const OPTIONS = [
  { name: "queue", kind: "word" },
  { name: "tier", kind: "word" },
  { name: "priority", ...choices("low", "normal", "high", "critical") },
  { name: "delay", kind: "number", hint: "seconds" },
  { name: "max_attempts", kind: "integer" },
  { name: "timeout", kind: "number", hint: "seconds" },
  { name: "tenant", kind: "word" },
  { name: "tokens", kind: "integer", hint: "an estimate" },
  { name: "concurrency_key", kind: "word" },
  { name: "concurrency_limit", kind: "integer" },
  { name: "metadata", kind: "json", hint: "JSON object" },
];
const ONLY_ONCE = [
  { name: "idempotency_key", kind: "word" },
  { name: "depends_on", kind: "json", hint: "JSON array of ids" },
];
const TIMING = [
  { name: "name", kind: "word", required: true },
  { name: "cron", kind: "word", placeholder: "0 3 * * *" },
  { name: "every", kind: "number", hint: "seconds, in place of cron" },
  { name: "timezone", kind: "word", placeholder: "UTC" },
  { name: "catch_up", ...choices("latest", "all", "none"), hint: "missed ticks", placeholder: "default: latest" },
  { name: "skip_if_running", kind: "choice", choices: ["true", "false"], placeholder: "default: false" },
];

export const submitPage = (route) =>
  formPage(route, {
    title: "Submit a task",
    needs: "submit",
    verb: "Submit",
    options: [...OPTIONS, ...ONLY_ONCE],
    finish: async (task) => go(taskLink((await send("POST", "tasks", task)).id)),
  });

export const newSchedulePage = (route) =>
  formPage(route, {
    title: "Add a schedule",
    needs: "admin",
    verb: "Add the schedule",
    options: OPTIONS,
    first: card("Schedule", h("div.fields", TIMING.map((field) => fieldView("timing", field)))),
    async finish(task, form) {
      const { name, ...timing } = Object.fromEntries(readFields(form, "timing", TIMING));
      const path = `schedules/${encodeURIComponent(name)}`;
      const exists = await get(path).catch((error) => (error.status === 404 ? null : Promise.reject(error)));
      const question = { title: `Replace ${name}?`, text: "A schedule of this name exists.", yes: "Replace schedule" };
      if (exists && !(await confirmed(question))) return;
      await send("PUT", path, { ...timing, task });
      go(link("schedules"));
    },
  });

/** A field's text, for a copy of `task`. A copy is new work, so it starts at once and has no key. */
function copied(task, { name, kind }) {
  const value = task && !["delay", "idempotency_key", "depends_on"].includes(name) ? task[name] : null;
  if (value === null || value.isEmpty) return undefined;
  return value.text ?? (kind === "choice" ? JSON.stringify(value) : String(value));
}

function formPage({ path, query }, { title, needs, verb, options, first, finish }) {
  let problem = null;
  let isSending = false;

  function view([handlers, original]) {
    const name = query.name ?? original?.name ?? handlers[0].name;
    const handler = handlers.find((each) => each.name === name);
    const hasSchema = Boolean(handler) && !handler.schema.isEmpty && !original;
    const asJson = !hasSchema || query.as === "json";
    const fields = asJson ? AS_JSON : fieldsOf(handler.schema);
    const names = [...new Set([...handlers.map((each) => each.name), name])];
    const onchange = ({ target }) => go(link(path, { name: target.value }));

    async function onsubmit(event) {
      event.preventDefault();
      if (isSending) return;
      const form = event.currentTarget;
      [problem, isSending] = [null, true];
      try {
        const entered = readFields(form, "arguments", fields);
        const task = new Map([["name", name], ...(asJson ? entered : [["kwargs", entered]]), ...readFields(form, "options", options)]);
        await finish(task, form);
      } catch (error) {
        problem = error.message;
        focusOn(form, error.field);
      }
      isSending = false;
      redraw();
    }

    const argument = (field) => fieldView("arguments", { ...field, value: copied(original, field) });
    const option = (field) =>
      fieldView("options", { ...field, value: copied(original, field), placeholder: handler?.options[field.name] });
    return h(
      "form.stack.narrow",
      { onsubmit },
      first,
      card(
        null,
        h(
          "label.field",
          h("span", h("b", "Handler")),
          h("select", { value: name, onchange }, names.map((value) => h("option", { key: value, value }, value))),
          handler?.description && h("small", handler.description),
        ),
      ),
      !handler?.workers && notice("retrying", "No live worker has this handler.", "The task will wait for one."),
      h(
        "section.card",
        { key: `${name} ${asJson}` },
        h("header", h("h2", "Arguments"), hasSchema && tabs("Arguments as", [["Form", link(path, { name }), !asJson], ["JSON", link(path, { name, as: "json" }), asJson]])),
        fields.length ? h("div.stack", fields.map(argument)) : quiet("It takes none by name."),
      ),
      h("details.card", { key: `options ${query.copy}` }, h("summary", "Options"), h("div.fields", options.map(option))),
      h("div", { role: "alert" }, problem && notice("failed", "Not done.", problem)),
      h("div.actions", button(verb, { type: "submit", class: "primary", needs }), !can(needs) && quiet(`This needs the role ${needs}.`)),
    );
  }

  const page = {
    title,
    async load() {
      const loaded = await Promise.all([items("handlers"), query.copy && get(`tasks/${encodeURIComponent(query.copy)}`)]);
      page.every = loaded[0].length ? null : 2;
      return loaded;
    },
    view: ([handlers, original]) => [
      heading(title, original && `A copy of ${original.id}.`),
      handlers.length || original || query.name
        ? view([handlers, original])
        : card(null, empty("No handlers yet", "The form is built from a handler's signature, which a worker announces when it starts:", command("synthorg worker start --app MODULE:app"))),
    ],
  };
  return page;
}

function focusOn(form, field) {
  const name = field?.replace(/^task\./, "");
  const control = [...form.elements].find((each) => each.name.replace(/^\w+\./, "") === name);
  if (!control) return;
  control.closest("details")?.setAttribute("open", "");
  control.focus();
}
