"""Handlers for tests. They note what they do in the file $NOTES, apart from the store."""

import asyncio
import contextlib
import ctypes
import functools
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from synthorg import App, PermanentError, Retry, current_task

app = App()
LEAKED = []


def note(what, task=None, **more):
    line = {
        "what": what,
        "id": task and task.id,
        "attempt": task and task.attempt,
        "pid": os.getpid(),
        "at": time.time(),
        **more,
    }
    with Path(os.environ["NOTES"]).open("a") as file:
        file.write(json.dumps(line) + "\n")


@contextlib.contextmanager
def noted(**more):
    task = current_task()
    note("start", task, **more)
    try:
        yield task
    finally:
        note("end", task, cancelled=task.cancelled)


@app.on_startup
def starting():
    note("startup")
    if port := os.environ.get("EXCLUSIVE_PORT"):
        LEAKED.append(socket.create_server(("127.0.0.1", int(port))))
    if os.environ.get("EXCLUSIVE_LOCK"):
        LEAKED.append(lock := os.open("lock", os.O_CREAT | os.O_RDWR))
        os.lockf(lock, os.F_LOCK, 0)


@app.on_shutdown
async def stopping():
    note("shutdown")


@app.task
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@app.task
async def echo(value=None):
    return value


@app.task
async def nap(seconds: float = 0):
    with noted():
        await asyncio.sleep(seconds)
    return os.getpid()


@app.task
async def wait_async(gate: str = "gate"):
    with noted() as task:
        while not Path(gate).exists():
            await asyncio.sleep(0.02)
    return task.attempt


@app.task
def wait_thread(gate: str = "gate", polite: bool = True):
    with noted() as task:
        while not Path(gate).exists() and not (polite and task.cancelled):
            time.sleep(0.02)
    return task.attempt


@app.task(isolation="process")
def wait_isolated(gate: str = "gate"):
    child = subprocess.Popen(["sleep", "300"])
    with noted(child=child.pid) as task:
        task.progress(0.5, "waiting")
        while not Path(gate).exists():
            time.sleep(0.02)
    return task.attempt


@app.task
async def block_loop(seconds: float):
    with noted():
        time.sleep(seconds)


@app.task
async def maybe_long(how: str | None, gate: str = "gate"):
    with noted() as task:
        if how == "crash" and task.attempt == 1:
            os._exit(1)
        while how in ("await", "block") and not Path(gate).exists():
            await asyncio.sleep(0.02) if how == "await" else time.sleep(0.02)


@app.task
def hold_gil(seconds: int):
    with noted():
        ctypes.PyDLL(None).sleep(seconds)


@app.task
def flaky(failures: int):
    with noted() as task:
        if task.attempt <= failures:
            raise ValueError(f"attempt {task.attempt} went wrong")
    return task.attempt


@app.task
def needs_gate(gate: str = "gate"):
    with noted():
        return Path(gate).read_text()


@app.task
def awaits_child(gate, depth):
    if depth:
        return awaits_child.options(max_attempts=1).submit(gate, depth - 1).result()
    return needs_gate.options(max_attempts=1).submit(gate).result()


@app.task
async def retry_after(seconds: float):
    if current_task().attempt == 1:
        raise Retry(after=seconds)
    return time.time()


@app.task
def give_up():
    raise PermanentError("no use trying again")


@app.task
def crash(how: str):
    with noted():
        if how == "segfault":
            ctypes.string_at(0)
        if how == "exit":
            os._exit(0)
        os.kill(os.getpid(), signal.SIGKILL)


@app.task
def leak(megabytes: int):
    with noted():
        LEAKED.append(b"x" * (megabytes << 20))
    return os.getpid()


@app.task
def report(gate: str = "gate"):
    current_task().progress(0.25, "a quarter")
    current_task().report_usage(tokens=7)
    logging.getLogger("jobs").info("hello from the handler")
    return wait_thread(gate)


@app.task
def use_a_process_pool():
    import multiprocessing

    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply_async(time.sleep, [300])
        time.sleep(0.1)
    return os.getpid()


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError("no text")


def _cycle():
    loop = []
    loop.append(loop)
    return loop


def _raise(error):
    raise error


ODD = {
    "object": object,
    "nan": lambda: float("nan"),
    "surrogate": lambda: "\ud800",
    "cycle": _cycle,
    "huge": lambda: "x" * (5 << 20),
    "deep": lambda: json.loads("[" * 150 + "]" * 150),
    "bad_str": lambda: _raise(Unprintable()),
    "bad_text": lambda: _raise(ValueError("nul \x00 half \udc80 escape \x1b[2J")),
    "long_text": lambda: _raise(ValueError("é" * 3_000_000)),
    "exit": lambda: sys.exit(3),
    "interrupt": lambda: _raise(KeyboardInterrupt()),
    "cancelled": lambda: _raise(asyncio.CancelledError()),
    "stop_iteration": lambda: _raise(StopIteration()),
}


@app.task
def odd_thread(kind: str):
    return ODD[kind]()


@app.task
async def odd_async(kind: str):
    return ODD[kind]()


@app.task
def gather():
    with noted() as task:
        return task.dependency_results()


def _pay(name: str) -> str:
    note("step", current_task(), name=name)
    return f"{name} from attempt {current_task().attempt}"


@app.task
def three_steps(gate: str = "gate"):
    task = current_task()
    done = [task.step(name, _pay, name) for name in ("one", "two")]
    wait_thread(gate)
    return [*done, task.step("three", _pay, "three")]


@app.task
async def async_steps(names: list[str], failures: int = 0):
    task = current_task()
    done = [await task.astep(name, _pay, name) for name in names]
    if task.attempt <= failures:
        raise ValueError("after the steps")
    return done


def _pay_slowly(gate: str) -> int:
    with noted() as task:
        while not Path(gate).exists():
            time.sleep(0.02)
    return task.attempt


@app.task
async def slow_steps(count: int = 1, gate: str = "gate"):
    task = current_task()
    try:
        return await asyncio.gather(*(task.astep(f"s{n}", _pay_slowly, gate) for n in range(count)))
    finally:
        note("left", task)


@app.task
async def fail_beside_a_step():
    async def fail():
        if current_task().attempt == 1:
            raise ValueError("beside a step")

    try:
        async with asyncio.TaskGroup() as group:
            paid = group.create_task(current_task().astep("pay", _pay_slowly, "gate"))
            group.create_task(fail())
    finally:
        note("left", current_task())
    return paid.result()


@app.task
def wait_for_child():
    return add.submit(1, 2).result()


@app.task
def change_folder():
    os.chdir("/")


@app.task(isolation="process")
def folder_isolated():
    return str(Path.cwd())


@app.task(isolation="process")
def detach_child():
    child = subprocess.Popen(["sleep", "60"], start_new_session=True)
    with noted(child=child.pid):
        child.wait()


@app.task
async def exit_in_subtask():
    async def parse():
        sys.exit(2)

    await asyncio.gather(parse())


@app.task
@functools.wraps(echo.function, assigned=())
def run_own_loop(*args):
    return asyncio.run(echo(*args))


@app.task
@functools.wraps(wait_async.function, assigned=())
def hand_on_coroutine(*args):
    return wait_async(*args)


@app.task
def parent(failures: int):
    children = [add.submit(1, 2), add.submit(1, 2), add.submit(3, 4)]
    if current_task().attempt <= failures:
        raise ValueError("after the children")
    return [child.id for child in children]
