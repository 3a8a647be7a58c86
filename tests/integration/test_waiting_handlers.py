"""A handler that waits for another task gives up its slot."""

import itertools

import pytest

from tests.support.system import System
from tests.support.waiting import until

SETTINGS = {
    "auth": {"tokens": [{"token": "open", "role": "admin"}]},
    # Under a limit, a task goes out only for a slot that the server knows to be free.
    "routing": {"queue_limits": {"default": {"max_concurrent": 1000}}},
}
SINGLE = {"communication": {"message_bus": {"backend": "internal"}}, "worker": {"concurrency": 1}}


@pytest.fixture(scope="module", params=["worker", "single process"])
def one_slot(request, tmp_path_factory):
    with System(tmp_path_factory.mktemp("one-slot")) as system:
        if request.param == "worker":
            server = system.server(settings=SETTINGS, token="open")
            system.worker(server, "--concurrency", 1, app="nested:app")
        else:
            server = system.server("--app", "nested:app", settings=SETTINGS | SINGLE, token="open")
        server.is_single = request.param != "worker"
        yield server


def most_at_once(system):
    return max(itertools.accumulate(note["change"] for note in system.notes(what="work")))


@pytest.mark.parametrize(
    "parent",
    [
        *("blocking", "awaited", "gathering", "awaiting_its_own_branch", "in_step"),
        *("in_own_threads", "in_own_loop", "by_client", "blocking_pool", "awaited_process"),
    ],
)
def test_parents_and_children_take_turns_on_one_slot(one_slot, parent):
    ids = one_slot.submit_all({"name": parent, "args": [n], "max_attempts": 1} for n in (1, 2))
    assert [one_slot.result(each) for each in ids] == [1, 2]
    assert most_at_once(one_slot.system) == 1


@pytest.mark.parametrize(("name", "depth"), [("nest", 20), ("nest_pool", 2)])
def test_waits_nest_deeper_than_there_are_slots(one_slot, name, depth):
    assert one_slot.result(one_slot.submit(name, depth, name)) == depth


@pytest.mark.parametrize("own_loop", [False, True])
def test_a_cancel_ends_a_wait_in_a_thread_although_the_slot_is_taken(one_slot, own_loop):
    system, parent = one_slot.system, one_slot.submit("wait_for_ever", own_loop)
    pid = system.started(parent)["pid"]
    other = one_slot.submit("hold", parent)
    system.started(other)
    one_slot.call("POST", f"/tasks/{parent}/cancel")
    until(lambda: system.notes(parent, "end"), 15)
    system.open_gate(parent)
    assert one_slot.result(other) == one_slot.result(one_slot.submit("hold", ".")) == pid


def test_a_timeout_ends_a_wait_in_a_thread_and_costs_no_process(one_slot):
    task = one_slot.finished(one_slot.submit("wait_for_ever", timeout=0.3, max_attempts=1))
    assert task["error"]["message"] == "the run passed its timeout of 0.3 s"
    [end] = one_slot.system.notes(task["id"], "end")
    assert one_slot.result(one_slot.submit("hold", ".")) == end["pid"]


def test_a_handler_that_gives_up_a_wait_goes_on_only_with_a_slot(one_slot):
    parent = one_slot.submit("give_up_waiting")
    [child] = until(lambda: one_slot.items("/tasks", parent_id=parent))
    one_slot.system.started(child["id"])
    assert one_slot.get(f"/tasks/{parent}", wait=0.8)["status"] == "running"
    one_slot.system.open_gate("give-up")
    assert one_slot.result(parent) is True


@pytest.mark.parametrize("name", ["blocks_the_loop", "blocks_the_loop_pool"])
def test_a_blocking_result_on_the_loop_fails_at_once_and_names_aresult(one_slot, name):
    task = one_slot.finished(one_slot.submit(name))
    assert (task["status"], task["attempt"]) == ("failed", 1)
    assert "aresult" in task["error"]["message"]


def test_a_blocking_submit_is_refused_only_on_the_loop_that_must_answer_it(one_slot):
    task = one_slot.finished(one_slot.submit("submits_blocking"))
    if one_slot.is_single:
        assert "asubmit" in task["error"]["message"]
    else:
        assert one_slot.result(task["result"]) == 1


def test_many_parents_finish_on_the_default_slots_and_in_a_process_that_is_recycled(system):
    server = system.server()
    worker = system.worker(server, app="nested:app")
    names = ["blocking", "awaited"] * 40
    ids = server.submit_all({"name": name, "args": [n]} for n, name in enumerate(names))
    assert [server.result(each) for each in ids] == list(range(80))
    assert most_at_once(system) <= 16
    assert worker.stop() == 0
    system.worker(server, "--concurrency", 1, "--max-tasks", 1, app="nested:app")
    assert server.result(server.submit("blocking", 7)) == 7
