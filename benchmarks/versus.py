"""SynthOrg beside Celery, Dramatiq and Taskiq, and beside a bare FastAPI route."""

import contextlib
import functools
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace

import httpx

from benchmarks import chart
from benchmarks.contenders import Contender, need, running
from benchmarks.harness import Size, deployment, interleave, show
from benchmarks.peers import measuring
from tests.support.broker import free_port

_PEERS = ("Taskiq", "Dramatiq", "Celery")
_BODY = '{"name": "noop_async", "args": [1]}'


@functools.cache
def _tuned(name: str, size: Size) -> Contender:
    return Contender(name).tuned(size(20_000 if name == "SynthOrg" else 3000))


def _with_peers(size: Size, names: tuple[str, ...] = _PEERS) -> list[Contender]:
    peers = [_tuned(name, size) for name in names]
    return [*peers, *(replace(peer, fsync=False) for peer in peers)]


def _rates(contenders: list[Contender], case: str, count: int, handler: str = "async") -> dict:
    return {
        f"{each}{', def' if handler == 'def' else ''}": (
            lambda each=each: each.measure(case, handler, count)["rate"]
        )
        for each in contenders
    }


def bulk(size: Size) -> None:
    """No-op tasks, from the first submit to the last stored result."""
    ours, peers, count = (
        [_tuned("SynthOrg", size), Contender("SynthOrg")],
        _with_peers(size),
        size(50_000),
    )
    cases = _rates(ours, "bulk", count) | _rates(ours, "bulk", count, "def")
    figures = interleave(cases | _rates(peers, "bulk", count), size.rounds)
    fastest = max((str(peer) for peer in peers if peer.fsync), key=lambda name: sum(figures[name]))
    medians = show(f"Bulk, {count:,} tasks (tasks/s)", figures, fastest)
    print(
        f"The chart is in {chart.draw(f'{count:,} no-op tasks, submit to stored result', medians)}"
    )


def gathered(size: Size) -> None:
    """`asubmit`, 50 at a time, to the last stored result."""
    peers = _with_peers(size, ("Taskiq",))
    contenders = [_tuned("SynthOrg", size), Contender("SynthOrg"), *peers]
    figures = interleave(_rates(contenders, "gathered", size(10_000)), size.rounds)
    show("Submits 50 at a time, to stored result (tasks/s)", figures, str(peers[0]))


def loop(size: Size) -> None:
    """`submit` in a plain loop, while workers run the tasks."""
    contenders = [_tuned("SynthOrg", size), Contender("SynthOrg"), *_with_peers(size)]
    figures = interleave(_rates(contenders, "loop", size(2000)), size.rounds)
    show("Submits in a plain loop (submits/s)", figures, str(_tuned("Celery", size)))


@contextlib.contextmanager
def _bare_route() -> Iterator[str]:
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "bare_fastapi:app", "--port", str(port)]
    with running([*command, "--no-access-log", "--no-proxy-headers", "--no-server-header"], port):
        yield f"http://127.0.0.1:{port}"


def latency(size: Size) -> None:
    """From submit to the handler's start, on an idle system."""
    count, slowest = size(250), {}

    def round_trips() -> dict:
        def post() -> float:
            began = time.perf_counter()
            http.post("/api/v1/tasks", json={"name": "noop_async", "args": [1]}).raise_for_status()
            return time.perf_counter() - began

        with _bare_route() as url, httpx.Client(base_url=url, trust_env=False) as http:
            return measuring.spread(measuring.paced(post, count + 20)[20:])

    def median(name: str) -> float:
        found = cases[name]()
        slowest.setdefault(name, []).append(found["p99"])
        return found["median"]

    cases = {"httpx to a bare route": round_trips} | {
        str(each): functools.partial(each.measure, "latency", "async", count)
        for each in [Contender("SynthOrg"), *(_tuned(name, size) for name in _PEERS)]
    }
    medians = interleave({name: functools.partial(median, name) for name in cases}, size.rounds)
    show("Submit to start, median (ms)", medians, "httpx to a bare route")
    show("Submit to start, p99 (ms)", slowest, "httpx to a bare route")


def posts(size: Size) -> None:
    """Single `POST /tasks` from wrk, over 64 connections."""

    def wrk(url: str) -> float:
        with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
            script.write(f"wrk.method = 'POST'\nwrk.body = '{_BODY}'\n")
            script.write("wrk.headers['Content-Type'] = 'application/json'\n")
            script.flush()
            command = [need("wrk"), "-t1", "-c64", f"-d{size(5)}s", "-s", script.name]
            said = subprocess.check_output([*command, f"{url}/api/v1/tasks"], text=True)
        if "Non-2xx" in said:
            raise SystemExit(f"some requests failed:\n{said}")
        return float(re.findall(r"Requests/sec:\s+([\d.]+)", said)[0])

    def bare() -> float:
        with _bare_route() as url:
            return wrk(url)

    def ours(workers: int) -> float:
        with deployment(workers=workers) as server:
            return wrk(server.url)

    cases = {
        "a bare FastAPI route": bare,
        "SynthOrg, no worker": lambda: ours(0),
        "SynthOrg, a worker running them": lambda: ours(1),
    }
    show("POST /tasks (requests/s)", interleave(cases, size.rounds), "a bare FastAPI route")
