"""SynthOrg's handlers and producer."""

import asyncio
import os
import time

from synthorg import App, current_task

app = App(api_url=os.environ.get("BENCH_URL"))


@app.task
async def noop_async(n: int) -> int:
    return n + 1


@app.task
def noop_def(n: int) -> int:
    return n + 1


@app.task
async def waited(since: float) -> float:
    return time.time() - since


@app.task
async def nap(seconds: float) -> None:
    await asyncio.sleep(seconds)


@app.task
async def hold(text: str) -> int:
    await asyncio.sleep(1)
    return len(text)


@app.task(backoff=0.01, max_attempts=2)
async def fail(times: int) -> None:
    if current_task().attempt <= times:
        raise ValueError("as planned")


@app.task
async def count_results() -> int:
    return len(current_task().dependency_results())


if __name__ == "__main__":
    import measuring
    import uvloop

    noop = {"async": noop_async, "def": noop_def}

    async def gathered(handler: str, count: int) -> list:
        handles = []
        for start in range(0, count, measuring.AT_A_TIME):
            numbers = range(start, min(count, start + measuring.AT_A_TIME))
            handles += await asyncio.gather(*map(noop[handler].asubmit, numbers))
        return handles

    measuring.main(
        {
            "bulk": lambda handler, count: noop[handler].submit_many((n,) for n in range(count)),
            "gathered": lambda handler, count: uvloop.run(gathered(handler, count)),
            "loop": lambda handler, count: [*map(noop[handler].submit, range(count))],
            "latency": lambda _, count: measuring.paced(lambda: waited.submit(time.time()), count),
        },
        lambda handles: [handle.result() for handle in handles],
    )
