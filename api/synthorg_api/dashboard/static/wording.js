// The API's codes in plain words.

import { sentence } from "./format.js";

const REASONS = new Map([
  ["max_attempts", "every attempt failed"],
  ["permanent_error", "the handler gave up"],
  ["invalid_arguments", "the arguments do not fit the handler"],
  ["invalid_result", "its result cannot be stored"],
  ["invalid_task_message", "the message is not a valid submission"],
  ["timeout", "it ran past its timeout"],
  ["worker_lost", "its worker process died"],
  ["worker_stopped", "its worker stopped during its only attempt"],
  ["lease_expired", "its worker went silent"],
  ["dependency_failed", "a task that it depends on did not complete"],
  ["rate_limited", "it was over a limit that sheds work"],
  ["unreadable_message", "a worker could not read the message"],
]);

export const reasonInWords = (reason) => REASONS.get(reason) ?? reason.replaceAll("_", " ");

const AT_LIMIT = "It starts when there is room. Limits are set under routing in the settings.";
const WAITS = new Map([
  ["handler", ["Waiting for its handler", "Check the name, or start a worker whose app has it."]],
  ["dependency", ["Waiting for other tasks", "The graph below shows which."]],
  ["time", ["Waiting for its time"]],
  ["backoff", ["Waiting to try again"]],
  ["paused", ["Its queue is paused"]],
  ["concurrency_key", ["Waiting for its concurrency key", "It starts when another task under the key ends."]],
  ["worker", ["Waiting for a worker", "Start one with synthorg worker start."]],
  ["stalled", ["Nothing is starting", "Run synthorg doctor, on a worker's host too."]],
  ["max_concurrent", ["Held by a concurrency limit", AT_LIMIT]],
  ["per_minute", ["Held by a rate limit", AT_LIMIT]],
  ["tokens_per_minute", ["Held by a token limit", AT_LIMIT]],
]);

/** Why a task is not running: {code, title, cause, advice}, or null if it is, or has ended. */
export function waitOf({ status, waiting_on }) {
  if (!waiting_on) {
    if (status !== "queued") return null;
    return { title: "Waiting for a free slot", cause: "Nothing holds it back", advice: "It starts when its turn comes." };
  }
  const [, code, cause] = waiting_on.match(/^(?:(\w+): )?(.*)$/s);
  const [title, advice = ""] = WAITS.get(code) ?? ["Waiting"];
  return { code, title, cause: sentence(cause), advice };
}
