"""`@app.middleware` and `@app.on_submit`, and waits for results, in the test harness."""

import asyncio
import contextlib
import contextvars
import functools
import itertools
import sys
import threading

import pytest

from synthorg import App, ConfigError, Conflict, InvalidRequest, PermanentError, Retry, current_task
from synthorg.testing import Harness

seen = contextvars.ContextVar("seen", default=())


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


def as_kind(kind, body):
    async def awaited():
        await asyncio.sleep(0)
        return body()

    return {"def": body, "async def": awaited, "wrapped": lambda: awaited()}[kind]


def layer(kind, name, events):
    @contextlib.contextmanager
    def scope():
        token = seen.set((*seen.get(), name))
        try:
            yield
        except BaseException as error:
            events.append((name, type(error)))
            raise
        finally:
            seen.reset(token)

    def plain(task):
        with scope():
            events.append((name, (yield)))

    async def awaiting(task):
        with scope():
            await asyncio.sleep(0)
            events.append((name, (yield)))

    return plain if kind == "plain" else awaiting


KINDS = pytest.mark.parametrize("kind", ["def", "async def", "wrapped"])


@KINDS
@pytest.mark.parametrize("order", [("plain", "async", "plain"), ("async", "plain", "async")])
def test_layers_nest_in_order_and_see_results_and_exceptions(app, tasks, kind, order):
    events = []
    for index, each in enumerate(order):
        app.middleware(layer(each, index, events))
    handler = app.task(name="it")(as_kind(kind, lambda: seen.get()))
    assert handler.submit().result() == [0, 1, 2]
    assert events == [(index, (0, 1, 2)) for index in (2, 1, 0)]
    events.clear()
    failing = app.task(name="fails")(as_kind(kind, lambda: 1 / 0)).submit()
    with pytest.raises(ZeroDivisionError):
        tasks.drain()
    assert events == [(index, ZeroDivisionError) for index in (2, 1, 0)]
    traceback = failing.get().error.traceback
    assert ("1 / 0" in traceback, "execution/middleware.py" in traceback) == (True, False)


def test_plain_layers_share_a_defs_thread_on_both_sides_of_an_async_one(app, tasks):
    threads = []

    def plain(task):
        threads.append(threading.get_ident())
        yield
        threads.append(threading.get_ident())

    for each in (plain, layer("async", 0, []), plain):
        app.middleware(each)
    assert threads == [app.task(name="it")(lambda: threading.get_ident()).submit().result()] * 4


def test_an_exit_passes_through_async_middleware_without_ending_its_loop(app, tasks, add):
    app.middleware(layer("async", 0, []))
    handle = app.task(name="exits")(lambda: sys.exit(3)).submit()
    tasks.drain(raise_errors=False)
    assert (handle.get().error.type, add.submit(1).result()) == ("SystemExit", 1)


def test_middleware_may_replace_an_exception_but_not_hide_it(app, tasks):
    @app.middleware
    def catching(task):
        try:
            yield
        except KeyError:
            raise PermanentError("replaced") from None
        except ZeroDivisionError:
            pass

    hidden = app.task(name="hidden")(lambda: 1 / 0).submit()
    replaced = app.task(name="replaced")(lambda: {}[0]).submit()
    tasks.drain(raise_errors=False)
    assert (hidden.get().status, hidden.get().error.type) == ("retrying", "ZeroDivisionError")
    assert (replaced.get().status, replaced.get().error.message) == ("failed", "replaced")


@pytest.mark.parametrize(("count", "message"), [(0, "before its `yield`"), (2, "yielded twice")])
def test_middleware_must_yield_once(app, tasks, add, count, message):
    @app.middleware
    def wrong(task):
        for _ in range(count):
            yield

    add.submit()
    with pytest.raises(PermanentError, match=f"the middleware wrong .*{message}"):
        tasks.drain()


@KINDS
def test_a_timeout_interrupts_async_middleware(app, tasks, kind):
    @app.middleware
    async def stuck(task):
        await asyncio.Event().wait()
        yield

    app.task(name="it", timeout=0.02)(as_kind(kind, lambda: 1)).submit()
    with pytest.raises(TimeoutError, match="passed its timeout"):
        tasks.drain()


def test_async_middleware_ends_only_after_a_def_that_was_told_to_stop(app, tasks):
    events = []
    app.middleware(layer("async", "layer", events))

    @app.task(timeout=0.2)
    def slow():
        while not current_task().cancelled:
            threading.Event().wait(0.01)
        events.append("handler")

    slow.submit()
    tasks.drain(raise_errors=False)
    assert events == ["handler", ("layer", None)]


def generator(task):
    yield


async def coroutine(submission): ...


@pytest.mark.parametrize(
    ("decorator", "function", "message"),
    [
        ("middleware", lambda task: None, "must be a generator"),
        ("middleware", coroutine, "must be a generator"),
        ("middleware", contextlib.contextmanager(generator), "remove its other decorator"),
        ("middleware", lambda: (yield), "one argument, the task"),
        ("middleware", lambda task, call_next: (yield), "one argument, the task"),
        ("middleware", "http", "goes on a function"),
        ("on_submit", coroutine, "must be a plain function"),
        ("on_submit", generator, "must be a plain function"),
        ("on_submit", lambda: None, "one argument, the submission"),
        ("on_startup", lambda app: None, "no arguments"),
        ("on_shutdown", functools.partial(generator, None), "would never run"),
    ],
)
def test_a_hook_of_the_wrong_shape_is_refused(app, decorator, function, message):
    with pytest.raises(ConfigError, match=message):
        getattr(app, decorator)(function)


@pytest.fixture
def stamped(app):
    numbers = itertools.count()
    app.on_submit(lambda submission: submission.metadata.update(request=next(numbers)))


async def test_on_submit_covers_every_way_of_submitting(app, tasks, add, stamped):
    add.submit(), await add.asubmit(), add.submit_many([()]), await add.asubmit_many([()])
    app.submit_all([add.prepare()]), await app.achain(add.prepare(), add.prepare())
    app.fan_out([add.prepare()], then=add.prepare())
    app.client.submit("add"), app.client.submit_many([{"name": "add"}])
    await app.aclient.submit("add"), await app.aclient.submit_many([{"name": "add"}])
    assert [task.metadata for task in tasks.submitted()] == [{"request": n} for n in range(13)]


def test_a_hook_sees_the_submission_and_changes_only_a_copy_of_its_metadata(app, tasks, add):
    @app.on_submit
    def hook(submission):
        submission.metadata["seen"].append([submission.name, submission.args, submission.kwargs])
        submission.metadata["tenant"] = submission.options["tenant"]

    submitter = add.options(tenant="t", metadata={"seen": [], "own": 1})
    submitter.submit(0)
    assert submitter.submit(1, b=2).get().metadata == {
        "seen": [["add", [1], {"b": 2}]],
        "own": 1,
        "tenant": "t",
    }


@pytest.mark.parametrize(
    ("hook", "error", "message"),
    [
        (lambda each: each.metadata.clear(), InvalidRequest, "removed 'own'"),
        (lambda each: each.metadata.update(at=object()), InvalidRequest, r"metadata\.at: "),
        (lambda each: setattr(each, "queue", "fast"), AttributeError, "queue"),
        (lambda each: each.options["missing"], KeyError, "missing"),
    ],
)
def test_a_hooks_mistake_reaches_the_caller_and_sends_nothing(
    app, tasks, add, hook, error, message
):
    app.on_submit(hook)
    with pytest.raises(error, match=message):
        add.options(metadata={"own": 1}).submit()
    assert tasks.submitted() == []


@pytest.mark.parametrize("option", ["id", "idempotency_key"])
def test_a_repeat_gives_the_first_task_whatever_hooks_add(tasks, add, stamped, option):
    once = add.options(**{option: "once"})
    first, again = once.submit(1), once.submit(1)
    assert (again.id, again.get().metadata) == (first.id, {"request": 0})
    with pytest.raises(Conflict):
        once.options(metadata={"own": 1}).submit(1)


def test_a_retried_parent_finds_its_children_whatever_hooks_add(app, tasks, add, stamped):
    @app.task
    def parent():
        value = add.submit(1, 2).result()
        if current_task().attempt == 1:
            raise Retry
        return value

    assert (parent.submit().result(), len(tasks.submitted(add))) == (3, 1)


def test_waits_nest_deeper_than_the_harness_has_slots(app, tasks):
    @app.task
    def nest(depth: int) -> int:
        return depth and 1 + nest.submit(depth - 1).result()

    assert nest.submit(70).result() == 70


async def test_a_blocking_result_is_refused_in_an_async_handler_and_nowhere_else(app, tasks, add):
    @app.task
    async def blocks():
        add.submit(1).result()

    @app.task
    def own_loop():
        async def main():
            return add.submit(2).result()

        return asyncio.run(main())

    blocks.submit()
    with pytest.raises(PermanentError, match="aresult"):
        await tasks.adrain()
    assert own_loop.submit().result() == 2
