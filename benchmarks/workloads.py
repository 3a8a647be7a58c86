"""Ordinary workloads that can stop a queue: many queues, blocked tenants, bursts, large values.

Each uses only the command line and the HTTP API, and reports a stall instead of waiting it out.
"""

import functools
import json
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import httpx

from benchmarks.harness import APP, Size, Stall, deployment, fill, interleave, show
from tests.support.system import Server

_STALL_SECONDS = 20
_LONGEST_SECONDS = 180
_MIB = 1024 * 1024


def _finish(server: Server, ids: list[str]) -> None:
    """Wait for these tasks. Counting all tasks would itself cost more with many queues."""
    began = moved_at = time.monotonic()
    done = -1
    for start in range(0, len(ids), 1000):
        left = ids[start : start + 1000]
        while left:
            asked = {"ids": left[::-1], "wait": 2}
            found = server.call("POST", "/tasks/outcomes", asked)["items"][::-1]
            left = [each["id"] for each in found if each["status"] != "completed"]
            now = time.monotonic()
            if found[-1]["status"] == "failed":
                raise SystemExit(f"a task failed: {server.task(left[-1])['error']}")
            if found[-1]["status"] != "completed":
                before, done = done, server.counts().get("completed", 0)
            if found[-1]["status"] == "completed" or done > before:
                moved_at = now
            if now - moved_at > _STALL_SECONDS:
                raise Stall(f"{done:,} tasks completed, then none for {_STALL_SECONDS} s")
            if left and now - began > _LONGEST_SECONDS:
                raise Stall(f"{len(ids):,} tasks were not done in {_LONGEST_SECONDS} s")


def _rate(server: Server, count: int, fields: Callable[[int], dict] = lambda _n: {}) -> float:
    began = time.perf_counter()
    _finish(server, fill(server, count, fields))
    return count / (time.perf_counter() - began)


def queues(size: Size) -> None:
    """The rate with 10,000 queues, idle or busy, beside that of one queue."""
    many, count = size(10_000), size(30_000)

    def rate(idle: int, busy: int) -> float:
        with deployment(flags=False) as server:
            _rate(server, idle, lambda n: {"queue": f"idle-{n}"})
            return _rate(server, count, lambda n: {"queue": f"busy-{n % busy}"})

    cases = {
        "one queue": lambda: rate(1, 1),
        f"one, beside {many:,} idle queues": lambda: rate(many, 1),
        f"{many:,} busy queues": lambda: rate(1, many),
    }
    show(f"{count:,} tasks (tasks/s)", interleave(cases, size.rounds), "one queue")


def tenants(size: Size) -> None:
    """The rate while 20,000 tenants each have a task for a handler whose workers are away."""

    def rate(blocked: int) -> float:
        with deployment(flags=False) as server:
            server.call("PUT", "/workers/away", {"handlers": [{"name": "rare"}]})
            server.call("POST", "/workers/away/departure")
            fill(server, blocked, lambda n: {"name": "rare", "tenant": f"tenant-{n}"})
            return _rate(server, size(30_000))

    cases = {
        "none blocked": lambda: rate(0),
        f"{size(20_000):,} blocked": lambda: rate(size(20_000)),
    }
    show("Another handler's tasks (tasks/s)", interleave(cases, size.rounds), "none blocked")


def _lateness(server: Server, task_id: str) -> float:
    task = server.get(f"/tasks/{task_id}", wait=_STALL_SECONDS)
    if task["status"] != "completed":
        raise Stall(f"it was still {task['status']} after {_STALL_SECONDS} s")
    return task["result"] * 1000


def priority(size: Size) -> None:
    """How long a critical task waits behind low ones of 1 s, on 16 slots, after quick ones."""

    def wait(quick: int) -> float:
        with deployment(concurrency=16) as server:
            earlier = fill(
                server, quick, lambda _n: {"priority": "low", "name": "nap", "args": [0]}
            )
            fill(server, 2000, lambda _n: {"priority": "low", "name": "nap", "args": [1]})
            _finish(server, earlier)
            # The slots are then about half way through their tasks.
            time.sleep(1.5)
            return _lateness(server, server.submit("waited", time.time(), priority="critical"))

    cases = {"no quick tasks before": lambda: wait(0)}
    cases[f"after {size(8000):,} quick tasks"] = lambda: wait(size(8000))
    show("A critical task's wait (ms)", interleave(cases, size.rounds), "no quick tasks before")


def due(size: Size) -> None:
    """How late a critical task in another queue is when 100,000 come due just before it."""

    def lateness(count: int, lead: float = 0) -> float:
        lead = lead or 2 + count / 6000
        with deployment(flags=False) as server:
            moment = time.time() + lead
            first, then = (datetime.fromtimestamp(moment + s, UTC).isoformat() for s in (0, 0.01))
            fill(server, count, lambda _n: {"run_at": first})
            own = {"queue": "urgent", "priority": "critical", "run_at": then}
            task_id = server.submit("waited", moment + 0.01, **own)
            if (left := moment - time.time()) > 0:
                time.sleep(left)
                return _lateness(server, task_id)
        if lead > _LONGEST_SECONDS:
            raise Stall(f"submitting {count:,} tasks took over {lead:.0f} s")
        return lateness(count, 2 * (lead - left))

    cases = {
        "alone": lambda: lateness(0),
        f"with {size(100_000):,}": lambda: lateness(size(100_000)),
    }
    show("A critical task's lateness (ms)", interleave(cases, size.rounds), "alone")


def _peak_megabytes(server: Server) -> float:
    status = Path(f"/proc/{server.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e6


def _send_at_once(server: Server, method: str, path: str, body: bytes | None, count: int) -> None:
    deadline = time.monotonic() + _LONGEST_SECONDS

    def send(_number: int) -> None:
        while (left := deadline - time.monotonic()) > 0:
            try:
                response = server.http.request(method, path, content=body, timeout=left)
            except httpx.TimeoutException:
                break
            if response.status_code != 503:
                response.raise_for_status()
                return
            time.sleep(float(response.headers["retry-after"]))
        raise Stall(f"{method} {path} got no answer but 503 in {_LONGEST_SECONDS} s")

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(send, range(count)))


def memory(size: Size) -> None:
    """The server's peak memory under large tasks, batches and pages. Linux only."""
    task = {"name": "hold", "args": ["x" * 3 * _MIB]}
    batch = json.dumps({"tasks": [task] * 10}).encode()

    def tasks(server: Server) -> None:
        ids = [server.submit_all([task])[0] for _ in range(size(300))]
        server.system.worker(server, "--concurrency", 200, app=APP)
        _finish(server, ids)

    def pages(server: Server) -> None:
        _send_at_once(server, "POST", "/tasks/batch", batch, 1)
        _send_at_once(server, "GET", "/tasks", None, size(40))

    def peak(load: Callable[[Server], object]) -> float:
        with deployment(workers=0) as server:
            load(server)
            return _peak_megabytes(server)

    loads = {
        "idle": lambda _server: None,
        f"{size(300):,} tasks of 3 MiB on 200 slots": tasks,
        f"{size(40):,} batches of 30 MiB at once": lambda server: _send_at_once(
            server, "POST", "/tasks/batch", batch, size(40)
        ),
        f"{size(40):,} readers of a full page at once": pages,
    }
    cases = {name: functools.partial(peak, load) for name, load in loads.items()}
    show("The server's peak memory (MB)", interleave(cases, size.rounds), "idle")
