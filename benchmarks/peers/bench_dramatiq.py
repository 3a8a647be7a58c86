"""Dramatiq's handlers and producer, with stored results. It always acks late."""

import json
import os
import time

import dramatiq
from dramatiq.brokers.redis import RedisBroker
from dramatiq.results import Results
from dramatiq.results.backends import RedisBackend

backend = RedisBackend(url=os.environ["BENCH_URL"])
broker = RedisBroker(url=os.environ["BENCH_URL"])
broker.add_middleware(Results(backend=backend, store_results=True))
dramatiq.set_broker(broker)


@dramatiq.actor
def noop(n):
    return n + 1


@dramatiq.actor
def waited(since):
    return time.time() - since


if __name__ == "__main__":
    import measuring

    def fetch(messages):
        pipeline = backend.client.pipeline(transaction=False)
        for message in messages:
            pipeline.lindex(backend.build_message_key(message), 0)
        return [row and json.loads(row) for row in pipeline.execute()]

    measuring.main(
        {
            "bulk": lambda _, count: measuring.in_threads(noop.send, count),
            "loop": lambda _, count: [*map(noop.send, range(count))],
            "latency": lambda _, count: measuring.paced(lambda: waited.send(time.time()), count),
        },
        lambda messages: measuring.poll(fetch, messages),
    )
