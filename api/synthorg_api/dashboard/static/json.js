// JSON in which users' values stay as text. `JSON.parse` would round large integers and reorder keys.

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\],:]|[^\s"{}[\],:]+/g;
const USERS_FIELDS = new Set(["args", "kwargs", "metadata", "result", "input", "schema"]);

export class Raw {
  constructor(text) {
    this.text = text;
  }

  get isEmpty() {
    return /^(null|\[\s*\]|\{\s*\})$/.test(this.text);
  }

  *tokens() {
    for (const [token] of this.text.matchAll(TOKEN)) yield token;
  }

  /** The members of an object or array, as a Map from key or index to Raw. */
  members() {
    const members = new Map();
    let [depth, start, key] = [0, 0, null];
    for (const { 0: token, index } of this.text.matchAll(TOKEN)) {
      if (depth === 1 && ":,]}".includes(token)) {
        const text = this.text.slice(start, index).trim();
        if (token === ":") key = JSON.parse(text);
        else if (text) members.set(key ?? members.size, new Raw(text));
        start = index + 1;
      }
      if (token === "{" || token === "[") {
        if (depth++ === 0) start = index + 1;
      } else if (token === "}" || token === "]") depth--;
    }
    return members;
  }
}

/** Parse an answer of the API, leaving the fields that hold users' values as Raw. */
export function parse(text) {
  if (text[0] !== "{" && text[0] !== "[") return JSON.parse(text);
  const members = [...new Raw(text).members()];
  if (text[0] === "[") return members.map(([, raw]) => parse(raw.text));
  return Object.fromEntries(
    members.map(([key, raw]) => [key, USERS_FIELDS.has(key) ? raw : parse(raw.text)]),
  );
}

export function stringify(value) {
  if (value instanceof Raw) return value.text;
  if (Array.isArray(value)) return `[${value.map(stringify)}]`;
  if (value?.constructor !== Object && !(value instanceof Map)) return JSON.stringify(value);
  const entries = value instanceof Map ? [...value] : Object.entries(value);
  const defined = entries.filter(([, each]) => each !== undefined);
  return `{${defined.map(([key, each]) => `${JSON.stringify(key)}:${stringify(each)}`)}}`;
}
