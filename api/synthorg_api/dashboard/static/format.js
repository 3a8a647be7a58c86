// Numbers and times in words.

const full = new Intl.NumberFormat("en");
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const UNITS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];

let skew = 0;

/** Ages go by the server's clock. Its Date header is too coarse to correct a small difference. */
export function setServerTime(milliseconds) {
  const difference = milliseconds - Date.now();
  skew = Math.abs(difference) > 5000 ? difference : 0;
}

export const number = (value) => full.format(value);
export const compact = (value) => short.format(value);
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sum = (list, of) => list.reduce((total, each) => total + of(each), 0);

export const now = () => Date.now() + skew;
export const secondsBetween = (from, to) => ((to ? Date.parse(to) : now()) - Date.parse(from)) / 1000;

export function duration(seconds) {
  if (seconds < 0.9995) return `${Math.max(0, Math.round(seconds * 1000))} ms`;
  if (seconds < 10) return `${Number(seconds.toFixed(1))} s`;
  const whole = Math.round(seconds);
  const at = UNITS.findIndex(([, size]) => whole >= size);
  const [[unit, size], smaller] = UNITS.slice(at);
  const remainder = smaller && Math.floor((whole % size) / smaller[1]);
  return `${number(Math.floor(whole / size))} ${unit}${remainder ? ` ${remainder} ${smaller[0]}` : ""}`;
}

export function relative(time) {
  const seconds = secondsBetween(time);
  const [unit, size] = UNITS.find(([, each]) => Math.abs(seconds) >= each) ?? [];
  if (!unit) return "now";
  const amount = `${number(Math.floor(Math.abs(seconds) / size))}\u00a0${unit}`;
  return seconds > 0 ? `${amount} ago` : `in ${amount}`;
}

export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });
export const date = (time) =>
  new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" });
