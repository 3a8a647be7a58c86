"""What the dashboard costs: its pages on a full store, and throughput while it is open."""

import contextlib
import statistics
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from benchmarks.harness import Size, bulk_rate, deployment, fill, interleave, show
from tests.support.system import Server
from tests.support.waiting import until

SAMPLE = "sample"
_LOADS_A_ROUND = 5


def _api(*paths: str) -> list[str]:
    return [f"/api/v1/{path}" for path in paths]


def _tasks(query: str) -> list[str]:
    return _api("queues", "handlers", f"search/tasks?{query}&limit=50")


def _letters(query: str) -> list[str]:
    return _api(f"dead-letters/count?{query}", f"dead-letters?{query}&limit=25")


#: Each page's address after `#/`, and its requests. A test in tests/browser keeps them true.
LISTS = {
    "": [*_api("queues", "workers", "stats/history?span=5m"), "/readyz"],
    **{
        f"tasks?{query}": _tasks(query)
        for query in (
            "",
            "status=completed",
            "status=failed&queue=default",
            "tenant=tenant-3",
            "q=planned",
            # These match nothing.
            "name=absent",
            "status=completed&queue=held",
            "tenant=absent",
            "status=running&tenant=tenant-3",
            "q=absent",
            "status=failed&q=absent",
        )
    },
    "queues": _api("queues", "tiers", "stats/limits"),
    "workers": _api("workers", "agents", "handlers"),
    "schedules": _api("schedules"),
    **{f"dead-letters?{query}": _letters(query) for query in ("", "name=absent", "queue=absent")},
    "dead-letters/replays": _api("dead-letters/replays?limit=50"),
    "submit": _api("handlers"),
}
#: These need the task `SAMPLE`, which is then all that the empty store holds.
DETAILS = {
    f"tasks/{SAMPLE}": _api(
        *(f"tasks/{SAMPLE}{part}" for part in ("", "/graph", "/events")),
        f"search/tasks?parent_id={SAMPLE}&limit=10",
    ),
    f"dead-letters/{SAMPLE}": _api(f"dead-letters/{SAMPLE}"),
}
#: The pages that are left open, and the seconds between their loads.
_WATCHED = {"the overview": ("", 2), "the list of tasks": ("tasks?", 1)}


def _load(server: Server, requests: list[str]) -> float:
    """Milliseconds for all of a page's requests, one after the other."""
    began = time.perf_counter()
    for path in requests:
        server.http.get(server.url + path).raise_for_status()
    return 1000 * (time.perf_counter() - began)


def _mixed(n: int) -> dict:
    """Of 20 tasks, 12 complete, 5 stay queued, 1 fails, 1 waits and 1 is there to be cancelled."""
    fields = {"tenant": f"tenant-{n % 7}", "metadata": {"order": f"order-{n}", "source": "shop"}}
    match n % 20:
        case 0:
            return fields | {"name": "fail", "args": [1], "max_attempts": 1}
        case 1:
            return fields | {"queue": "later", "delay": 86400}
        case 2:
            return fields | {"queue": "unwanted", "delay": 86400}
        case 3 | 4 | 5 | 6 | 7:
            return fields | {"queue": "held"}
    return fields


def _fill_mixed(server: Server, count: int) -> None:
    def is_settled() -> bool:
        default = next(q for q in server.get("/queues")["items"] if q["name"] == "default")
        return not (default["depth"] or default["tasks"]["running"])

    server.call("POST", "/queues/held/pause")
    fill(server, count, _mixed)
    cancel = {"filter": {"queue": "unwanted"}}
    server.http.post("/tasks/cancel", json=cancel, timeout=1800).raise_for_status()
    until(is_settled, 1800)
    server.submit_all([{"name": "nap", "args": [3600]}] * 20)
    server.submit_all([{"name": "fail", "args": [1], "backoff": 600}] * 20)
    until(lambda: {"running": 20, "retrying": 20}.items() <= server.counts().items(), 60)


def _compare(empty: Server, full: Server, requests: dict[str, list[str]], loads: int) -> None:
    for page, paths in requests.items():
        pairs = [(_load(empty, paths), _load(full, paths)) for _ in range(loads)]
        bare, loaded = map(statistics.median, zip(*pairs, strict=True))
        allowed, slowest = 2 * bare + 50, max(each for _, each in pairs)
        figures = "".join(f"{each:10.1f}" for each in (bare, loaded, slowest, allowed))
        print(f"#/{page.rstrip('?'):40}{figures}  {_verdict(loaded <= allowed)}", flush=True)


def _verdict(holds: bool) -> str:
    return "holds" if holds else "DOES NOT HOLD"


def _search_to_the_end(server: Server) -> None:
    """The page shows its first answer at once, and goes on asking for older matches."""
    began, page, requests = time.perf_counter(), server.get("/search/tasks", q="absent"), 1
    while cursor := page["next_cursor"]:
        page, requests = server.get("/search/tasks", q="absent", cursor=cursor), requests + 1
    seconds = time.perf_counter() - began
    print(f"A search for text that no task has ends after {requests} requests and {seconds:.1f} s")


def pages(size: Size) -> None:
    """Every page of the dashboard at a million tasks, against an empty store."""
    loads = _LOADS_A_ROUND * size.rounds
    with deployment() as empty, deployment(settings={"log": {"level": "error"}}) as full:
        _fill_mixed(full, size(1_000_000))
        print(f"\nThe dashboard's pages (median ms), within twice empty plus 50\n{full.counts()}")
        print(f"{'':42}{'empty':>10}{'full':>10}{'slowest':>10}{'allowed':>10}")
        _compare(empty, full, LISTS, loads)
        for server in (empty, full):
            server.finished(server.submit("fail", 2, id=SAMPLE))
        _compare(empty, full, DETAILS, loads)
        _search_to_the_end(full)


@contextlib.contextmanager
def _open(server: Server, page: str, every: float) -> Iterator[None]:
    """Make a page's requests at its pace. A browser here would take a core from the workers."""
    closed = threading.Event()

    def watch() -> None:
        _load(server, LISTS[page])
        while not closed.wait(every):
            _load(server, LISTS[page])

    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch)
        try:
            yield
        finally:
            closed.set()
        watching.result()


def watched(size: Size) -> None:
    """The bulk rate with the dashboard open, against none."""

    def rate(page: tuple[str, float] | None) -> float:
        with deployment() as server, _open(server, *page) if page else contextlib.nullcontext():
            return bulk_rate(server, size(100_000))

    cases = {name: lambda p=page: rate(p) for name, page in {"nothing": None, **_WATCHED}.items()}
    medians = show("Bulk (tasks/s), by what is open", interleave(cases, size.rounds), "nothing")
    for name in _WATCHED:
        cost = 1 - medians[name] / medians["nothing"]
        print(f"{name.capitalize()} costs {cost:.1%}. Under 5%: {_verdict(cost < 0.05)}")
