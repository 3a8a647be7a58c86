// Keeps the current page loaded and drawn.
//
// A page is {title, load, view, every}: `load` fetches its data, `view` describes it, and `every`
// is the seconds between loads. Polling costs the server the same at any throughput, which a
// stream of every event would not.

const LONGEST_PAUSE = 10_000;

export const screen = { page: null, data: null, error: null, isLive: true };

let current, timer, hooks;
let turn = 0;

/** `draw` renders the screen; `prepare` runs before each load; `failed` gets its error. */
export function start(given) {
  hooks = given;
  document.addEventListener("visibilitychange", () => document.hidden || tick());
}

export const redraw = () => hooks.draw();

/** The page before stays until this one has its data, so that nothing flickers. */
export function show(page) {
  current = page;
  return refresh();
}

export function setLive(isLive) {
  screen.isLive = isLive;
  redraw();
  tick();
}

function tick() {
  if (screen.isLive && !document.hidden && (current.every || screen.error)) refresh();
}

export async function refresh() {
  const [page, mine, began] = [current, ++turn, performance.now()];
  clearTimeout(timer);
  let outcome;
  try {
    await hooks.prepare();
    outcome = { data: (await page.load?.()) ?? {}, error: null };
  } catch (error) {
    outcome = { data: screen.page === page && error.status !== 404 ? screen.data : null, error };
  }
  if (mine !== turn) return;
  Object.assign(screen, { page }, outcome);
  if (outcome.error) hooks.failed(outcome.error);
  // A server that is slow to answer is asked less often.
  const rest = Math.min(LONGEST_PAUSE, 5 * (performance.now() - began));
  if (outcome.error?.status !== 401) timer = setTimeout(tick, Math.max(rest, 1000 * (page.every ?? 2)));
  redraw();
}
