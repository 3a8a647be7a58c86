"""streaq's handler, worker and producer, on uvloop, with stored results."""

import os
import pickle

import measuring
import redis
from anyio.from_thread import start_blocking_portal
from streaq import Worker

URL = os.environ["BENCH_URL"]
UVLOOP = {"use_uvloop": True}


def build(concurrency: int = 16):
    worker = Worker(URL, concurrency=concurrency, anyio_kwargs=UVLOOP)

    @worker.task(name="noop", silent=True, ttl=3600)
    async def noop(n: int) -> int:
        return n + 1

    return worker, noop


def work(concurrency: int) -> None:
    worker, _ = build(concurrency)
    measuring.say_ready()
    worker.run_sync()


def produce() -> None:
    store, (worker, noop) = redis.Redis.from_url(URL), build()

    async def enqueue(numbers: range) -> list:
        tasks = [noop.enqueue(n) for n in numbers]
        await worker.enqueue_many(tasks)
        return tasks

    async def one_by_one(count: int) -> list:
        return [await noop.enqueue(n) for n in range(count)]

    def fetch(tasks):
        rows = store.mget([worker.results_key + task.id for task in tasks])
        return [row and pickle.loads(row)["r"] for row in rows]

    # Its connections belong to one task, which has to outlive the calls.
    with (
        start_blocking_portal(backend_options=UVLOOP) as portal,
        portal.wrap_async_context_manager(worker),
    ):
        measuring.main(
            {
                "bulk": lambda _, n: measuring.in_batches(lambda p: portal.call(enqueue, p), n),
                "loop": lambda _, count: portal.call(one_by_one, count),
            },
            lambda tasks: measuring.poll(fetch, tasks),
        )


if __name__ == "__main__":
    measuring.act(produce, work)
