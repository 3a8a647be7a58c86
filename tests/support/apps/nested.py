"""Handlers that wait for other tasks, and isolated ones. They note what they do, as in jobs.py."""

import asyncio
import contextlib
import contextvars
import os
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from jobs import note

from synthorg import App, Client, current_task

app = App()
KEPT = {}
layers = contextvars.ContextVar("layers", default=())


@app.on_startup
def connect():
    note("startup")
    KEPT["database"] = sqlite3.connect(":memory:")


@app.on_startup
async def keep_loop():
    KEPT["loop"] = asyncio.get_running_loop()


@app.on_shutdown
def disconnect():
    note("shutdown")


@app.middleware
def plain(task):
    layers.set((*layers.get(), "plain"))
    yield


@app.middleware
async def awaiting(task):
    layers.set((*layers.get(), "async"))
    try:
        yield
    except Exception as error:
        note("caught", task, error=repr(error))
        raise


@contextlib.contextmanager
def working():
    note("work", current_task(), change=1)
    yield
    note("work", current_task(), change=-1)


def work():
    with working():
        time.sleep(0.005)


async def awork():
    with working():
        await asyncio.sleep(0.005)


@app.task
def leaf(n: int) -> int:
    work()
    return n


def hold(gate: str = "gate"):
    note("start", current_task())
    while not (Path(gate).exists() or current_task().cancelled):
        time.sleep(0.01)
    return os.getpid()


def blocking(n: int) -> int:
    work()
    value = leaf.submit(n).result()
    work()
    return value


async def awaited(n: int) -> int:
    await awork()
    value = await (await leaf.asubmit(n)).aresult()
    await awork()
    return value


@app.task
async def gathering(n: int) -> int:
    async def branch(handle):
        value = await handle.aresult()
        await awork()
        return value

    first = await branch(await leaf.asubmit(n))
    handles = await leaf.asubmit_many([(0,)] * 3)
    rest = await asyncio.gather(*(each.aresult() for each in handles))
    return first + sum(rest) + await branch(await leaf.asubmit(0))


@app.task
async def awaiting_its_own_branch(n: int) -> int:
    first, second = await leaf.asubmit(0), await leaf.options(delay=0.3).asubmit(n)
    later = asyncio.create_task(second.aresult())
    return await first.aresult() + await later


@app.task
async def in_step(n: int) -> int:
    return await current_task().astep("child", lambda: leaf.submit(n).result())


@app.task
def in_own_threads(n: int) -> int:
    with ThreadPoolExecutor(2) as pool:
        return sum(pool.map(lambda each: each.result(), leaf.submit_many([(n,), (0,)])))


@app.task
def in_own_loop(n: int) -> int:
    return asyncio.run(leaf.submit(n).aresult())


@app.task
def by_client(n: int) -> int:
    client = Client(app.settings.api_url, token=app.settings.token.get_secret_value())
    first = client.submit("leaf", [n]).result()
    return first + client.get(client.submit("leaf", [0]).id, wait=60).result


def nest(depth: int, name: str) -> int:
    work()
    return depth and 1 + app.handlers[name].submit(depth - 1, name).result()


@app.task
def wait_for_ever(own_loop: bool = False):
    handle = leaf.options(delay=3600).submit(0)
    note("start", current_task())
    try:
        asyncio.run(handle.aresult()) if own_loop else handle.result()
    finally:
        note("end", current_task())


@app.task
async def give_up_waiting():
    handle = await app.handlers["hold"].asubmit("give-up")
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(0.5):
            await handle.aresult()
    return Path("give-up").exists()


async def blocks_the_loop():
    return (await leaf.asubmit(1)).result()


@app.task
async def submits_blocking():
    return leaf.submit(1).id


def where():
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    KEPT["database"].execute("select 1")
    asyncio.run_coroutine_threadsafe(asyncio.sleep(0), KEPT["loop"]).result(30)
    current_task().step("one", lambda: 1)
    return {"pid": os.getpid(), "layers": layers.get()}


async def awhere():
    assert threading.current_thread() is threading.main_thread()
    assert asyncio.get_running_loop() is KEPT["loop"]
    return {"pid": os.getpid(), "layers": layers.get()}


def fail(crash: bool = False):
    note("start", current_task())
    if crash:
        os._exit(3)
    raise KeyError("it")


for function in (hold, blocking, awaited, nest, blocks_the_loop, where, awhere, fail):
    app.task(function)
    for isolation in ("process", "pool"):
        app.task(name=f"{function.__name__}_{isolation}", isolation=isolation)(function)
