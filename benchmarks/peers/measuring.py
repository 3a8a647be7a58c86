"""The producer's side of a comparison, the same for every contender.

A contender's module runs as `python MODULE CASE HANDLER COUNT`, and prints one line of JSON.
"""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

PACE = 0.02
AT_A_TIME = 50
BATCH = 1000


def in_threads(submit: Callable[[int], object], count: int, threads: int = 8) -> list:
    """Submit from several threads, so that one fsync can serve several blocking calls."""
    parts = [range(count * n // threads, count * (n + 1) // threads) for n in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        return [key for keys in pool.map(lambda part: [*map(submit, part)], parts) for key in keys]


def in_batches(submit: Callable[[range], list], count: int) -> list:
    parts = (range(start, min(count, start + BATCH)) for start in range(0, count, BATCH))
    return [key for part in parts for key in submit(part)]


def poll(fetch: Callable[[Sequence], list], keys: Sequence) -> list:
    """Read stored results in bulk, which costs a peer less than its own result objects."""
    results: list = []
    while len(results) < len(keys):
        wanted = keys[len(results) : len(results) + 1000]
        if fetch(wanted[-1:])[0] is not None and None not in (found := fetch(wanted)):
            results += found
        else:
            time.sleep(0.02)
    return results


def paced(call: Callable[[], object], count: int) -> list:
    answers = []
    for _ in range(count):
        time.sleep(PACE)
        answers.append(call())
    return answers


def spread(seconds: Sequence[float]) -> dict[str, float]:
    return {
        "median": statistics.median(seconds) * 1000,
        "p99": statistics.quantiles(seconds, n=100, method="inclusive")[98] * 1000,
    }


def act(
    produce: Callable[[], None],
    work: Callable[[int], None],
    install: Callable[[], None] = lambda: None,
) -> None:
    """For a module that also runs as `MODULE install`, and as one process of `MODULE worker N`."""
    if sys.argv[1] == "install":
        install()
    elif sys.argv[1] == "worker":
        work(int(sys.argv[2]))
    else:
        produce()


def say_ready() -> None:
    Path(os.environ["BENCH_READY"], str(os.getpid())).touch()


def _each_is_one_more(keys: list, results: list) -> bool:
    return results == list(range(1, len(keys) + 1))


def main(
    submit: dict[str, Callable[[str, int], list]],
    collect: Callable[[list], Any],
    is_right: Callable[[list, Any], bool] = _each_is_one_more,
) -> None:
    """`submit` has a function for each case, which returns what `collect` needs.

    The case `loop` times the submits alone, and the others the results too.
    """
    case, handler, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
    collect(submit[case](handler, 20))
    began = time.perf_counter()
    keys = submit[case](handler, count)
    submitted = time.perf_counter()
    results = collect(keys)
    seconds = (submitted if case == "loop" else time.perf_counter()) - began
    if case == "latency":
        print(json.dumps(spread(results)))
    elif len(keys) == count and is_right(keys, results):
        print(json.dumps({"rate": count / seconds}))
    else:
        raise SystemExit("a result is wrong")
