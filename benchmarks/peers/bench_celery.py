"""Celery's handlers and producer, with late acks and stored results."""

import json
import os
import time

import redis
from celery import Celery

URL = os.environ["BENCH_URL"]
# The producer has no result back end, which spares it a subscription for every task.
app = Celery("bench", broker=URL, backend=None if __name__ == "__main__" else URL)
app.conf.update(task_acks_late=True, broker_pool_limit=16)


@app.task(name="noop")
def noop(n):
    return n + 1


@app.task(name="waited")
def waited(since):
    return time.time() - since


if __name__ == "__main__":
    import measuring

    store = redis.Redis.from_url(URL)

    def submit(n):
        return noop.delay(n).id

    def fetch(ids):
        rows = store.mget([f"celery-task-meta-{each}" for each in ids])
        return [row and json.loads(row)["result"] for row in rows]

    measuring.main(
        {
            "bulk": lambda _, count: measuring.in_threads(submit, count),
            "loop": lambda _, count: [*map(submit, range(count))],
            "latency": lambda _, n: measuring.paced(lambda: waited.delay(time.time()).id, n),
        },
        lambda ids: measuring.poll(fetch, ids),
    )
