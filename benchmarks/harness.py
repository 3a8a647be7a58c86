"""What the benchmarks share: a running deployment, interleaved rounds, and the figures' form."""

import contextlib
import io
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.support.system import Server, System

FOLDER = Path(__file__).parent
APP = "bench_synthorg:app"


@dataclass(frozen=True)
class Size:
    """How much a case does. Calling it scales a count."""

    scale: float
    rounds: int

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
    *arguments: str, workers: int = 1, concurrency: int = 200, settings: dict | None = None
) -> Iterator[Server]:
    """SynthOrg as users get it: HTTP, JetStream, separate workers, fsync on."""
    with processes() as system:
        server = system.server(*arguments, settings=settings)
        if workers:
            system.worker(server, "--concurrency", concurrency, app=APP, workers=workers)
        yield server


def produce(python: str, module: str, url: str, *arguments: object) -> dict:
    """Run a contender's producer in a process of its own, and return what it measured."""
    command = [python, str(FOLDER / "peers" / f"{module}.py"), *map(str, arguments)]
    run = subprocess.run(command, env={"BENCH_URL": url}, stdout=subprocess.PIPE, timeout=1800)
    run.check_returncode()
    return json.loads(run.stdout)


def bulk_rate(server: Server, count: int, handler: str = "async") -> float:
    """Tasks a second, from the first submit to the last result, each checked."""
    return produce(sys.executable, "bench_synthorg", server.url, "bulk", handler, count)["rate"]


def fill(server: Server, count: int, fields: Callable[[int], dict] = lambda _n: {}) -> None:
    """Submit no-op tasks."""
    for start in range(0, count, 5000):
        numbers = range(start, min(count, start + 5000))
        server.submit_all({"name": "noop_async", "args": [n], **fields(n)} for n in numbers)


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
    """Measure each case once a round, so that a slow minute touches all alike."""
    figures: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, measure in cases.items():
            figures[name].append(measure())
            print(f"  . {name}: {figures[name][-1]:,.2f}", file=sys.stderr, flush=True)
    return figures


def show(title: str, figures: Mapping[str, list[float]], against: str) -> dict[str, float]:
    """Print the median and the spread of each, and its ratio to one of them. Return the medians."""
    medians = {name: statistics.median(values) for name, values in figures.items()}
    print(f"\n{title}\n{'':46}{'median':>10}{'lowest':>10}{'highest':>10}{'ratio':>8}")
    for name, values in figures.items():
        digits = 0 if medians[name] >= 100 else 2
        row = (f"{value:10,.{digits}f}" for value in (medians[name], min(values), max(values)))
        print(f"{name:46}{''.join(row)}{medians[name] / medians[against]:8.2f}", flush=True)
    return medians
