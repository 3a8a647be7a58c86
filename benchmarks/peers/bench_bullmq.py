"""BullMQ's handler, worker and producer, with its Python client. Completed jobs are kept."""

import asyncio
import json
import os

import measuring
import redis
import uvloop
from bullmq import Queue, Worker

URL = os.environ["BENCH_URL"]


async def noop(job, _token) -> int:
    return job.data["n"] + 1


async def work(concurrency: int) -> None:
    worker = Worker("bench", noop, {"connection": URL, "concurrency": concurrency})
    measuring.say_ready()
    try:
        await asyncio.Event().wait()
    finally:
        await worker.close()


def produce() -> None:
    store, run = redis.Redis.from_url(URL), uvloop.new_event_loop().run_until_complete
    queue = Queue("bench", {"connection": URL})

    def add(numbers: range) -> list:
        return run(queue.addBulk([{"name": "noop", "data": {"n": n}} for n in numbers]))

    def fetch(jobs):
        pipeline = store.pipeline(transaction=False)
        for job in jobs:
            pipeline.hget(f"bull:bench:{job.id}", "returnvalue")
        return [row and json.loads(row) for row in pipeline.execute()]

    measuring.main(
        {
            "bulk": lambda _, count: measuring.in_batches(add, count),
            "loop": lambda _, count: [run(queue.add("noop", {"n": n})) for n in range(count)],
        },
        lambda jobs: measuring.poll(fetch, jobs),
    )


if __name__ == "__main__":
    measuring.act(produce, lambda concurrency: uvloop.run(work(concurrency)))
