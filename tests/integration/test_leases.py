"""Leases hold while their process is busy, and fence it out once it has lost them."""

import os
import signal

import pytest

from tests.support.system import alive
from tests.support.waiting import until

LEASE = 1.5


def test_a_blocked_loop_or_a_held_gil_causes_no_second_run(system):
    server = system.server(lease=LEASE)
    for queue in ("loop", "gil"):
        system.worker(server, "--queues", queue, wait=False)
    neighbours = [server.submit("wait_async", queue=queue) for queue in ("loop", "gil")]
    for each in neighbours:
        system.started(each)
    hogs = [server.submit("block_loop", 6, queue="loop"), server.submit("hold_gil", 6, queue="gil")]
    for each in hogs:
        system.started(each)
    # An idle worker, to which the broker delivers the unextended messages again.
    system.worker(server)
    assert [server.finished(each)["attempt"] for each in hogs] == [1, 1]
    system.open_gate()
    assert [server.result(each) for each in neighbours] == [1, 1]
    assert len(system.notes(what="start")) == 4


def test_a_frozen_worker_is_fenced_out_and_stops_its_run(system):
    server = system.server(lease=LEASE)
    frozen = system.worker(server)
    finishing, endless = server.submit("wait_thread"), server.submit("wait_async", "never")
    pid = system.started(finishing)["pid"]
    system.started(endless)
    for each in (frozen.pid, pid):
        os.kill(each, signal.SIGSTOP)
    system.worker(server)
    system.started(endless, attempt=2)
    system.open_gate()
    assert server.result(finishing) == 2

    os.kill(pid, signal.SIGCONT)
    until(lambda: "outcome is dropped" in frozen.log)
    os.kill(frozen.pid, signal.SIGCONT)
    (ended,) = until(lambda: system.notes(endless, "end"))
    assert (ended["pid"], ended["cancelled"]) == (pid, True)
    assert server.result(finishing) == 2
    assert server.history(finishing).count("completed") == 1
    assert server.task(endless)["status"] == "running"
    until(lambda: frozen.pids(server) == [pid])


def test_a_killed_supervisor_leaves_no_orphan_and_its_tasks_finish(system):
    server = system.server(lease=LEASE)
    worker = system.worker(server)
    task_id = server.submit("wait_isolated")
    isolated = system.started(task_id)
    hog = system.started(server.submit("hold_gil", 600, max_attempts=1))
    worker.kill()
    until(lambda: not any(map(alive, (hog["pid"], isolated["pid"], isolated["child"]))))
    system.open_gate()
    system.worker(server)
    assert server.result(task_id) == 2
    assert server.finished(hog["id"])["reason"] == "lease_expired"


@pytest.mark.parametrize("outcome", ["completed", "failed"])
def test_a_repeated_claim_or_outcome_is_harmless_and_a_stale_one_gets_409(shared_server, outcome):
    server = shared_server
    task_id = server.submit("by_hand", 1, max_attempts=1)

    def patch(status, lease="a", **more):
        body = {"status": status, "worker_id": "w", "lease": lease, **more}
        return server.http.patch(f"/tasks/{task_id}", json=body)

    claims = [patch("running").json() for _ in range(2)]
    assert [(each["attempt"], each["args"]) for each in claims] == [(1, [1])] * 2
    assert patch("running", "b").status_code == 409
    assert patch("completed", "b").json()["code"] == "stale_lease"
    said = {"result": 5} if outcome == "completed" else {"error": {"type": "E", "message": "m"}}
    answers = [patch(outcome, **said).json() for _ in range(2)]
    assert [(each["status"], each["message"]) for each in answers] == [(outcome, "ack")] * 2
    assert server.history(task_id) == ["submitted", "started", outcome]


@pytest.fixture(scope="module")
def shared_server(shared_system):
    return shared_system.server()
