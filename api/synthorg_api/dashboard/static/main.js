// Chooses the page for the URL.

import { ApiError, identify, session, signOut } from "./api.js";
import { render } from "./dom.js";
import { frame, restoreTheme } from "./frame.js";
import { here, link } from "./location.js";
import { deadLetterPage, replaysPage } from "./pages/dead-letter.js";
import { deadLettersPage } from "./pages/dead-letters.js";
import { overviewPage } from "./pages/overview.js";
import { queuesPage } from "./pages/queues.js";
import { schedulesPage } from "./pages/schedules.js";
import { signInView } from "./pages/sign-in.js";
import { newSchedulePage, submitPage } from "./pages/submit.js";
import { taskPage } from "./pages/task.js";
import { tasksPage } from "./pages/tasks.js";
import { workersPage } from "./pages/workers.js";
import { screen, show, start } from "./screen.js";
import { button, card, empty } from "./widgets.js";

const PAGES = new Map([
  ["", overviewPage],
  ["tasks", tasksPage],
  ["tasks/*", taskPage],
  ["queues", queuesPage],
  ["workers", workersPage],
  ["schedules", schedulesPage],
  ["schedules/new", newSchedulePage],
  ["dead-letters", deadLettersPage],
  ["dead-letters/replays", replaysPage],
  ["dead-letters/*", deadLetterPage],
  ["submit", submitPage],
]);

const missingPage = () => ({
  title: "No such page",
  view: () => card(null, empty("There is no such page", button("Go to the overview", { href: link("") }))),
});

let drawnPath;

function draw() {
  const { page, error } = screen;
  const needsToken = error?.status === 401;
  render(document.getElementById("app"), needsToken ? signInView() : frame(screen));
  document.title = `${needsToken ? "Sign in" : page.title} · SynthOrg`;
  if (needsToken) document.getElementById("token").focus();
  else if (drawnPath !== undefined && drawnPath !== page.path) {
    scrollTo(0, 0);
    document.querySelector("main").focus({ preventScroll: true });
  }
  drawnPath = page.path;
}

function navigate() {
  const route = here();
  const make = PAGES.get(route.path) ?? (route.id && PAGES.get(`${route.section}/*`));
  show(Object.assign((make || missingPage)(route), { path: route.path, section: route.section }));
}

function failed(error) {
  if (error.status === 401) signOut();
  if (!(error instanceof ApiError)) console.error(error);
}

addEventListener("hashchange", navigate);
addEventListener("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  if (event.key === "/" && search && !event.target.matches("input, textarea, select")) {
    event.preventDefault();
    search.focus();
  }
});
restoreTheme();
start({ draw, failed, prepare: () => session.identity ?? identify() });
navigate();
