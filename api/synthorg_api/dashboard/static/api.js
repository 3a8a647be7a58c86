// The HTTP API. The token goes in a header that only this page can set, and never in a cookie,
// so another site cannot make the browser send it.

import { setServerTime } from "./format.js";
import { parse, stringify } from "./json.js";
import { queryString } from "./location.js";

const ROLES = ["read", "submit", "worker", "admin"];
const TOKEN = "synthorg.token";
const READ_TIMEOUT = 20_000;

export class ApiError extends Error {
  constructor(status, { detail, code, field }) {
    super(detail);
    Object.assign(this, { status, code, field });
  }
}

/** `identity` is the answer of /me, once there is one. */
export const session = { identity: null };

export const can = (role) => ROLES.indexOf(session.identity?.role) >= ROLES.indexOf(role);

export async function identify() {
  session.identity = await get("me");
}

export async function signIn(token, remember) {
  session.identity = await request("GET", "api/v1/me", { token });
  (remember ? localStorage : sessionStorage).setItem(TOKEN, token);
}

export function signOut() {
  session.identity = null;
  sessionStorage.removeItem(TOKEN);
  localStorage.removeItem(TOKEN);
}

export const get = (path, query = {}) => request("GET", `api/v1/${path}${queryString(query)}`);
export const items = async (path, query) => (await get(path, query)).items;
export const send = (method, path, body) => request(method, `api/v1/${path}`, { body });
export const readiness = () => request("GET", "readyz", { also: 503 });

const storedToken = () => sessionStorage.getItem(TOKEN) ?? localStorage.getItem(TOKEN);

async function request(method, url, { body, also, token = storedToken() } = {}) {
  const headers = { "x-synthorg-actor": "dashboard" };
  // A header holds bytes, and the server compares those of the token's UTF-8.
  if (token) headers.authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  if (body) headers["content-type"] = "application/json";
  const signal = method === "GET" ? AbortSignal.timeout(READ_TIMEOUT) : null;
  let response, text;
  try {
    response = await fetch(url, { method, headers, signal, cache: "no-store", body: body && stringify(body) });
    text = await response.text();
  } catch {
    throw new ApiError(0, { detail: "the server does not answer" });
  }
  setServerTime(Date.parse(response.headers.get("date")));
  if (response.ok || response.status === also) return text ? parse(text) : null;
  const isProblem = response.headers.get("content-type") === "application/problem+json";
  const problem = isProblem ? JSON.parse(text) : { detail: `the server answered ${response.status}` };
  throw new ApiError(response.status, problem);
}
