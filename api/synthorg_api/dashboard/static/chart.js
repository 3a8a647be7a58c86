// A chart over time. Its legend gives the newest values, or those under the pointer or arrow keys.

import { h } from "./dom.js";
import { clock } from "./format.js";
import { redraw } from "./screen.js";

const [WIDTH, HEIGHT] = [1000, 100];
const SHORTEST_SPAN = 60_000;
const IDLE_TOP = 2;

/** The time that is pointed at, in all charts at once. */
let pointed = null;

function point(time) {
  pointed = time;
  redraw();
}

/** The top of the axis: a round number whose half is round too. */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value);
}

/** Series are {label, tone, of(point)}. The axis reaches at least `least`. */
export function chart({ title, series, format, least }, { points, seconds }) {
  const times = points.map((each) => Date.parse(each.at));
  const end = times.at(-1);
  const span = Math.min(1000 * seconds, Math.max(SHORTEST_SPAN, end - times[0]));
  const highest = Math.max(0, ...series.flatMap(({ of }) => points.map((each) => of(each) ?? 0)));
  const top = highest ? ceiling(Math.max(least, highest)) : IDLE_TOP;
  const x = (time) => (WIDTH * (1 - (end - time) / span)).toFixed(1);
  const y = (value) => (HEIGHT * (1 - value / top)).toFixed(2);
  const nearest = (time) => times.reduce((a, b) => (Math.abs(b - time) < Math.abs(a - time) ? b : a), end);
  const index = times.indexOf(pointed ?? end);

  const curve = ({ tone, of }) => {
    const known = points.flatMap((each, i) => (of(each) === null ? [] : [[x(times[i]), y(of(each))]]));
    if (!known.length) return null;
    const line = `M${known[0]}L${known.join("L")}`;
    const area = `${line}V${HEIGHT}H${known[0][0]}z`;
    return h("g", { class: tone }, h("path.area", { d: area }), h("path.line", { d: line }));
  };
  const legend = ({ label, tone, of }) => {
    const value = index < 0 ? null : of(points[index]);
    return h("li", h("i.dot", { class: tone }), label, h("b", value === null ? "–" : format(value)));
  };
  const onpointermove = ({ clientX, currentTarget }) => {
    const box = currentTarget.getBoundingClientRect();
    const time = nearest(end - (span * (box.right - clientX)) / box.width);
    if (time !== pointed) point(time);
  };
  const onkeydown = ({ key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) point(times[index + step] ?? pointed);
  };
  const leave = () => point(null);
  const picture = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": title };
  return h(
    "section.card.chart",
    h("header", h("h2", title), h("ul.legend", series.map(legend))),
    h(
      "div.plot",
      h("div.y", [top, top / 2, 0].map((value) => h("span", value ? format(value) : "0"))),
      h(
        "div.canvas",
        { tabindex: 0, onpointermove, onpointerleave: leave, onblur: leave, onkeydown, role: "group", "aria-label": `${title}: the arrow keys move through time` },
        h(
          "svg",
          picture,
          h("path.grid", { d: [0, HEIGHT / 2, HEIGHT].map((at) => `M0 ${at}H${WIDTH}`).join("") }),
          series.map(curve).reverse(),
          pointed && index >= 0 ? h("path.cursor", { d: `M${x(pointed)} 0V${HEIGHT}` }) : null,
        ),
      ),
      h("div.x", end && [h("span", clock(end - span)), h("b", pointed && clock(pointed)), h("span", clock(end))]),
    ),
  );
}
