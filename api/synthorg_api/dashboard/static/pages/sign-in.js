import { signIn } from "../api.js";
import { h } from "../dom.js";
import { sentence } from "../format.js";
import { brand } from "../frame.js";
import { redraw, refresh } from "../screen.js";
import { button, notice } from "../widgets.js";

let problem = null;

async function onsubmit(event) {
  event.preventDefault();
  const { token, remember } = event.currentTarget.elements;
  try {
    await signIn(token.value.trim(), remember.checked);
    problem = null;
    refresh();
  } catch (error) {
    problem = error.message;
    redraw();
  }
}

export const signInView = () =>
  h(
    "main.door",
    brand(),
    h(
      "form.card.stack",
      { onsubmit },
      h("h1", "Sign in"),
      h("label.field", h("span", h("b", "Token")), h("input", { id: "token", name: "token", type: "password", required: true, autocomplete: "current-password" })),
      h("label.check", h("input", { name: "remember", type: "checkbox" }), "Stay signed in on this device"),
      h("div", { role: "alert" }, problem && notice("failed", "", `${sentence(problem)}.`)),
      button("Sign in", { type: "submit", class: "primary" }),
    ),
    h("p.quiet", "You can do what the token's role allows. Make a token with ", h("code", "synthorg token create"), "."),
  );
