import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from synthorg.errors import Conflict
from synthorg.tasks import lifecycle
from synthorg.tasks.record import STATUSES, TaskRecord
from synthorg.tasks.retry import backoff_delay

TASK = TaskRecord(1, "t", "job", "", None, None, 0, None, 0, 0, "{}", "q", "t", 1, 3, None, 1, 1, 0)

MOVES = {
    "start": (lambda task: lifecycle.start(task, "w", "l", 0), {"queued", "retrying"}),
    "complete": (lambda task: lifecycle.complete(task, 0), {"running"}),
    "cancel": (
        lambda task: lifecycle.cancel(task, 0),
        {"waiting", "queued", "running", "retrying"},
    ),
    "fail": (
        lambda task: lifecycle.fail(task, "r", "{}", 0),
        {"waiting", "queued", "running", "retrying"},
    ),
}


@pytest.mark.parametrize("name", MOVES)
def test_a_move_is_allowed_from_just_these_statuses_and_counts_a_version(name):
    move, allowed = MOVES[name]
    for status in STATUSES:
        task = replace(TASK, status=status, version=4)
        if status in allowed:
            assert move(task).version == 5
        else:
            with pytest.raises(Conflict, match=f"is {status}, and cannot become"):
                move(task)


@pytest.mark.parametrize("status", ["completed", "cancelled"])
def test_only_a_failed_task_comes_back_from_the_end(status):
    with pytest.raises(Conflict):
        lifecycle.revive(replace(TASK, status=status), 0, has_handler=True)
    spent = replace(TASK, status="failed", attempt=3, error="{}", run_at=99, finished_at=1)
    fresh = lifecycle.revive(spent, 0, has_handler=True)
    assert (fresh.is_ready, fresh.attempt, fresh.error, fresh.finished_at) == (True, 0, None, None)


def test_a_task_is_held_for_the_first_thing_that_it_lacks():
    task = replace(TASK, unmet=1, run_at=10, concurrency_key="k")
    assert lifecycle.enqueue_or_hold(task, 0, has_handler=False).hold == "handler"
    assert lifecycle.enqueue_or_hold(task, 0).hold == "dependency"
    task = replace(task, unmet=0)
    assert (lifecycle.enqueue_or_hold(task, 9).status, lifecycle.enqueue_or_hold(task, 9).hold) == (
        "waiting",
        "time",
    )
    assert lifecycle.enqueue_or_hold(task, 10).hold == "concurrency_key"
    assert lifecycle.enqueue_or_hold(replace(task, concurrency_key=None), 10).is_ready


def test_backoff_doubles_up_to_the_longest():
    assert [backoff_delay(1, n, 10, 0) for n in (1, 2, 3, 4, 5, 10**6)] == [1, 2, 4, 8, 10, 10]


@given(st.floats(0, 1e6), st.integers(1, 10**6), st.floats(0, 1))
def test_jitter_never_shortens_the_handlers_backoff(first, failures, chance):
    assert first <= backoff_delay(first, failures, 600, chance) <= max(first, 600) * 1.25
