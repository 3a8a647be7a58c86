"""SynthOrg beside other Python task queues, and beside a bare FastAPI route."""

import contextlib
import functools
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace

import httpx

from benchmarks import chart
from benchmarks.contenders import STORES, Contender, need, running
from benchmarks.harness import Size, deployment, interleave, show
from benchmarks.peers import measuring
from tests.support.broker import free_port

_PEERS = ("PgQueuer", "BullMQ", "streaq", "Taskiq", "Dramatiq", "Celery")
_BODY = '{"name": "noop_async", "args": [1]}'


@functools.cache
def _tuned(name: str, size: Size) -> Contender:
    if tuning := dict(size.tunings).get(name):
        return Contender(name, tuning=tuning)
    return Contender(name).tuned(size(20_000 if name in ("SynthOrg", "PgQueuer") else 3000))


def _chosen(size: Size, names: tuple[str, ...]) -> list[Contender]:
    return [_tuned(name, size) for name in names if name in (size.contenders or names)]


def _ours(size: Size) -> list[Contender]:
    tuned = _chosen(size, ("SynthOrg",))
    return tuned and [*tuned, Contender("SynthOrg")]


def _with_peers(size: Size, names: tuple[str, ...] = _PEERS) -> list[Contender]:
    peers = _chosen(size, names)
    return [*peers, *(replace(peer, fsync=False) for peer in peers if size.without_fsync)]


def _compare(title: str, cases: dict, peers: list[Contender], size: Size) -> dict[str, float]:
    """Show each rate beside that of the fastest peer that has fsync on, as SynthOrg has."""
    if not cases:
        return {}
    figures = interleave(cases, size.rounds)
    durable = [str(peer) for peer in peers if peer.fsync] or list(figures)[:1]
    fastest = max(durable, key=lambda name: statistics.median(figures[name]))
    return show(f"{title}; the ratio is to {fastest}", figures, fastest)


def _rates(contenders: list[Contender], case: str, count: int, handler: str = "async") -> dict:
    return {
        f"{each}{', def' if handler == 'def' else ''}": (
            lambda each=each: each.measure(case, handler, count)["rate"]
        )
        for each in contenders
    }


def bulk(size: Size) -> None:
    """No-op tasks, from the first submit to the last stored result."""
    ours, peers, count, cases = _ours(size), _with_peers(size), size(50_000), {}
    for handler in size.handlers:
        cases |= _rates(ours, "bulk", count, handler)
    cases |= _rates(peers, "bulk", count)
    medians = _compare(f"Bulk, {count:,} tasks (tasks/s)", cases, peers, size)
    for name in dict.fromkeys(each.name for each in [*ours, *peers]):
        print(f"{name} stores {STORES[name]}.")
    print(
        f"The chart is in {chart.draw(f'{count:,} no-op tasks, submit to stored result', medians)}"
    )


def gathered(size: Size) -> None:
    """`asubmit`, 50 at a time, to the last stored result."""
    peers = _with_peers(size, ("Taskiq",))
    cases = _rates([*_ours(size), *peers], "gathered", size(10_000))
    _compare("Submits 50 at a time, to stored result (tasks/s)", cases, peers, size)


def loop(size: Size) -> None:
    """`submit` in a plain loop, while workers run the tasks."""
    peers = _with_peers(size)
    cases = _rates([*_ours(size), *peers], "loop", size(2000))
    _compare("Submits in a plain loop (submits/s)", cases, peers, size)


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

    ours = [Contender("SynthOrg")] if "SynthOrg" in (size.contenders or ["SynthOrg"]) else []
    cases = {"httpx to a bare route": round_trips} | {
        str(each): functools.partial(each.measure, "latency", "async", count)
        for each in [*ours, *_chosen(size, ("Taskiq", "Dramatiq", "Celery"))]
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
