"""The app under chaos. Each run keeps a journal of its own, which the store knows nothing of."""

import asyncio
import contextlib
import json
import os
import time
from pathlib import Path

from synthorg import App, PermanentError, current_task

app = App()
_JOURNAL = os.open(
    f"journal/{os.getpid()}-{time.time_ns()}", os.O_WRONLY | os.O_CREAT | os.O_APPEND
)


def _note(what, run, **more):
    os.write(
        _JOURNAL, json.dumps({"what": what, "run": run, "at": time.time(), **more}).encode() + b"\n"
    )


@contextlib.contextmanager
def _journalled():
    """Give the run a name of its own, which is also its result."""
    task, run = current_task(), os.urandom(8).hex()
    # A task that was in a crash runs in a child of its worker process.
    pids = [os.getpid(), os.getppid()]
    needs = task.dependency_results()
    _note("start", run, task=task.id, attempt=task.attempt, pids=pids, needs=needs)
    try:
        yield run
    finally:
        _note("end", run)


@app.task
async def work(seconds: float = 0, failures: int = 0):
    with _journalled() as run:
        await asyncio.sleep(seconds)
        if current_task().attempt <= failures:
            raise ValueError("as planned")
    return run


@app.task
def thread(seconds: float = 0):
    with _journalled() as run:
        time.sleep(seconds)
    return run


@app.task
async def overrun():
    """Its first attempt lasts until its timeout."""
    with _journalled() as run:
        await asyncio.sleep(3600 if current_task().attempt == 1 else 0)
    return run


@app.task
async def broken():
    """It fails for good, until it is mended for a replay."""
    with _journalled() as run:
        if not Path("mended", current_task().id).exists():
            raise PermanentError("not mended yet")
    return run


async def _pay(run: str, name: str) -> str:
    _note("paid", run, name=name)
    await asyncio.sleep(0.01)
    return run


@app.task
async def steps(failures: int = 0):
    task = current_task()
    with _journalled() as run:
        for place, name in enumerate(("one", "two", "three"), 1):
            _note("stepped", run, name=name, value=await task.astep(name, _pay, run, name))
            if task.attempt == place <= failures:
                raise ValueError("between steps")
    return run


@app.task
async def hostage():
    """Each attempt says where it is, and stays until it is let go."""
    task = current_task()
    folder = Path("hostages", task.id)
    with _journalled() as run:
        (folder / f"held-{task.attempt}-{os.getpid()}").touch()
        while not any((folder / f"free-{who}").exists() for who in (task.attempt, "all")):
            await asyncio.sleep(0.02)
    return run


@app.task(max_attempts=20)
async def tick():
    with _journalled() as run:
        return run


# Every worker process announces this, again after each restart.
app.schedule("declared", tick, every=0.7, catch_up="all")
