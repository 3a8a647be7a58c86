// Describe elements with `h`, and `render` makes the page match. It changes only what differs from
// the last description, so focus, selected text and what is being typed survive a live update.
// Strings always become text nodes: there is no way to pass HTML.

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = new Set(["value", "checked", "indeterminate"]);
const described = new WeakMap();

/**
 * `h("a.button.small", {href}, "text")`. The properties may be left out. Among them, `key` tells
 * an element from its siblings, and `created` is called with it once it is on the page.
 */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const props = { ...(children[0]?.constructor === Object ? children.shift() : {}) };
  props.class = [...classes, props.class].filter(Boolean).join(" ") || null;
  return new Description(tag, props, flatten(children));
}

class Description {
  constructor(tag, props, children) {
    Object.assign(this, { tag, props, children });
  }
}

function flatten(children) {
  return children
    .flat(Infinity)
    .map((child) => (child instanceof Description ? child : isNothing(child) ? "" : String(child)));
}

const isNothing = (value) => value === null || value === undefined || value === false;

export function render(parent, ...children) {
  patchChildren(parent, flatten(children));
}

function identity(description, index) {
  if (typeof description === "string") return `#text@${index}`;
  const { key } = description.props;
  return key === undefined ? `${description.tag}@${index}` : `${description.tag}=${key}`;
}

function patchChildren(parent, children) {
  const keyed = children.map((child, i) => [identity(child, i), child]).filter(([, child]) => child);
  const identities = new Set(keyed.map(([id]) => id));
  const kept = new Map();
  for (const node of [...parent.childNodes]) {
    const id = described.get(node)?.id;
    if (identities.delete(id)) kept.set(id, node);
    else node.remove();
  }
  let next = parent.firstChild;
  for (const [id, child] of keyed) {
    const node = kept.get(id) ?? create(parent, child);
    kept.delete(id);
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    if (typeof child !== "string") patchElement(node, child);
    else if (node.data !== child) node.data = child;
    described.set(node, { id, props: child.props });
  }
}

function create(parent, description) {
  if (typeof description === "string") return document.createTextNode("");
  const { tag } = description;
  const isSvg = tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function patchElement(element, { props, children }) {
  const before = described.get(element)?.props ?? {};
  patchChildren(element, children);
  for (const name in { ...before, ...props }) {
    const value = props[name];
    if (name === "created" && value && !before.created) queueMicrotask(() => value(element));
    if (name === "key" || name === "created" || value === before[name]) continue;
    if (name.startsWith("on")) element[name] = value || null;
    else if (name.startsWith("--")) element.style.setProperty(name, value ?? "");
    else if (PROPERTIES.has(name)) element[name] = value ?? "";
    else if (isNothing(value)) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : value);
  }
}
