"""PgQueuer's handler, worker and producer, on asyncpg and uvloop, with its durable tables."""

import os
import time

import asyncpg
import measuring
import uvloop
from pgqueuer import Job, PgQueuer, Queries

URL = os.environ["BENCH_URL"]


async def install() -> None:
    await Queries.from_asyncpg_connection(await asyncpg.connect(URL)).install()


async def work(batch_size: int) -> None:
    # With a pool, it can log one batch while it takes the next.
    queuer = PgQueuer.from_asyncpg_pool(await asyncpg.create_pool(URL, min_size=4, max_size=4))

    @queuer.entrypoint("noop")
    async def noop(job: Job) -> None:
        pass

    measuring.say_ready()
    await queuer.run(batch_size=batch_size)


def produce() -> None:
    run = uvloop.new_event_loop().run_until_complete
    connection = run(asyncpg.connect(URL))
    queries = Queries.from_asyncpg_connection(connection)

    def enqueue(numbers: range) -> list:
        payloads = [b"%d" % n for n in numbers]
        return run(queries.enqueue(["noop"] * len(numbers), payloads, [0] * len(numbers)))

    def collect(_ids: list) -> None:
        # A finished job's row is deleted. The highest id is found without a scan.
        while run(connection.fetchval("SELECT max(id) FROM pgqueuer")) is not None:
            time.sleep(0.02)

    def all_succeeded(ids: list, _results: None) -> bool:
        query = "SELECT count(*) FROM pgqueuer_log WHERE status = 'successful' AND job_id >= $1"
        return run(connection.fetchval(query, min(ids))) == len(ids)

    measuring.main(
        {
            "bulk": lambda _, count: measuring.in_batches(enqueue, count),
            "loop": lambda _, count: [
                run(queries.enqueue("noop", b"%d" % n))[0] for n in range(count)
            ],
        },
        collect,
        all_succeeded,
    )


if __name__ == "__main__":
    measuring.act(produce, lambda size: uvloop.run(work(size)), lambda: uvloop.run(install()))
