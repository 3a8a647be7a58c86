"""`App`, over a target that records what it is sent."""

import asyncio
import functools
import json
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from msgspec import Raw
from opentelemetry import trace

import synthorg
from synthorg import App, ConfigError, InvalidRequest
from synthorg.client.target import RawOutcome, Target
from synthorg.execution.loading import load_app
from tests.support.waiting import eventually


class Recording(Target):
    """Every task has completed with its first argument, but for those in `slow`."""

    def __init__(self):
        self.batches, self.asked, self.tasks, self.slow = [], [], {}, set()

    def submit(self, entries):
        tasks = [json.loads(entry.body) for entry in entries]
        self.batches.append(tasks)
        for index, task in enumerate(tasks):
            if task.get("tier") == "bad":
                raise InvalidRequest(f"tasks[{index}].tier: unknown", field=f"tasks[{index}].tier")
        self.tasks |= {task["id"]: task for task in tasks}
        return [entry.id for entry in entries]

    def outcomes(self, ids, wait, deadline=None):
        self.asked.append(len(ids))
        return [
            RawOutcome(
                each,
                "running" if each in self.slow else "completed",
                Raw(json.dumps(self.tasks[each]["args"][0])),
            )
            for each in ids
        ]

    async def aoutcomes(self, ids, wait):
        if ids[0] in self.slow:
            await asyncio.sleep(wait)
        return self.outcomes(ids, wait)

    def get(self, task_id):
        raise AssertionError("no test here needs a whole task")

    cancel = get


@pytest.fixture
def target():
    return Recording()


@pytest.fixture
def app(target):
    app = App()
    app.redirect(target)
    return app


@pytest.fixture
def echo(app):
    @app.task
    def echo(value: int = 0) -> int:
        return value

    return echo


def test_a_handler_is_still_a_function_and_takes_the_namespace():
    app = App(namespace="shop")

    @app.task
    def add(a, b):
        """Add."""
        return a + b

    async def fetch(): ...

    app.task(functools.wraps(fetch)(lambda: fetch()))
    app.schedule("nightly", add.options(tenant="t"), args=(1, 2), every=timedelta(hours=1))
    assert (add(1, 2), add.__name__, add.__doc__) == (3, "add", "Add.")
    assert list(app.handlers) == ["shop.add", "shop.fetch"]
    spec = app.schedules["shop.nightly"]
    assert (spec.task.name, bytes(spec.task.args), spec.task.tenant) == ("shop.add", b"[1,2]", "t")
    assert spec.every == 3600


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda app: app.task(lambda: 1), "cannot name a handler"),
        (lambda app: app.task("add"), "by name"),
        (lambda app: app.task(name="echo")(print), "two handlers called 'echo'"),
        (lambda app: app.task(max_attempt=3)(print), "did you mean 'max_attempts'"),
        (lambda app: app.task(max_attempts=0)(print), "max_attempts: expected"),
        (lambda app: app.task(queue="a.*")(print), "queue: expected"),
        (lambda app: app.task(isolation="thread")(print), "isolation"),
        (lambda app: app.task(name="x")(lambda: (yield)), "generator"),
        (lambda app: app.schedule("s", "echo", cron="61 * * * *"), "not a cron expression"),
        (lambda app: app.schedule("s", "echo", cron="@daily", timezone="Europe/Pari"), "Paris"),
        (lambda app: app.schedule("s", "echo"), "either cron or every"),
        (lambda app: app.schedule("s", "echo", every=1, id="x"), "task.id"),
    ],
)
def test_a_mistake_in_an_app_is_named_at_import(app, echo, mistake, message):
    with pytest.raises(ConfigError, match=message):
        mistake(app)


def test_options_add_up_and_leave_the_handler_alone(echo, target):
    first = echo.submit(1)
    later = echo.options(delay=timedelta(minutes=1), queue="a").options(queue="b")
    later.options(depends_on=iter([first, "x"]), id="mine").submit(value=2)
    assert target.tasks == {
        first.id: {"id": first.id, "name": "echo", "args": [1], "kwargs": {}},
        "mine": {"id": "mine", "name": "echo", "args": [], "kwargs": {"value": 2}}
        | {"delay": 60, "queue": "b", "depends_on": [first.id, "x"]},
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dealy": 1}, "did you mean 'delay'"),
        ({"delay": float("nan")}, "delay: JSON has no NaN"),
        ({"run_at": datetime(2030, 1, 1)}, "run_at: .*timezone"),  # noqa: DTZ001
        ({"id": 'a","name":"b'}, "id: expected"),
        ({"priority": "urgent"}, "one of"),
        ({"depends_on": "abc"}, "a list of handles or ids"),
    ],
)
def test_a_wrong_option_is_refused_before_anything_is_sent(echo, options, message):
    with pytest.raises(InvalidRequest, match=message):
        echo.options(**options)


def test_a_list_with_a_bad_item_sends_nothing(echo, target):
    with pytest.raises(InvalidRequest, match=r"tasks\[6000\].args\[0\]: JSON has no NaN"):
        echo.submit_many([(1,)] * 6000 + [(float("nan"),)])
    with pytest.raises(InvalidRequest, match=r"write \(x,\)"):
        echo.submit_many(["ab"])
    assert target.batches == []


@pytest.mark.parametrize("order", [1, -1])
def test_waiting_for_many_handles_in_turn_takes_few_requests(echo, target, order):
    handles = echo.submit_many((n,) for n in range(20_000))
    assert [handle.result() for handle in handles[::order]] == list(range(20_000))[::order]
    assert len(target.asked) < 15


async def test_concurrent_calls_share_requests(echo, target):
    handles = await asyncio.gather(*(echo.asubmit(n) for n in range(6000)))
    assert await asyncio.gather(*(handle.aresult() for handle in handles)) == list(range(6000))
    assert [len(batch) for batch in target.batches] == [5000, 1000]
    assert len(target.asked) < 15


async def test_a_bad_submission_fails_alone_and_the_rest_keep_their_order(echo, target):
    bad = echo.options(tier="bad")
    calls = [(bad if n % 7 == 3 else echo).asubmit(n) for n in range(30)]
    errors = [
        each
        for each in await asyncio.gather(*calls, return_exceptions=True)
        if isinstance(each, Exception)
    ]
    assert [(str(error), error.field) for error in errors] == [("tier: unknown", "tier")] * 4
    assert [task["args"][0] for task in target.tasks.values()] == [
        n for n in range(30) if n % 7 != 3
    ]


@pytest.mark.parametrize("apart", [False, True])
async def test_slow_tasks_hold_up_no_other_waiter(echo, target, apart):
    handles = echo.submit_many((n,) for n in range(300))
    target.slow = {handle.id for handle in handles[:-1]}
    waits = []
    for handle in handles:
        waits.append(asyncio.create_task(handle.aresult()))
        if apart:
            await asyncio.sleep(0)
            await asyncio.sleep(0)
    assert await asyncio.wait_for(waits[-1], 20) == 299
    for wait in waits:
        wait.cancel()
    await asyncio.wait(waits)
    await eventually(lambda: asyncio.all_tasks() == {asyncio.current_task()})


@pytest.mark.parametrize("timeout", [0, 0.3])
async def test_a_timeout_names_the_task_and_spares_the_handle(echo, target, timeout):
    handle = echo.submit(5)
    target.slow = {handle.id}
    with pytest.raises(TimeoutError, match=handle.id):
        await handle.aresult(timeout)
    target.slow = set()
    assert await handle.aresult(0) == 5


def test_a_graph_goes_in_one_batch_with_each_task_once(app, echo, target):
    top = echo.prepare(0)
    bottom = app.fan_out([echo.prepare(n).after(top) for n in (1, 2)], then=echo.prepare(3))
    [[first, left, right, last]] = target.batches
    assert left["depends_on"] == right["depends_on"] == [first["id"]]
    assert (last["id"], last["depends_on"]) == (bottom.id, [left["id"], right["id"]])


def test_a_chain_may_be_longer_than_a_request(app, echo, target):
    last = app.chain(*(echo.prepare(n) for n in range(5001)))
    tasks = list(target.tasks.values())
    assert [task["depends_on"] for task in tasks[1:]] == [[task["id"]] for task in tasks[:-1]]
    assert last.result() == 5000


def test_the_current_span_goes_with_a_submission(echo, target):
    context = trace.SpanContext(0xAB, 0xCD, is_remote=False, trace_flags=trace.TraceFlags(1))
    with trace.use_span(trace.NonRecordingSpan(context)):
        handle = echo.submit(1)
    assert target.tasks[handle.id]["trace"] == {"traceparent": f"00-{0xAB:032x}-{0xCD:016x}-01"}


@pytest.fixture
def importing(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield Path("own_tasks.py")
    sys.modules.pop("own_tasks", None)


@pytest.mark.parametrize("reference", ["own_tasks:app", "own_tasks", "./own_tasks.py:app"])
def test_an_app_is_imported_from_the_current_folder(importing, reference):
    importing.write_text("import synthorg\napp = synthorg.App(namespace='here')")
    assert load_app(reference).namespace == "here"


@pytest.mark.parametrize(
    ("reference", "source", "message"),
    [
        ("own_task:app", "", "no module 'own_task'.*did you mean 'own_tasks'"),
        (":app", "", "expected MODULE:ATTRIBUTE"),
        ("own_tasks:app", "import synthorg\nqueue = synthorg.App()", "mean own_tasks:queue"),
        ("own_tasks:app", "app = 3", "expected a synthorg.App, found a int"),
        ("own_tasks:app", "\nimport not_installed", r"own_tasks.py, line 2: .*not_installed"),
        ("own_tasks:app", "\n\ndef (", r"own_tasks.py, line 3: SyntaxError"),
        ("own_tasks:app", "raise ValueError('a\\nb')", "line 1: ValueError: a b$"),
        ("own_tasks:app", "raise SystemExit(3)", "line 1: SystemExit: 3"),
    ],
)
def test_a_wrong_app_is_one_clear_line(importing, reference, source, message):
    importing.write_text(source)
    with pytest.raises(ConfigError, match=message):
        load_app(reference)


TYPED = """
from typing import assert_type
from synthorg import App, Client, Task, TaskHandle

app = App()

@app.task
def add(a: int, b: int) -> int:
    return a + b

@app.task(max_attempts=2)
async def shout(text: str) -> str:
    return text

async def use() -> None:
    assert_type(add(1, 2), int)
    assert_type(await shout("a"), str)
    assert_type(add.submit(1, b=2).result(), int)
    assert_type(await (await shout.options(delay=1).asubmit("a")).aresult(), str)
    assert_type(add.submit_many([(1, 2)]), list[TaskHandle[int]])
    assert_type(app.fan_out([add.prepare(1, 2)], then=shout.prepare("a")), TaskHandle[str])
    assert_type(Client().get("a", wait=1), Task)
    app.schedule("nightly", add, args=(1, 2), cron="@daily")
    add.submit("x")  # wrong
    add.submit("x", 1)  # wrong
    await shout.options(delay=1).asubmit(1)  # wrong
    add.options(dealy=1)  # wrong
    Client().get(1.5)  # wrong
"""


def test_mypy_checks_arguments_and_infers_results():
    Path("typed.py").write_text(TYPED)
    # Other libraries are skipped, which saves most of the time and changes none of these types.
    Path("mypy.ini").write_text(
        f"[mypy]\nstrict = True\nmypy_path = {Path(synthorg.__file__).parents[1]}\n"
        "follow_imports = skip\n[mypy-synthorg,synthorg.client.*,synthorg.app.*,"
        "synthorg.execution.definitions,synthorg.tasks.views]\nfollow_imports = silent\n"
    )
    said = subprocess.run(
        [sys.executable, "-m", "mypy", "typed.py"], capture_output=True, text=True
    )
    refused = {int(line.split(":")[1]) for line in said.stdout.split("\n") if ": error:" in line}
    wrong = {n for n, line in enumerate(TYPED.split("\n"), 1) if line.endswith("# wrong")}
    assert refused == wrong, said.stdout + said.stderr
