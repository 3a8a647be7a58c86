// Each handler gets its task's `attempt`, `kwargs` and an abort `signal`, and then its `args`.
import { setTimeout as sleep } from "node:timers/promises";

export const handlers = {
  count_words(_task, text) {
    if (typeof text !== "string") {
      throw Object.assign(new TypeError("expected a text"), { permanent: true });
    }
    return text.split(/\s+/).filter(Boolean).length;
  },

  flaky({ attempt }, failures) {
    if (attempt <= failures) throw new Error(`attempt ${attempt} went wrong`);
    return attempt;
  },

  wait: ({ attempt, signal }, seconds) => sleep(seconds * 1000, attempt, { signal }),
};
