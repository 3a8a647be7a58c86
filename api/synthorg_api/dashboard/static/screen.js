// Keeps the current page loaded and drawn.
//
// A page is {title, load, view, every}: `load` fetches its data, `view` describes it, and `every`
// is the seconds between loads. Polling costs the server the same at any throughput, which a
// stream of every event would not. A page may also say `rowsMove`, if new rows push others down,
// and `isUnfinished`, while it needs more loads to have its first answer.

const MAX_PAUSE = 10_000;
const HOVER_TIME = 2000;

export const screen = { page: null, data: null, error: null, isLive: true, isHeld: false };

let current, timer, hooks;
let latestLoad = 0;
let pointedAt = -Infinity;

/** `draw` renders the screen; `prepare` runs before each load; `failed` gets its error. */
export function start(callbacks) {
  hooks = callbacks;
  document.addEventListener("visibilitychange", () => document.hidden || tick());
  document.addEventListener("pointermove", ({ target }) => {
    pointedAt = target.closest?.("tbody") ? performance.now() : -Infinity;
  });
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
  if (document.hidden) return;
  if (current.isUnfinished) return refresh();
  if (!screen.isLive || !(current.every || screen.error)) return;
  if (!isPointingAtRow()) return refresh();
  clearTimeout(timer);
  timer = setTimeout(tick, 250);
  if (!screen.isHeld) {
    screen.isHeld = true;
    redraw();
  }
}

/** A row must not slide away between the choice of it and the click, or take the focus with it. */
const isPointingAtRow = () =>
  current.rowsMove && (performance.now() - pointedAt < HOVER_TIME || document.querySelector("tbody :focus-visible"));

export async function refresh() {
  const [page, thisLoad, began] = [current, ++latestLoad, performance.now()];
  clearTimeout(timer);
  let outcome;
  try {
    await hooks.prepare();
    outcome = { data: (await page.load?.()) ?? {}, error: null };
  } catch (error) {
    outcome = { data: screen.page === page && error.status !== 404 ? screen.data : null, error };
  }
  if (thisLoad !== latestLoad) return;
  Object.assign(screen, { page, isHeld: false }, outcome);
  if (outcome.error) hooks.failed(outcome.error);
  // A server that is slow to answer is asked less often.
  const pause = Math.min(MAX_PAUSE, 5 * (performance.now() - began));
  const every = (!outcome.error && page.every) || 2;
  if (outcome.error?.status !== 401) timer = setTimeout(tick, Math.max(pause, 1000 * every));
  redraw();
}
