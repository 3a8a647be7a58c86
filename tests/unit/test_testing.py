import asyncio
import os
import subprocess
import sys
import threading
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pytest

from synthorg import (
    App,
    ConfigError,
    InvalidRequest,
    Retry,
    SynthOrgError,
    TaskCancelled,
    TaskFailed,
    current_task,
)
from synthorg.testing import Harness


@dataclass
class Point:
    x: int
    y: int


@pytest.fixture
def app():
    return App()


@pytest.fixture
def tasks(app):
    with Harness(app) as harness:
        yield harness


@pytest.fixture
def add(app):
    @app.task
    def add(a: int, b: int = 0) -> int:
        return a + b

    return add


def test_nothing_runs_until_a_drain_and_then_in_the_real_order(app, tasks):
    ran = []

    @app.task
    def note(mark: str):
        ran.append(mark)

    note.submit("normal")
    note.options(priority="high").submit("high")
    cancelled = note.submit("cancelled")
    assert (ran, cancelled.cancel().status) == ([], "cancelled")
    tasks.drain()
    assert ran == ["high", "normal"]
    with pytest.raises(TaskCancelled):
        cancelled.result()


def test_asking_for_a_result_runs_the_task_through_json(app, tasks):
    @app.task
    async def mirror(point: Point) -> Point:
        return Point(point.y, point.x)

    handle = mirror.submit(Point(1, 2))
    assert handle.result(timeout=10) == Point(2, 1)
    assert (handle.get().args, handle.get().result) == ([{"x": 1, "y": 2}], {"x": 2, "y": 1})
    with pytest.raises(InvalidRequest, match=r"^tier: "):
        mirror.options(tier="gpu").submit(Point(1, 2))
    mirror.submit("no point")
    with pytest.raises(InvalidRequest, match=r"^point: "):
        tasks.drain()


def test_a_drain_raises_the_handlers_own_error_and_the_retry_waits_for_the_clock(app, tasks):
    paid = []

    @app.task(backoff=60)
    def flaky():
        current_task().step("pay", paid.append, "once")
        return 1 / (current_task().attempt - 1)

    handle = flaky.submit()
    with pytest.raises(ZeroDivisionError) as raised:
        tasks.drain()
    assert raised.traceback[-1].name == "flaky"
    assert handle.id in raised.value.__notes__[0]
    tasks.advance(59)
    tasks.drain()
    assert handle.get().status == "retrying"
    tasks.advance(16)
    tasks.drain()
    assert (handle.get().result, paid) == (1, ["once"])


def test_a_result_lets_time_pass_for_retries_but_not_for_a_delay(app, tasks, add):
    @app.task(max_attempts=3)
    def hopeless():
        raise Retry(after=3600)

    began, handle = tasks.now, hopeless.submit()
    tasks.drain()
    with pytest.raises(TaskFailed):
        handle.result()
    assert handle.get().attempt == 3
    assert (tasks.now - began).total_seconds() == pytest.approx(7200, abs=1)
    later = add.options(delay=timedelta(days=40)).submit(1)
    with pytest.raises(TimeoutError, match="waiting on time: not before"):
        later.result()
    tasks.advance(timedelta(days=40))
    assert (later.result(), len(tasks.submitted())) == (1, 2)


def test_a_timeout_is_an_error_too(app, tasks):
    @app.task(timeout=0.01, max_attempts=1)
    async def stuck():
        await asyncio.Event().wait()

    stuck.submit()
    with pytest.raises(TimeoutError, match="passed its timeout"):
        tasks.drain()
    stuck.submit()
    tasks.drain(raise_errors=False)
    assert [task.reason for task in tasks.submitted(stuck)] == ["timeout"] * 2


def test_handlers_submit_children_and_may_wait_for_them(app, tasks, add):
    @app.task
    def total() -> int:
        return sum(current_task().dependency_results())

    @app.task
    def blocking() -> int:
        return app.fan_out([add.prepare(n) for n in range(5)], then=total.prepare()).result()

    @app.task
    async def awaiting() -> int:
        return await blocking.submit().aresult()

    parent = awaiting.submit()
    tasks.drain()
    assert parent.get().result == 10
    assert tasks.assert_submitted(blocking).parent_id == parent.id


def test_advancing_fires_every_tick_on_the_way(app, add):
    app.schedule("nightly", add, args=(1,), cron="0 3 * * *", timezone="Europe/Paris")
    with Harness(app, now=datetime(2030, 1, 1, tzinfo=UTC)) as tasks:
        tasks.advance(timedelta(days=3))
        ticks = [task.metadata["scheduled_for"] for task in tasks.submitted(add)]
    assert ticks == [f"2030-01-0{day}T02:00:00Z" for day in (1, 2, 3)]


def test_limits_come_from_the_settings_given(app, add):
    with pytest.raises(ConfigError, match="did you mean 'routing'"):
        Harness(app, settings={"routng": {}})
    limits = {"routing": {"rate_limits": {"standard": {"per_minute": 1}}}}
    with Harness(app, settings=limits) as tasks:
        handles = add.submit_many([(1,), (2,), (3,)])
        tasks.drain()
        assert [each.get().status for each in handles] == ["completed", "queued", "queued"]
        assert handles[2].result() == 3


def test_a_failed_assertion_lists_what_was_submitted(tasks, add):
    with pytest.raises(AssertionError, match=r"add\(\) was not submitted. Nothing was"):
        tasks.assert_submitted(add)
    handle = add.options(priority="high").submit(1, b=2)
    assert (
        tasks.assert_submitted(add, 1, 2).id == tasks.assert_submitted("add", a=1).id == handle.id
    )
    tasks.assert_not_submitted(add, 2)
    with pytest.raises(AssertionError) as failure:
        tasks.assert_submitted(add, 1, 3)
    assert str(failure.value) == "add(1, 3) was not submitted. These were:\n  add(1, b=2)  [queued]"
    with pytest.raises(AssertionError, match="was submitted"):
        tasks.assert_not_submitted(add)


async def test_in_an_async_test_hooks_and_handlers_share_its_loop(app):
    loops = []

    async def note_loop():
        loops.append(asyncio.get_running_loop())

    app.on_startup(app.on_shutdown(note_loop))
    handler = app.task(note_loop)
    async with Harness(app) as tasks:
        await handler.asubmit()
        await tasks.adrain()
        handles = await handler.asubmit_many([(), ()])
        assert await asyncio.gather(*(each.aresult() for each in handles)) == [None, None]
        assert loops == [asyncio.get_running_loop()] * 4
        handler.submit()
        tasks.drain()
    assert len(loops) == 6


def test_closing_leaves_no_thread_and_gives_the_app_back(app, add):
    before = set(threading.enumerate())
    with Harness(app):
        handle = add.submit(1)
        assert handle.result() == 1
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
    assert app._connection._redirected is None
    with pytest.raises(SynthOrgError, match="not open"):
        handle.get()


def test_the_fixture_comes_with_the_package_and_costs_other_tests_nothing(tmp_path):
    (tmp_path / "test_mine.py").write_text(
        "import sys\n"
        "def test_light():\n"
        "    assert 'synthorg.engine' not in sys.modules and 'pydantic' not in sys.modules\n"
        "def test_task(synthorg_harness):\n"
        "    from synthorg import App\n"
        "    double = (app := App()).task(name='double')(lambda n: 2 * n)\n"
        "    synthorg_harness(app)\n"
        "    assert double.submit(2).result() == 4\n"
    )
    command = [sys.executable, "-m", "pytest", "-q", "-p", "synthorg.pytest_plugin"]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert "2 passed" in done.stdout, done.stdout
