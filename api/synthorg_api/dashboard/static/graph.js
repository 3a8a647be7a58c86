// A dependency graph, from left to right: each task stands one column after the last that it needs.

import { h } from "./dom.js";
import { taskLink } from "./location.js";

const [WIDTH, HEIGHT, ACROSS, DOWN, MARGIN] = [132, 44, 166, 56, 8];

function columnsOf(tasks) {
  const byId = new Map(tasks.map((task) => [task.id, task]));
  const depths = new Map();
  const depth = (id) => {
    if (!depths.has(id)) depths.set(id, 1 + Math.max(-1, ...byId.get(id).depends_on.map(depth)));
    return depths.get(id);
  };
  const columns = [];
  for (const task of tasks) (columns[depth(task.id)] ??= []).push(task);
  return columns;
}

export function graphView({ tasks, truncated }, currentId) {
  const columns = columnsOf(tasks);
  const rows = Math.max(...columns.map((column) => column.length));
  // A short column is centred on the first rows only, so that it shows without scrolling.
  const inset = (column) => Math.max(0, Math.min(rows, 6) - column.length) / 2;
  const positions = new Map(
    columns.flatMap((column, i) => column.map(({ id }, j) => [id, [i * ACROSS, MARGIN + (j + inset(column)) * DOWN]])),
  );
  const edge = (from, to) => {
    const [[x1, y1], [x2, y2]] = [from, to].map((id) => positions.get(id));
    const [start, middle] = [x1 + WIDTH, HEIGHT / 2];
    const curve = (xa, ya, xb, yb) => `C${(xa + xb) / 2} ${ya} ${(xa + xb) / 2} ${yb} ${xb} ${yb}`;
    if (x2 - x1 === ACROSS) return `M${start} ${y1 + middle}${curve(start, y1 + middle, x2, y2 + middle)}`;
    // An edge that skips columns passes above them, where it cannot be taken for one of theirs.
    const [out, back, above] = [x1 + ACROSS, x2 - ACROSS + WIDTH, MARGIN / 4];
    return `M${start} ${y1 + middle}${curve(start, y1 + middle, out, above)}H${back}${curve(back, above, x2, y2 + middle)}`;
  };
  const node = ({ id, name, status }) => {
    const [x, y] = positions.get(id);
    const props = { key: id, href: taskLink(id), title: id, "--x": `${x}px`, "--y": `${y}px` };
    return h("a.node", { ...props, class: status, "aria-current": id === currentId && "true" }, h("b", name), h("span", status));
  };
  const [left, top] = positions.get(currentId);
  const centre = (box) => box.scrollTo(left - (box.clientWidth - WIDTH) / 2, top - (box.clientHeight - HEIGHT) / 2);
  const size = { width: (columns.length - 1) * ACROSS + WIDTH, height: MARGIN + (rows - 1) * DOWN + HEIGHT };
  const edges = tasks.flatMap((task) => task.depends_on.map((needed) => edge(needed, task.id)));
  return [
    h(
      "div.graph",
      { created: centre },
      h("div", { "--width": `${WIDTH}px`, "--height": `${HEIGHT}px` }, h("svg", size, h("path", { d: edges.join("") })), columns.flat().map(node)),
    ),
    truncated && h("p.quiet", "Only the nearest tasks are shown. Open one to see what lies beyond it."),
  ];
}
