// Doing something for the user: asking first where it cannot be undone, and saying how it went.

import { h, render } from "./dom.js";
import { counted, number, sentence } from "./format.js";
import { refresh } from "./screen.js";

let isBusy = false;

export function toast(text, tone = "completed") {
  const element = Object.assign(document.createElement("div"), { className: `toast ${tone}` });
  render(element, h("i.dot"), h("span", text));
  element.onclick = () => element.remove();
  document.getElementById("toasts").append(element);
  setTimeout(() => element.remove(), tone === "failed" ? 15_000 : 5000);
}

/** Resolve to false, or to what the user chose. `option` labels a checkbox. */
export function confirmed({ title, text, yes, option }) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  const choice = (kind, label, answer) => h(`button.button${kind}`, { onclick: () => dialog.close(answer) }, label);
  render(dialog, h("h2", title), h("p", text), option && h("p", h("label", h("input", { type: "checkbox" }), " ", option)), h("div.actions", choice("", "Go back", ""), choice(".danger", yes, "yes")));
  dialog.setAttribute("aria-label", title);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes" && { option: Boolean(dialog.querySelector("input")?.checked) });
    };
  });
}

/** Return a click handler. `work` gets the answer to the question, and gives the text to show when it is done. */
export function action(work, question) {
  return async () => {
    const answer = !isBusy && (!question || (await confirmed(question)));
    if (!answer) return;
    setBusy(true);
    try {
      toast(await work(answer));
    } catch (error) {
      toast(sentence(error.message), "failed");
    }
    await refresh().finally(() => setBusy(false));
  };
}

function setBusy(value) {
  isBusy = value;
  document.body.classList.toggle("busy", value);
}

export const WITH_CHILDREN = "Replay their failed children too";

export function replayOutcome({ replayed, refused, errors }) {
  const done = `Replayed ${counted(replayed, "task")}.`;
  if (refused) throw new Error(`${done} Refused ${number(refused)}: ${errors[0]}`);
  return done;
}
