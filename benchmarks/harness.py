"""What the benchmarks share: a running deployment, interleaved rounds, and the figures' form."""

import contextlib
import io
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.support.system import Server, System, Worker
from tests.support.waiting import until

FOLDER = Path(__file__).parent
APP = "bench_synthorg:app"

#: Worker processes, and then slots, threads, prefetched tasks or the batch size for each.
Tuning = tuple[int, int]


class Stall(Exception):
    """A workload stopped making progress, or ran out of time."""


@dataclass(frozen=True)
class Size:
    """How much a case does, and with whom. Calling it scales a count."""

    scale: float
    rounds: int
    #: With none named, all take part.
    contenders: tuple[str, ...] = ()
    #: The contenders whose settings are given, and not searched for.
    tunings: tuple[tuple[str, Tuning], ...] = ()
    handlers: tuple[str, ...] = ("async", "def")
    without_fsync: bool = True

    def __call__(self, count: int) -> int:
        return max(1, round(count * self.scale))


@contextlib.contextmanager
def processes() -> Iterator[System]:
    """A folder to start servers and workers in. They end with it."""
    with tempfile.TemporaryDirectory(prefix="bench-") as folder:
        system = System(folder)
        system.env["PYTHONPATH"] = str(FOLDER / "peers")
        try:
            yield system
        finally:
            with contextlib.redirect_stdout(io.StringIO()):
                system.__exit__()


@contextlib.contextmanager
def deployment(
    *arguments: str,
    workers: int = 1,
    concurrency: int = 200,
    flags: bool = True,
    settings: dict | None = None,
) -> Iterator[Server]:
    """SynthOrg as users get it: HTTP, JetStream, separate workers, fsync on.

    Without `flags`, the worker has its own defaults for processes and slots.
    """
    with processes() as system:
        server = system.server(*arguments, settings=settings)
        if not flags:
            command = ["worker", "start", "--app", APP, "--api-url", server.url]
            _wait_for_all_processes(server, Worker(system, "worker", command).start())
        elif workers:
            system.worker(server, "--concurrency", concurrency, app=APP, workers=workers)
        yield server


def _wait_for_all_processes(server: Server, worker: Worker) -> None:
    """How many it starts is its own choice, so wait until no more join."""
    joined = len(until(lambda: worker.pids(server), 60))
    while True:
        time.sleep(1)
        before, joined = joined, len(worker.pids(server))
        if joined == before:
            return


def produce(python: str, module: str, url: str, *arguments: object) -> dict:
    """Run a contender's producer in a process of its own, and return what it measured."""
    command = [python, str(FOLDER / "peers" / f"{module}.py"), *map(str, arguments)]
    run = subprocess.run(command, env={"BENCH_URL": url}, stdout=subprocess.PIPE, timeout=1800)
    run.check_returncode()
    return json.loads(run.stdout)


def bulk_rate(server: Server, count: int, handler: str = "async") -> float:
    """Tasks a second, from the first submit to the last result, each checked."""
    return produce(sys.executable, "bench_synthorg", server.url, "bulk", handler, count)["rate"]


def fill(server: Server, count: int, fields: Callable[[int], dict] = lambda _n: {}) -> list[str]:
    """Submit no-op tasks, and return their ids."""
    ids = []
    for start in range(0, count, 5000):
        numbers = range(start, min(count, start + 5000))
        ids += server.submit_all({"name": "noop_async", "args": [n], **fields(n)} for n in numbers)
    return ids


def wait_completed(server: Server, count: int) -> int:
    """Return how many tasks have completed, once that is at least `count`."""
    deadline = time.monotonic() + 1800
    while (done := server.counts().get("completed", 0)) < count:
        if time.monotonic() > deadline:
            raise TimeoutError(f"{done} of {count} tasks completed")
        time.sleep(0.05)
    return done


def cpu_share(pid: int, seconds: float) -> float:
    """The part of one core that a process uses over the next seconds."""
    return psutil.Process(pid).cpu_percent(seconds) / 100


def megabytes(pid: int) -> float:
    return psutil.Process(pid).memory_info().rss / 1e6


def interleave(cases: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, list[float]]:
    """Measure each case once a round, so that a slow minute touches all alike. A stall is NaN."""
    figures: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, measure in cases.items():
            try:
                figures[name].append(measure())
            except Stall as stall:
                figures[name].append(math.nan)
                print(f"  {name} stalled: {stall}", flush=True)
                continue
            print(f"  . {name}: {figures[name][-1]:,.2f}", file=sys.stderr, flush=True)
    return figures


def show(title: str, figures: Mapping[str, list[float]], against: str) -> dict[str, float]:
    """Print the median and the spread of each, and its ratio to one of them. Return the medians."""
    stalls = {name: sum(map(math.isnan, values)) for name, values in figures.items()}
    medians = {
        name: math.nan if stalls[name] else statistics.median(values)
        for name, values in figures.items()
    }
    print(f"\n{title}\n{'':46}{'median':>10}{'lowest':>10}{'highest':>10}{'ratio':>8}")
    for name, values in figures.items():
        if stalls[name]:
            print(f"{name:46}stalled in {stalls[name]} of {len(values)} rounds", flush=True)
            continue
        digits = 0 if medians[name] >= 100 else 2
        row = (f"{value:10,.{digits}f}" for value in (medians[name], min(values), max(values)))
        print(f"{name:46}{''.join(row)}{medians[name] / medians[against]:8.2f}", flush=True)
    return medians
