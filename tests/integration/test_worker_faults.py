"""Workers that are killed, frozen or stopped, and handlers that misbehave."""

import os
import signal

import pytest

from tests.support.broker import free_port
from tests.support.system import alive
from tests.support.waiting import until

pytestmark = pytest.mark.slow

#: So long that no test here could be waiting for a lease to run out.
LONG_LEASE = {"queue": {"ack_wait_seconds": 600, "heartbeat_interval_seconds": 0.2}}


@pytest.fixture(scope="module")
def shared_server(shared_system):
    return shared_system.server(settings=LONG_LEASE)


@pytest.fixture
def server(shared_server, system):
    """One server for the module. Each test has its own workers, notes and gates."""
    yield shared_server
    for task in shared_server.items("/tasks"):
        shared_server.http.post(f"/tasks/{task['id']}/cancel")
    for worker in system.commands:
        worker.kill()
    for worker in shared_server.items("/workers"):
        shared_server.call("POST", f"/workers/{worker['id']}/departure")


def runs_never_overlap(system, task_id):
    return [note["what"] for note in system.notes(task_id)] == ["start", "end"] * 2


def test_a_killed_process_is_reported_at_once_and_replaced(server, system):
    worker = system.worker(server)
    task_id = server.submit("wait_thread")
    killed = system.started(task_id)["pid"]
    os.kill(killed, signal.SIGKILL)
    system.open_gate()
    assert server.result(task_id) == 2
    assert server.history(task_id)[:3] == ["submitted", "started", "retrying"]
    (replacement,) = worker.pids(server)
    assert replacement != killed


def test_a_handler_that_kills_its_process_costs_a_neighbour_one_attempt(server, system):
    system.worker(server)
    neighbours = [server.submit("wait_async", max_attempts=2) for _ in range(2)]
    for each in neighbours:
        system.started(each)
    culprit = server.finished(server.submit("crash", "segfault"))
    assert (culprit["status"], culprit["attempt"], culprit["reason"]) == (
        "failed",
        3,
        "worker_lost",
    )
    assert "SIGSEGV" in culprit["error"]["message"]
    system.open_gate()
    assert [server.result(each) for each in neighbours] == [2, 2]
    retries = [note["pid"] for note in system.notes(what="start") if note["attempt"] > 1]
    assert len(set(retries)) == len(retries) == 4

    # An exit code of 0 is a crash too, and is not handed back for ever.
    exited = server.finished(server.submit("crash", "exit", max_attempts=2))
    assert (exited["attempt"], exited["reason"]) == (2, "worker_lost")


def test_timeouts_and_cancels_stop_each_kind_of_run(server, system):
    worker = system.worker(server, "--concurrency", 3)
    (pid,) = worker.pids(server)
    kinds = ("wait_async", "wait_thread", "wait_isolated")
    timed = [server.submit(kind, timeout=0.5, max_attempts=2, backoff=0) for kind in kinds]
    for task in map(server.finished, timed):
        assert (task["attempt"], task["reason"]) == (2, "timeout")
        assert task["error"]["type"] == "TimeoutError"
    assert runs_never_overlap(system, timed[0])
    assert runs_never_overlap(system, timed[1])

    cancelled = [server.submit(kind) for kind in kinds]
    for each in cancelled:
        system.started(each)
    until(lambda: server.task(cancelled[2])["progress"])
    for each in cancelled:
        assert server.call("POST", f"/tasks/{each}/cancel")["status"] == "cancelled"
    until(lambda: server.items("/workers")[0]["running"] == 0)
    assert [system.notes(each, "end")[0]["cancelled"] for each in cancelled[:2]] == [True, True]
    for note in system.notes(timed[2]) + system.notes(cancelled[2]):
        until(lambda note=note: not alive(note["pid"]) and not alive(note["child"]))

    again = [server.submit(kind) for kind in kinds]
    until(lambda: all(system.notes(each) for each in again))
    system.open_gate()
    assert [server.result(each) for each in again] == [1, 1, 1]
    assert worker.pids(server) == [pid]


def test_a_thread_that_will_not_stop_has_its_process_replaced(server, system):
    system.worker(server, "--grace", 1)
    neighbour = server.submit("wait_async", max_attempts=2)
    system.started(neighbour)
    stuck = server.submit("wait_thread", "gate", False, timeout=0.3, max_attempts=2, backoff=0)
    first = system.started(stuck)
    system.started(stuck, attempt=2)
    assert not alive(first["pid"])
    assert server.finished(stuck)["reason"] == "timeout"
    system.open_gate()
    server.result(neighbour)
    assert "handed_back" in server.history(neighbour)


def test_a_stuck_thread_does_not_cost_a_neighbour_its_only_attempt(server, system):
    worker = system.worker(server, "--grace", 1)
    once = [
        server.submit("wait_async", max_attempts=1),
        server.submit("wait_thread", max_attempts=1),
    ]
    (pid,) = {system.started(each)["pid"] for each in once}
    stuck = server.submit("wait_thread", "never", False, timeout=0.3, max_attempts=1)
    until(lambda: set(worker.pids(server)) - {pid})
    assert server.result(server.submit("add", 1, 2)) == 3
    system.open_gate()
    assert [server.history(each) for each in once if server.finished(each)] == [
        ["submitted", "started", "completed"]
    ] * 2
    assert server.finished(stuck)["reason"] == "timeout"
    assert not alive(pid)


def test_the_supervisor_enforces_a_timeout_in_a_blocked_process(server, system):
    system.worker(server, env={"SYNTHORG_WORKER__UNRESPONSIVE_SECONDS": "5"})
    task = server.finished(server.submit("hold_gil", 600, timeout=0.3, max_attempts=1))
    assert task["reason"] == "timeout"
    task = server.finished(server.submit("block_loop", 600, max_attempts=1))
    assert "unresponsive for 5 s" in task["error"]["message"]


def test_sigterm_finishes_what_it_can_and_hands_back_the_rest(server, system):
    worker = system.worker(server, "--grace", 3, "--concurrency", 5)
    quick = server.submit("wait_thread", "soon")
    slow = [server.submit("wait_async"), server.submit("wait_thread", "gate", False)]
    once = server.submit("wait_async", max_attempts=1)
    for each in (quick, *slow, once):
        system.started(each)
    worker.signal(signal.SIGTERM)
    until(lambda: not server.items("/workers")[0]["accepting"])
    late = server.submit("nap")
    system.open_gate("soon")

    assert worker.process.wait(60) == 0
    assert server.result(quick) == 1
    assert [server.task(each)["status"] for each in (*slow, late)] == ["queued"] * 3
    assert [server.history(each)[-1] for each in slow] == ["handed_back"] * 2
    assert system.notes(late) == []
    assert server.task(once)["reason"] == "worker_stopped"
    assert len(system.notes(what="shutdown")) == 1


def test_a_second_signal_stops_now_and_the_attempt_is_forgiven(server, system):
    worker = system.worker(server, "--grace", 600)
    task_id = server.submit("wait_thread", "gate", False, max_attempts=2)
    pid = system.started(task_id)["pid"]
    worker.signal(signal.SIGINT)
    until(lambda: "signal again" in worker.log)
    assert worker.stop() == 0
    assert not alive(pid)
    assert server.history(task_id) == ["submitted", "started", "handed_back"]


def test_leaky_processes_are_recycled_without_loss(server, system):
    worker = system.worker(server, "--max-tasks", 4, "--max-memory", "300MB")
    ids = server.submit_all({"name": "leak", "args": [0]} for _ in range(9))
    pids = [server.result(each) for each in ids]
    assert sorted(pids.count(pid) for pid in set(pids)) == [1, 4, 4]

    neighbour = server.submit("wait_async")
    system.started(neighbour)
    bloated = server.result(server.submit("leak", 400))
    until(lambda: "over --max-memory" in worker.log)
    assert server.result(server.submit("leak", 0)) != bloated
    assert server.task(neighbour)["status"] == "running"
    system.open_gate()
    assert server.result(neighbour) == 1


def test_a_retiring_process_shares_its_slots_with_its_successor(server, system):
    system.worker(server, "--max-tasks", 2, "--concurrency", 2)
    server.result(server.submit("add", 1, 2))
    assert server.result(server.submit("wait_for_child")) == 3

    system.started(server.submit("wait_async"))
    naps = server.submit_all([{"name": "nap", "args": [0.2]}] * 2)
    assert len({server.result(each) for each in naps}) == 1
    assert [note["what"] for note in system.notes() if note["id"] in naps] == ["start", "end"] * 2


def test_a_start_up_hook_that_takes_a_port_fails_no_neighbour_of_a_crash(server, system):
    system.worker(server, env={"EXCLUSIVE_PORT": str(free_port())})
    neighbour = server.submit("wait_async", max_attempts=2)
    system.started(neighbour)
    culprit = server.submit("crash", "exit", max_attempts=2)
    until(lambda: len(system.notes(culprit)) + len(system.notes(neighbour)) > 2, 60)
    system.open_gate()
    server.result(neighbour)
    assert (server.finished(culprit)["reason"], len(system.notes(culprit))) == ("worker_lost", 2)

    error = server.finished(server.submit("folder_isolated", max_attempts=1))["error"]
    assert "start-up hooks again" in error["message"]
    assert "in use" in error["message"]


def test_a_start_up_hook_that_blocks_does_not_hang_an_isolated_run(server, system):
    system.worker(server, env={"EXCLUSIVE_LOCK": "1", "SYNTHORG_WORKER__UNRESPONSIVE_SECONDS": "2"})
    task = server.finished(server.submit("folder_isolated", max_attempts=1))
    assert "not ready after 2 s" in task["error"]["message"]


def test_a_retry_never_overlaps_the_thread_of_a_step(server, system):
    system.worker(server)
    timed = server.submit("slow_steps", timeout=0.5, max_attempts=2, backoff=0)
    failed = server.submit("fail_beside_a_step", max_attempts=2, backoff=0)
    many = server.submit("slow_steps", 40)
    until(lambda: len(system.notes(many, "start")) == 40)
    until(lambda: system.notes(timed, "left") and system.notes(failed, "left"))
    server.result(server.submit("add", 1, 2))
    system.open_gate()
    # The second attempts find the results that the first ones paid for.
    assert (server.result(timed), server.result(failed)) == ([1], 1)
    for each in (timed, failed):
        assert (server.task(each)["attempt"], len(system.notes(each, "start"))) == (2, 1)


def test_what_a_handler_does_to_its_process_stays_with_its_task(server, system):
    worker = system.worker(server)
    pids = worker.pids(server)
    exited = server.finished(server.submit("exit_in_subtask", max_attempts=1))
    assert "SystemExit(2)" in exited["error"]["message"]
    assert server.result(server.submit("run_own_loop", 7)) == 7
    handed_on = server.submit("hand_on_coroutine", timeout=0.1, max_attempts=1)
    assert server.finished(handed_on)["reason"] == "timeout"

    server.result(server.submit("change_folder"))
    detached = server.submit("detach_child")
    assert server.result(server.submit("folder_isolated")) == str(system.folder.resolve())
    child = system.started(detached)["child"]
    server.call("POST", f"/tasks/{detached}/cancel")
    until(lambda: not alive(child))
    assert worker.pids(server) == pids


def test_odd_results_and_exceptions_end_in_a_clear_error(server, system):
    worker = system.worker(server)
    pids = worker.pids(server)
    unstorable = ("object", "nan", "surrogate", "cycle", "huge", "deep")
    raised = {
        "bad_str": ("Unprintable", "(the exception's __str__ raised RuntimeError)"),
        "bad_text": ("ValueError", "nul \x00 half \\udc80 escape \x1b[2J"),
        "exit": ("SystemExit", "3"),
        "interrupt": ("KeyboardInterrupt", ""),
        "cancelled": ("CancelledError", ""),
    }
    for name in ("odd_thread", "odd_async"):
        kinds = [*unstorable, *raised, "long_text", "stop_iteration"]
        batch = [{"name": name, "args": [kind], "max_attempts": 2} for kind in kinds]
        *ids, sound = server.submit_all([*batch, {"name": "add", "args": [1, 2]}])
        tasks = dict(zip(kinds, map(server.finished, ids), strict=True))
        assert server.result(sound) == 3
        assert {task["status"] for task in tasks.values()} == {"failed"}
        for kind in unstorable:
            assert (tasks[kind]["reason"], tasks[kind]["attempt"]) == ("invalid_result", 1)
        for kind, expected in raised.items():
            assert (tasks[kind]["error"]["type"], tasks[kind]["error"]["message"]) == expected
        assert "characters left out" in tasks["long_text"]["error"]["message"]
    assert worker.pids(server) == pids
    assert "\x1b" not in worker.log
