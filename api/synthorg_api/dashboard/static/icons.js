// Line icons on a grid of 16.

import { h } from "./dom.js";

const RING = "M8 1.75a6.25 6.25 0 1 0 0 12.5a6.25 6.25 0 0 0 0-12.5";
const PATHS = {
  pulse: "M1.5 8.5h3l2-5.5 3 10 2-4.5h3",
  list: "M5.5 4h8.5M5.5 8h8.5M5.5 12h8.5M2 4h.5M2 8h.5M2 12h.5",
  layers: "M8 2l6 3-6 3-6-3zM2 8l6 3 6-3M2 11l6 3 6-3",
  server: "M2 2.5h12v4.5h-12zM2 9h12v4.5h-12zM4.5 4.75h.5M4.5 11.25h.5",
  clock: `${RING}M8 4.5v3.5l2.5 1.5`,
  warning: "M8 2l6.5 11.5h-13zM8 6.5v3M8 11.5v.1",
  plus: `${RING}M8 5.25v5.5M5.25 8h5.5`,
  contrast: `${RING}v12.5M8 5h5M8 8h6M8 11h5`,
  exit: "M6.5 2.5h-4v11h4M6.5 8h7.5M11 5l3 3-3 3",
};

export const icon = (name) =>
  h("svg.icon", { viewBox: "0 0 16 16", "aria-hidden": "true" }, h("path", { d: PATHS[name] }));
