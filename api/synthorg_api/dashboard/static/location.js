// Which page is shown, and its filters, are in the URL's fragment: #/tasks?status=failed.

export function queryString(query) {
  const text = new URLSearchParams(Object.entries(query).filter(([, value]) => value)).toString();
  return text && `?${text}`;
}

export const link = (path, query = {}) => `#/${path}${queryString(query)}`;
export const taskLink = (id) => link(`tasks/${encodeURIComponent(id)}`);

export function go(target) {
  location.hash = target;
}

export function here() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  const [section, id] = path.split("/");
  return { path, section, id: id && decoded(id), query: Object.fromEntries(new URLSearchParams(query)) };
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** The named parameters that the query has. */
export const pick = (query, names) =>
  Object.fromEntries(names.filter((name) => query[name]).map((name) => [name, query[name]]));
