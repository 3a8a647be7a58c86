"""Taskiq's handlers and producer, on the Redis broker that has acks, with stored results."""

import asyncio
import os
import time

import redis
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker

URL = os.environ["BENCH_URL"]
backend = RedisAsyncResultBackend(URL, max_connection_pool_size=1000)
broker = RedisStreamBroker(URL, consumer_id="0").with_result_backend(backend)


@broker.task("noop")
async def noop(n: int) -> int:
    return n + 1


@broker.task("waited")
async def waited(since: float) -> float:
    return time.time() - since


if __name__ == "__main__":
    import measuring
    import uvloop

    store, loop = redis.Redis.from_url(URL), uvloop.new_event_loop()
    run = loop.run_until_complete
    run(broker.startup())

    async def gathered(count):
        tasks = []
        for start in range(0, count, measuring.AT_A_TIME):
            numbers = range(start, min(count, start + measuring.AT_A_TIME))
            tasks += await asyncio.gather(*map(noop.kiq, numbers))
        return tasks

    def fetch(tasks):
        rows = store.mget([task.task_id for task in tasks])
        return [row and backend.serializer.loadb(row)["return_value"] for row in rows]

    measuring.main(
        {
            "bulk": lambda _, count: run(gathered(count)),
            "gathered": lambda _, count: run(gathered(count)),
            "loop": lambda _, count: [run(noop.kiq(n)) for n in range(count)],
            "latency": lambda _, n: measuring.paced(lambda: run(waited.kiq(time.time())), n),
        },
        lambda tasks: measuring.poll(fetch, tasks),
    )
