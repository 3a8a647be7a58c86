"""SynthOrg's rate against its own ceiling, and under limits, graphs, workers and PostgreSQL."""

import asyncio
import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import nats
import uvloop
from nats.js.api import ConsumerConfig, RetentionPolicy

from benchmarks.harness import (
    Size,
    bulk_rate,
    cpu_share,
    deployment,
    fill,
    interleave,
    show,
    wait_completed,
)
from tests.support.broker import NatsServer
from tests.support.postgres import shared_postgres
from tests.support.waiting import until


async def _broker_alone(url: str, count: int) -> float:
    """Publish, fetch and ack with nats-py, and do nothing else."""
    client = await nats.connect(url)
    stream = client.jetstream()
    await stream.add_stream(name="S", subjects=["s.>"], retention=RetentionPolicy.WORK_QUEUE)
    reader = await stream.pull_subscribe("s.>", "r", config=ConsumerConfig(max_ack_pending=-1))
    began, taken = time.perf_counter(), 0
    for start in range(0, count, 500):
        numbers = range(start, min(count, start + 500))
        await asyncio.gather(*[await stream.publish_async(f"s.{n}", b"x" * 60) for n in numbers])
    while taken < count:
        for message in await reader.fetch(min(200, count - taken)):
            await message.ack()
            taken += 1
    await client.flush()
    seconds = time.perf_counter() - began
    await client.close()
    return count / seconds


def _bulk(count: int, *arguments: str) -> float:
    with deployment(*arguments) as server:
        return bulk_rate(server, count)


def ceiling(size: Size) -> None:
    """The bulk rate beside that of the broker alone, and on PostgreSQL."""
    count = size(50_000)

    def broker() -> float:
        with tempfile.TemporaryDirectory() as folder, NatsServer(Path(folder)) as server:
            return uvloop.run(_broker_alone(server.url, count))

    cases = {
        "nats-py alone": broker,
        "SynthOrg 1x200": lambda: _bulk(count),
        "SynthOrg 1x200, PostgreSQL": lambda: _bulk(
            count, "--database-url", shared_postgres().new_database()
        ),
    }
    figures = interleave(cases, size.rounds)
    medians = show(f"Bulk, {count:,} tasks (tasks/s)", figures, "nats-py alone")
    ratio = medians["SynthOrg 1x200, PostgreSQL"] / medians["SynthOrg 1x200"]
    print(f"PostgreSQL reaches {ratio:.2f} of SQLite's rate")


def limits(size: Size) -> None:
    """What tasks that are held back cost another queue, and an idle server."""
    settings = {"routing": {"queue_limits": {"limited": {"per_minute": 1}}}}
    held, idle = size(100_000), {}

    def beside(name: str, fields: Callable[[int], dict] | None) -> float:
        with deployment(settings=settings) as server:
            if fields is not None:
                fill(server, held, fields)
            rate = bulk_rate(server, size(30_000))
            idle.setdefault(name, []).append(100 * cpu_share(server.pid, 5))
            return rate

    def keyed(n: int) -> dict:
        # With the queue at its limit, one task of each key is admitted and nine wait for it.
        return {"queue": "limited", "concurrency_key": f"key-{n % (held // 10)}"}

    cases = {
        "nothing held": None,
        f"{held:,} held by a limit": lambda _n: {"queue": "limited"},
        f"{held:,} held, over {held // 10:,} keys": keyed,
    }
    runs = {name: functools.partial(beside, name, fields) for name, fields in cases.items()}
    show("Bulk rate of another queue (tasks/s)", interleave(runs, size.rounds), "nothing held")
    show("The idle server (% of a core)", idle, "nothing held")


def rate_limit(size: Size) -> None:
    """How near four worker processes come to a limit of 50 starts a second."""
    settings = {"routing": {"queue_limits": {"default": {"per_minute": 3000}}}}

    def reached() -> float:
        with deployment(workers=4, concurrency=16, settings=settings) as server:
            ids = server.submit_all({"name": "waited", "args": [0]} for _ in range(size(300)))
            wait_completed(server, len(ids))
            starts = sorted(map(server.result, ids))
        return (len(starts) - 1) / (starts[-1] - starts[0])

    figures = {"the limit": [50.0]} | interleave({"by the handlers' clocks": reached}, size.rounds)
    show("Starts under a limit (tasks/s)", figures, "the limit")


def graphs(size: Size) -> None:
    """A fan-in at two sizes, and a long chain that fails through."""

    def fan_in(width: int) -> float:
        with deployment() as server:
            began = time.perf_counter()
            fill(server, width, lambda n: {"id": f"t{n}"})
            final = server.submit("count_results", depends_on=[f"t{n}" for n in range(width)])
            assert server.result(final) == width
            return time.perf_counter() - began

    widths = {f"{size(n):,} tasks": functools.partial(fan_in, size(n)) for n in (1000, 10_000)}
    show("A fan-in (s)", interleave(widths, size.rounds), next(iter(widths)))

    length, waits = size(10_000), []
    with deployment() as server:
        head = server.submit("noop_async", 0, id="t0", delay=3600)
        fill(server, length, lambda n: {"id": f"t{n + 1}", "depends_on": [f"t{n}"]})
        began = time.perf_counter()
        server.call("POST", f"/tasks/{head}/cancel")
        while not waits or server.counts().get("failed") != length:
            waits.append(server.result(server.submit("waited", time.time())))
    print(f"A chain of {length:,} failed through in {time.perf_counter() - began:.1f} s;")
    print(f"{len(waits)} other tasks ran meanwhile, and waited {max(waits) * 1000:.0f} ms at most")


def scaling(size: Size) -> None:
    """Tasks of 100 ms at `--concurrency 1`, on one worker process and on sixteen."""

    def rate(workers: int) -> float:
        with deployment(workers=workers, concurrency=1) as server:
            server.submit_all({"name": "nap", "args": [0.1]} for _ in range(100 * workers))
            until(lambda: server.counts().get("completed", 0) >= 5 * workers)
            done, began = server.counts()["completed"], time.perf_counter()
            done = wait_completed(server, done + size(60) * workers) - done
            return done / (time.perf_counter() - began) / workers

    cases = {"1 process": lambda: rate(1), "16 processes": lambda: rate(16)}
    show("Tasks of 100 ms (tasks/s for each process)", interleave(cases, size.rounds), "1 process")
