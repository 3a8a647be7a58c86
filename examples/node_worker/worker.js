// A SynthOrg worker. The section names in the comments are those of docs/worker-protocol.md.
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { jetstream } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { handlers } from "./handlers.js";

const { SYNTHORG_API_URL = "http://127.0.0.1:3001", SYNTHORG_TOKEN } = process.env;
const [QUEUE, TIER, SLOTS] = ["node", "standard", 4];
const workerId = `node-${randomUUID()}`;
const held = new Map(); // by lease token: { id, message, abort, granted }
let stopping = false;

/** Every call can be repeated, so it is, until a server answers. */
async function call(method, path, body) {
  const headers = { "content-type": "application/json" };
  if (SYNTHORG_TOKEN) headers.authorization = `Bearer ${SYNTHORG_TOKEN}`;
  const request = { method, headers, body: JSON.stringify(body) };
  for (; ; await sleep(250)) {
    const signal = AbortSignal.timeout(10_000);
    const [status, text] = await fetch(`${SYNTHORG_API_URL}/api/v1${path}`, { ...request, signal })
      .then(async (response) => [response.status, await response.text()])
      .catch(() => [503]);
    if (status < 300) return text && JSON.parse(text);
    if (status < 500) throw new Error(`${method} ${path}: ${status} ${text}`);
  }
}

/** Announce; Heartbeats. */
async function heartbeat() {
  const granted = new Map([...held].filter(([, run]) => run.granted));
  const leases = [...held].map(([lease, run]) => [run.id, lease]);
  const beat = { leases, accepting: !stopping };
  const reply = await call("POST", `/workers/${workerId}/heartbeat`, beat);
  for (const lease of reply.cancelled) held.get(lease)?.abort.abort();
  for (const lease of reply.revoked) granted.get(lease)?.abort.abort();
  for (const { message } of held.values()) tell(() => message.working());
  if (!reply.known && !stopping) {
    const options = { queue: QUEUE, tier: TIER };
    await call("PUT", `/workers/${workerId}`, {
      protocol: 1,
      handlers: Object.keys(handlers).map((name) => ({ name, options })),
      ...{ slots: SLOTS, queues: [QUEUE], tiers: [TIER], host: hostname(), pid: process.pid },
    });
  }
  return reply;
}

/** Ack and nak: one that the broker does not get is simply dropped. */
function tell(send) {
  try {
    send();
  } catch {}
}

/** Outcomes. */
async function run(task, stopped) {
  await sleep((task.start_in ?? 0) * 1000);
  const timer = task.timeout && AbortSignal.timeout(Math.min(Math.ceil(task.timeout * 1000), 2e9));
  const signal = timer ? AbortSignal.any([stopped, timer]) : stopped;
  try {
    const result = await handlers[task.name]({ ...task, signal }, ...task.args);
    signal.throwIfAborted();
    return { status: "completed", result };
  } catch (error) {
    if (stopped.aborted) return { status: "queued" };
    return timer?.aborted ? { ...failure(timer.reason), reason: "timeout" } : failure(error);
  }
}

function failure(error, permanent = error?.permanent === true) {
  const cut = (text) => String(text).slice(0, 60_000).toWellFormed();
  const { name = "Error", message = error, stack = "" } = Object(error);
  const info = { type: cut(name), message: cut(message), traceback: cut(stack) };
  return { status: "failed", error: info, permanent };
}

/** Claims. */
async function take(message, { task_id: id, generation }) {
  const lease = randomUUID();
  const move = async (fields) => {
    const transitions = [{ id, worker_id: workerId, lease, ...fields }];
    const [answer] = (await call("PATCH", "/tasks", { transitions })).answers;
    if (answer.refusal && answer.message === "hold") throw new Error(answer.refusal.detail);
    return answer;
  };
  const holding = { id, message, abort: new AbortController(), granted: false };
  held.set(lease, holding);
  try {
    let answer = await move({ status: "running", generation });
    if (answer.task) {
      holding.granted = true;
      const outcome = await run(answer.task, holding.abort.signal);
      answer = await move(outcome).catch((unfit) => move(failure(unfit, true)));
    }
    const milliseconds = Math.ceil(answer.delay * 1000);
    tell(() => (answer.message === "nak" ? message.nak(milliseconds) : message.ack()));
  } finally {
    held.delete(lease);
  }
}

/** Ready messages; Unreadable messages. */
async function read(js, root, message) {
  try {
    const ready = message.json();
    const isId = typeof ready.task_id === "string" && /^\w[\w:-]{0,127}$/.test(ready.task_id);
    if (isId && Number.isSafeInteger(ready.generation)) return ready;
  } catch {}
  const { subject, data, seq, info } = message;
  const raw_base64 = Buffer.from(data.subarray(0, 256 * 1024)).toString("base64");
  const report = { subject, error: "not a ready message", raw_base64, size: data.length };
  const msgID = `unreadable:${seq}@${info.timestampNanos}`;
  await js.publish(`${root}.tasks.dead._`, JSON.stringify(report), { msgID }).then(
    () => message.ack(),
    () => message.nak(1000),
  );
}

/** Each slot pulls one message, and no other until that one is settled. */
async function slot(nats, prefix) {
  const js = jetstream(nats);
  let consumer;
  while (!stopping && !nats.isClosed()) {
    try {
      consumer ??= await js.consumers.get(`${prefix}_TASKS`, `ready@${QUEUE}@${TIER}`);
      const message = await consumer.next({ expires: 1000 });
      const ready = message && (await read(js, prefix.toLowerCase(), message));
      if (ready) await (stopping ? message.nak() : take(message, ready));
    } catch (error) {
      // The server is about to make the consumer, or to make it again.
      if (consumer) console.error(error.message);
      consumer = undefined;
      await sleep(250);
    }
  }
}

/** Connection. It asks again whenever the client has given up on an address. */
async function serve() {
  while (!stopping) {
    const where = await call("GET", "/connection");
    if (!where.queue_enabled) throw new Error("this server runs its handlers itself");
    const login = where.nats_user
      ? { user: where.nats_user, pass: where.nats_password }
      : { token: where.nats_token ?? undefined };
    const servers = where.nats_url.split(",");
    const nats = await connect({ servers, reconnectTimeWait: 250, ...login }).catch((error) => {
      console.error(`cannot reach the broker: ${error.message}`);
      return sleep(1000);
    });
    if (!nats) continue;
    await Promise.all(Array.from({ length: SLOTS }, () => slot(nats, where.stream_name_prefix)));
    await nats.drain().catch(() => nats.close());
  }
}

async function keepLeases() {
  for (;;) await sleep((await heartbeat()).heartbeat_seconds * 1000);
}

// Departure: running tasks are stopped and handed back. A second signal ends the process now.
Promise.any([once(process, "SIGINT"), once(process, "SIGTERM")]).then(() => {
  stopping = true;
  for (const name of ["SIGINT", "SIGTERM"]) process.removeAllListeners(name);
  for (const { abort } of held.values()) abort.abort();
});
try {
  await Promise.race([keepLeases(), serve()]);
  await call("POST", `/workers/${workerId}/departure`, {});
  process.exit(0);
} catch (error) {
  console.error(`error: ${error.message}`);
  process.exit(1);
}
