"""Isolated handlers on their process's main thread, and the pool of processes."""

import os
import signal

import pytest

from tests.support.system import alive
from tests.support.waiting import until

SINGLE = {"communication": {"message_bus": {"backend": "internal"}}}


@pytest.fixture(scope="module")
def server(shared_system):
    server = shared_system.server()
    shared_system.worker(server, "--concurrency", 2, app="nested:app")
    return server


def pool_pid(server):
    return server.result(server.submit("where_pool", max_attempts=1))["pid"]


def hooks_of(system, pid):
    return [each["what"] for each in system.notes() if each["pid"] == pid and each["id"] is None]


def test_one_process_runs_task_after_task_on_its_main_thread_with_its_hooks_once(server):
    results = [server.result(server.submit(name)) for name in ["where_pool", "awhere_pool"] * 3]
    pid = results[0]["pid"]
    assert results == [{"pid": pid, "layers": ["plain", "async"]}] * 6
    assert hooks_of(server.system, pid) == ["startup"]
    assert pid != server.result(server.submit("hold", "."))


def test_a_process_of_its_own_is_new_each_time_and_gone_before_the_result(server):
    pids = [
        server.result(server.submit(name))["pid"] for name in ("where_process", "awhere_process")
    ]
    assert [hooks_of(server.system, pid) for pid in pids] == [["startup", "shutdown"]] * 2
    assert not any(map(alive, pids))


def test_an_exception_reaches_middleware_and_keeps_the_process(server):
    task = server.finished(server.submit("fail_pool", max_attempts=1))
    [caught] = server.system.notes(task["id"], "caught")
    assert (task["error"]["type"], caught["error"]) == ("KeyError", "KeyError('it')")
    assert pool_pid(server) == caught["pid"]


@pytest.mark.parametrize("end", ["timeout", "cancelled", "worker_lost"])
def test_a_process_is_killed_and_replaced(server, end):
    name, argument = ("fail_pool", True) if end == "worker_lost" else ("hold_pool", "never")
    timeout = 0.2 if end == "timeout" else None
    task_id = server.submit(name, argument, timeout=timeout, max_attempts=1)
    pid = server.system.started(task_id)["pid"]
    if end == "cancelled":
        server.call("POST", f"/tasks/{task_id}/cancel")
    task = server.finished(task_id)
    assert end in (task["reason"], task["status"])
    until(lambda: not alive(pid))
    assert pool_pid(server) != pid


def test_a_process_that_dies_while_idle_costs_no_attempt(server):
    os.kill(pid := pool_pid(server), signal.SIGKILL)
    assert pool_pid(server) != pid


def test_the_pool_has_no_more_processes_than_slots(server):
    ids = server.submit_all([{"name": "hold_pool", "args": ["many"]}] * 30)
    until(lambda: sum(bool(server.system.notes(each, "start")) for each in ids) == 2)
    server.system.open_gate("many")
    assert len({server.result(each) for each in ids}) == 2

    since = len(server.system.notes())
    assert server.result(server.submit("nest_pool", 2, "nest_pool")) == 2
    pids = {each["pid"] for each in server.system.notes()[since:] if each["what"] == "work"}
    assert len(pids) == 3
    until(lambda: sum(map(alive, pids)) == 2)


def test_the_pool_runs_its_shutdown_hooks_at_a_stop_and_dies_with_a_killed_worker(system):
    server = system.server("--app", "nested:app", settings=SINGLE)
    pid = pool_pid(server)
    assert server.stop() == 0
    assert (hooks_of(system, pid), alive(pid)) == (["startup", "shutdown"], False)
    pid = pool_pid(server.start())
    server.kill()
    until(lambda: not alive(pid))


def test_a_stopping_worker_closes_its_pool(server, shared_system):
    pid = pool_pid(server)
    assert shared_system.commands[1].stop() == 0
    assert (hooks_of(shared_system, pid), alive(pid)) == (["startup", "shutdown"], False)
    shared_system.commands[1].start()
