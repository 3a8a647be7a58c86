// Form fields from a handler's JSON Schema. What is typed goes to the server as that very text.

import { h } from "./dom.js";
import { Raw } from "./json.js";

const INTEGER = /^-?(0|[1-9]\d*)$/;
const NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?$/;

export class FieldError extends Error {
  constructor(field, message) {
    super(`${field}: ${message}`);
    this.field = field;
  }
}

/** A field is {name, kind, required, choices, placeholder, about}. */
export function fieldsOf(rawSchema) {
  const schema = rawSchema.members();
  const part = (from, name) => from.get(name)?.members() ?? new Map();
  const value = (from, name) => JSON.parse(from.get(name)?.text ?? "null");
  const required = [...part(schema, "required").values()].map((raw) => JSON.parse(raw.text));

  const resolve = (shape) => {
    const options = [...part(shape, "anyOf").values()].map((raw) => raw.members());
    const [only, ...others] = options.filter((option) => value(option, "type") !== "null");
    if (only && !others.length) return resolve(only);
    const target = value(shape, "$ref");
    return typeof target === "string" ? part(part(schema, "$defs"), target.split("/").pop()) : shape;
  };

  return [...part(schema, "properties")].map(([name, raw]) => {
    const own = raw.members();
    const shape = resolve(own);
    const type = value(shape, "type");
    const choices = type === "boolean" ? ["true", "false"] : [...part(shape, "enum").values()].map((each) => each.text);
    const kind = choices.length ? "choice" : ["string", "integer", "number"].includes(type) ? type : "json";
    const keys = [...part(shape, "properties").keys()].join(", ");
    const form = kind === "json" ? `JSON ${type ?? "value"}${keys && ` with ${keys}`}` : value(shape, "format") ?? type;
    return {
      name: String(name),
      kind,
      choices,
      required: required.includes(name),
      placeholder: own.has("default") ? `default: ${own.get("default").text}` : "",
      hint: form,
      about: value(own, "description"),
    };
  });
}

/** `group` keeps apart an argument and an option of the same name. */
export function fieldView(group, { name, kind, choices, required, placeholder, hint, about, value, label = name }) {
  const props = { name: `${group}.${name}`, value, autocomplete: "off", spellcheck: "false" };
  const option = (text) => h("option", { value: text }, text[0] === '"' ? JSON.parse(text) : text);
  const control =
    kind === "choice"
      ? h("select", props, !required && h("option", { value: "" }, placeholder || "default"), choices.map(option))
      : kind === "json" || kind === "string"
        ? h("textarea", { ...props, placeholder, rows: 1, class: kind === "json" && "mono" })
        : h("input", { ...props, placeholder, type: "text" });
  const notes = [hint, required && "required"].filter(Boolean).join(", ");
  return h("label.field", { key: name }, h("span", h("b", label), h("small", notes)), control, about && h("small", about));
}

/** Return a Map of the fields that are filled in, or throw a FieldError. */
export function readFields(form, group, fields) {
  const values = new Map();
  for (const field of fields) {
    const text = form.elements[`${group}.${field.name}`].value;
    if (field.kind === "string") {
      if (text || field.required) values.set(field.name, text);
    } else if (text.trim()) values.set(field.name, checked(field, text.trim()));
    else if (field.required) throw new FieldError(field.name, "this is required");
  }
  return values;
}

function checked({ name, kind }, text) {
  if (kind === "word") return text;
  if (kind === "integer" && !INTEGER.test(text)) throw new FieldError(name, "expected a whole number, such as 42");
  if (kind === "number" && !NUMBER.test(text)) throw new FieldError(name, "expected a number, such as 1.5");
  try {
    JSON.parse(text);
  } catch {
    throw new FieldError(name, 'expected JSON, such as 42, "text", [1, 2] or {"key": true}');
  }
  return new Raw(text);
}
