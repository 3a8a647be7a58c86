"""Single-process mode, where there is no supervisor and no process to replace."""

from tests.support.waiting import until

SETTINGS = {
    "communication": {"message_bus": {"backend": "internal"}},
    "queue": {"ack_wait_seconds": 600},
    "worker": {"concurrency": 2, "grace_seconds": 1},
}


def test_a_thread_that_will_not_stop_is_left_behind_and_never_overlapped(system):
    server = system.server("--app", "jobs:app", settings=SETTINGS)
    timed = server.submit("wait_thread", "gate", False, timeout=0.2)
    cancelled = server.submit("slow_steps", 1, "never")
    system.started(cancelled)
    server.call("POST", f"/tasks/{cancelled}/cancel")
    task = server.finished(timed)
    assert (task["reason"], task["attempt"]) == ("timeout", 1)
    assert 'isolation="process"' in task["error"]["message"]

    server.call("POST", f"/dead-letters/{timed}/replay")
    for each in [server.submit("wait_async", "soon") for _ in range(2)]:
        system.started(each)
    system.open_gate("soon")
    assert server.result(server.submit("add", 1, 2)) == 3
    system.open_gate()
    server.result(timed)
    assert [note["what"] for note in system.notes(timed)] == ["start", "end"] * 2
    assert server.stop() == 0


def test_a_restart_does_not_wait_for_its_own_former_leases(system):
    server = system.server("--app", "jobs:app", settings=SETTINGS)
    again, once = server.submit("wait_async"), server.submit("wait_async", max_attempts=1)
    until(lambda: len(system.notes(what="start")) == 2)
    server.kill()
    system.open_gate()
    server.start()
    assert server.result(again) == 2
    assert server.finished(once)["reason"] == "worker_lost"
