"""What is accepted works, and the rest is refused where it is written."""

import enum
import functools
import json
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from uuid import UUID

import pytest

from synthorg import App, ConfigError, InvalidRequest, Retry
from synthorg.client import calls
from synthorg.testing import Harness

SOME_UUID = UUID(int=7)


class Plan(enum.Enum):
    GOLD = "gold"
    SECOND = 2


@pytest.fixture
def app():
    return App()


@pytest.fixture
def tasks(app):
    with Harness(app) as harness:
        yield harness


@pytest.fixture
def add(app):
    return app.task(name="add")(lambda a=0, b=0: a + b)


def test_a_method_is_refused_in_the_class_body(app):
    with pytest.raises(ConfigError, match=r"Mailer\.send, but a task cannot carry an instance"):

        class Mailer:
            @app.task
            def send(self, to): ...

    with pytest.raises(ConfigError, match="bound method"):

        class Outer:
            @classmethod
            @app.task(name="send")
            def send(cls, to): ...

    with pytest.raises(ConfigError, match="bound method"):
        app.task(classmethod(lambda cls: None))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (type("Job", (), {"run": lambda self: 1}), "on the class Job"),
        (lambda: 1, "a lambda cannot name a handler; give it a name"),
        (functools.partial(divmod, 1), "a partial cannot name a handler; give it a name"),
        (dict, "its parameters cannot be read"),
    ],
)
def test_what_cannot_be_a_handler_is_refused(app, function, message):
    with pytest.raises(ConfigError, match=message):
        app.task(function)


def test_static_and_bound_methods_partials_and_value_classes_are_handlers(app, tasks):
    @dataclass
    class Counter:
        start: int

        @app.task
        @staticmethod
        async def above(n: int) -> int:
            return n + 1

        @staticmethod
        @app.task
        def below(n: int) -> int:
            return n + 1

        @classmethod
        def of_class(cls, n: int) -> int:
            return n + 1

        async def __call__(self, n: int) -> int:
            return self.start + n

        def bound(self, n: int) -> int:
            return self.start + n

    handlers = [
        *(Counter.above, Counter(0).below, app.task(Counter.of_class), app.task(Counter(1).bound)),
        app.task(name="called")(Counter(1)),
        app.task(name=Plan.GOLD)(functools.partial(Counter.bound, Counter(1))),
    ]
    assert [each.submit(1).result() for each in handlers] == [2] * 6
    assert app.task(Counter).submit(3).result() == Counter(3)
    assert "gold" in app.handlers


@pytest.mark.parametrize(
    ("label", "text"),
    [(SOME_UUID, str(SOME_UUID)), (7, "7"), (Plan.GOLD, "gold"), (Plan.SECOND, "2")],
)
def test_uuids_integers_and_enums_stand_for_their_text(app, tasks, add, label, text):
    keys = ("id", "tenant", "idempotency_key", "concurrency_key", "queue", "parent_id")
    task = add.options(**dict.fromkeys(keys, label)).submit(1).get()
    assert [getattr(task, key) for key in keys] == [text] * 6
    assert add.handle(label).result() == app.client.handle(label).result() == 1
    assert add.options(depends_on=[label]).submit().get().depends_on == [text]
    assert app.submit_all([add.prepare().after(label)])[0].get().depends_on == [text]
    assert calls.get(label).path == f"/tasks/{text}"
    assert calls.tasks(tenant=label).path == f"/tasks?tenant={text}"
    assert json.loads(calls.cancel_many([label]).body) == {"ids": [text]}
    assert json.loads(calls.cancel_many(filter={"tenant": label}).body)["filter"]["tenant"] == text


@pytest.mark.parametrize("wrong", [True, 1.5, None, b"id"])
def test_other_values_are_not_ids(tasks, add, wrong):
    with pytest.raises(InvalidRequest, match=r"^id: expected"):
        add.handle(wrong)


async def test_every_duration_may_be_a_timedelta(app, tasks, add):
    minute = timedelta(minutes=1)
    assert Retry(after=minute).after == 60
    assert add.submit(1).result(timeout=minute) == await add.submit(1).aresult(minute) == 1
    with pytest.raises(TimeoutError, match="after 0 s"):
        add.submit(1).result(timedelta())
    assert app.flush_spool(minute)
    changes = dict.fromkeys(("delay", "timeout", "backoff"), minute)
    assert json.loads(calls.update("x", **changes).body) == dict.fromkeys(changes, 60)
    assert calls.get("x", wait=minute).path == "/tasks/x?wait=60.0"
    assert json.loads(calls.ask("x", timeout=minute).body)["timeout"] == 60
    schedule = calls.put_schedule("x", {"every": minute, "task": {"timeout": minute}})
    assert json.loads(schedule.body) == {"every": 60, "task": {"timeout": 60}}


@pytest.mark.parametrize(
    ("habit", "error", "pointer"),
    [
        (lambda app, add: add.delay(1), AttributeError, r"handler\.submit"),
        (lambda app, add: add.apply_async((1,)), AttributeError, r"options\(delay="),
        (lambda app, add: add.options(queue="a").s(1), AttributeError, "prepare"),
        (lambda app, add: add.prepare().delay(), AttributeError, "submit_all"),
        (lambda app, add: add.options(countdown=1), InvalidRequest, "delay="),
        (lambda app, add: add.options(eta=1), InvalidRequest, "run_at="),
        (lambda app, add: add.options(args=[1]), InvalidRequest, r"to submit\("),
        (lambda app, add: add.options(delay=datetime.now(UTC)), InvalidRequest, "as run_at"),
        (lambda app, add: add.submit(1, countdown=1), InvalidRequest, "delay="),
        (lambda app, add: app.client.submit("add", countdown=1), InvalidRequest, "delay="),
        (lambda app, add: add.submit().get(timeout=1), TypeError, r"result\(timeout="),
        (lambda app, add: add.submit().get(1), TypeError, r"result\(timeout="),
        (lambda app, add: add.submit().revoke(), AttributeError, "cancel"),
        (lambda app, add: app.task(bind=True)(abs), ConfigError, "current_task"),
        (lambda app, add: app.task(max_retries=1)(abs), ConfigError, "max_attempts="),
        (lambda app, add: app.task(delay=1)(abs), ConfigError, r"options\(delay="),
        (lambda app, add: app.send_task("add"), AttributeError, r"client\.submit"),
        (lambda app, add: Retry(countdown=1), TypeError, "after="),
        (lambda app, add: Retry(30), TypeError, "after="),
    ],
)
def test_a_habit_from_celery_is_pointed_to_its_name_here(app, tasks, add, habit, error, pointer):
    with pytest.raises(error, match=pointer):
        habit(app, add)


def test_a_handlers_own_parameter_may_have_a_name_from_celery(app, tasks):
    assert app.task(name="arrive")(lambda eta: eta).submit(eta=5).result() == 5
