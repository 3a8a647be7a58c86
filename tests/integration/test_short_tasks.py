"""Short tasks are taken ahead of the slots, which must change nothing that a user can see."""

import os
import signal
from collections import Counter

import pytest

from tests.support.waiting import until

QUICK = {"name": "maybe_long", "args": [None]}


@pytest.fixture(scope="module")
def server(shared_system):
    return shared_system.server()


@pytest.fixture
def worker(shared_system, server):
    started = shared_system.worker(server, "--concurrency", 1, "--grace", 0)
    yield started
    started.stop()


def with_one_long(server, how, gate):
    """Submit quick tasks around a long one. Return its id, and the ids of those after it."""
    ids = server.submit_all(
        [QUICK] * 400 + [{"name": "maybe_long", "args": [how, gate]}] + [QUICK] * 400
    )
    return ids[400], ids[401:]


def given_back(server, ids):
    return [each for each in ids[:20] if "handed_back" in server.history(each)]


@pytest.mark.parametrize("how", ["await", "block"])
def test_tasks_are_not_kept_behind_a_long_one_and_use_no_attempt(
    shared_system, server, worker, how
):
    long, after = with_one_long(server, how, how)
    shared_system.started(long)
    until(lambda: server.counts().get("queued") == len(after))
    assert given_back(server, after)
    critical = server.submit("maybe_long", None, priority="critical")
    shared_system.open_gate(how)
    server.drained()
    starts = [
        note for note in shared_system.notes(what="start") if note["id"] in {critical, *after}
    ]
    assert starts[0]["id"] == critical
    assert Counter(note["attempt"] for note in starts) == {1: 401}


def test_a_crash_costs_an_attempt_only_to_the_task_that_was_running(shared_system, server, worker):
    long, after = with_one_long(server, "crash", "unused")
    shared_system.started(long)
    server.drained()
    assert given_back(server, after)
    assert server.task(long)["attempt"] == 2
    assert {shared_system.notes(each, "start")[0]["attempt"] for each in after[:20]} == {1}
    retried = [each for each in server.items("/tasks") if each["attempt"] > 1]
    assert [each["id"] for each in retried if "retrying" in server.history(each["id"])] == [long]


def test_old_and_new_workers_complete_tasks_that_only_the_new_ones_fit(
    shared_system, server, worker
):
    new = shared_system.worker(server, app="release_two:app")
    ids = server.submit_all({"name": "add", "args": [n, 1], "kwargs": {"c": 1}} for n in range(40))
    assert [server.result(each) for each in ids] == [n + 2 for n in range(40)]
    assert {server.task(each)["attempt"] for each in ids} == {1}
    assert any("handed_back" in server.history(each) for each in ids)
    new.stop()


def test_a_stall_shows_everywhere_and_clears_by_itself(shared_system, server, worker):
    os.kill(broker := server.broker_pid(), signal.SIGSTOP)
    try:
        task = server.submit("add", 1, 2)
        until(lambda: (server.task(task)["waiting_on"] or "").startswith("stalled:"), 60)
        assert "synthorg_dispatch_stalled 1" in server.http.get(f"{server.url}/metrics").text
        assert "nothing starts" in server.log
        assert (
            "tasks are ready and slots are free"
            in shared_system.run("doctor", server=server).stdout
        )
    finally:
        os.kill(broker, signal.SIGCONT)
    assert server.result(task) == 3
    until(lambda: "tasks are starting again" in server.log)
