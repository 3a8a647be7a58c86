"""Submit over HTTP, run on worker processes, retry to the dead subject."""

import json
import os
import signal
import time

import pytest

from tests.support.nats_probe import NatsProbe
from tests.support.waiting import until

NAKS = "$JS.EVENT.ADVISORY.CONSUMER.MSG_NAKED.>"


@pytest.fixture(scope="module")
def server(shared_system):
    server = shared_system.server()
    shared_system.worker(server, "--concurrency", 50, "--log-format", "json")
    return server


def test_def_and_async_handlers_run_in_the_worker(server):
    task = server.finished(server.submit("add", 1, kwargs={"b": 2}))
    assert (task["status"], task["result"], task["attempt"]) == ("completed", 3, 1)
    assert server.history(task["id"]) == ["submitted", "started", "completed"]
    (worker,) = server.items("/workers")
    assert task["worker_id"] == worker["id"]
    assert server.result(server.submit("nap")) == worker["pid"] != server.pid


def test_the_stream_is_a_work_queue_whose_messages_hold_no_user_data(server):
    with NatsProbe(server, "synthorg.tasks.ready.>") as probe:
        task_id = server.submit("echo", "private", queue="Mail", tier="frontier")
        assert server.result(task_id) == "private"
        subject, data = until(lambda: probe.seen)[0]
        assert probe.stream()["config"]["retention"] == "workqueue"
    # Whatever the task's queue, its message goes where the workers already pull.
    assert subject == f"synthorg.tasks.ready.default.standard.{task_id}"
    assert json.loads(data).keys() == {"task_id", "generation"}


def test_a_handler_that_fails_twice_succeeds_on_attempt_three_after_naks(server, shared_system):
    with NatsProbe(server, NAKS) as probe:
        task = server.finished(server.submit("flaky", 2, backoff=0.2))
        until(lambda: len(probe.seen) == 2)
    assert (task["result"], task["attempt"], task["error"]) == (3, 3, None)
    first, second, third = (note["at"] for note in shared_system.notes(task["id"], "start"))
    assert second - first >= 0.2
    assert third - second >= 0.4


def test_a_task_that_always_fails_ends_on_the_dead_subject_and_can_be_replayed(
    server, shared_system
):
    with NatsProbe(server, "synthorg.tasks.dead.>") as probe:
        task = server.finished(server.submit("needs_gate", "mended", max_attempts=4))
        dead = f"synthorg.tasks.dead.{task['id']}"
        notice = json.loads(until(lambda: probe.heard(dead))[0])
        assert (notice["task_id"], notice["reason"]) == (task["id"], "max_attempts")
        assert (task["status"], task["error"]["type"]) == ("failed", "FileNotFoundError")
        assert "in needs_gate" in task["error"]["traceback"]
        assert len(shared_system.notes(task["id"], "start")) == task["attempt"] == 4

        # Both well inside the time in which the broker drops a repeated message id.
        server.call("POST", f"/dead-letters/{notice['dead_letter_id']}/replay")
        until(lambda: len(probe.heard(dead)) == 2)
    (shared_system.folder / "mended").write_text("fine")
    server.call("POST", f"/dead-letters/{task['id']}/replay")
    assert server.result(task["id"]) == "fine"
    assert server.items("/dead-letters", task_id=task["id"]) == []


def test_a_permanent_error_and_unfit_arguments_fail_once(server):
    task = server.finished(server.submit("give_up"))
    assert (task["attempt"], task["reason"]) == (1, "permanent_error")
    task = server.finished(server.submit("add", 1, "two"))
    assert (task["attempt"], task["reason"]) == (1, "invalid_arguments")
    assert "b" in task["error"]["message"]


def test_a_retry_and_a_delay_choose_the_time(server):
    began = time.time()
    retried, delayed = server.submit("retry_after", 0.7), server.submit("nap", delay=0.7)
    assert server.task(delayed)["waiting_on"].startswith("time:")
    assert server.result(retried) >= began + 0.7
    assert server.system.started(delayed)["at"] >= began + 0.7


def test_progress_usage_and_the_handlers_own_logs_name_the_task(server, shared_system):
    task_id = server.submit("report", "reported")
    task = until(lambda: (task := server.task(task_id))["tokens_used"] and task)
    assert (task["progress"], task["tokens_used"]) == (
        {"fraction": 0.25, "message": "a quarter"},
        7,
    )
    shared_system.open_gate("reported")
    server.result(task_id)
    lines = [json.loads(line) for line in shared_system.commands[1].log.splitlines()]
    (line,) = [line for line in lines if line["event"] == "hello from the handler"]
    assert (line["task_id"], line["attempt"]) == (task_id, 1)


def test_a_handlers_forked_children_do_not_stop_its_process(server):
    pid = server.result(server.submit("use_a_process_pool"))
    assert server.result(server.submit("nap", 0.3)) == pid


def test_tasks_in_backoff_do_not_hold_up_a_fresh_one_and_the_stream_drains(server):
    before = server.counts().get("retrying", 0)
    ids = server.submit_all({"name": "retry_after", "args": [55]} for _ in range(2000))
    until(lambda: server.counts().get("retrying") == before + 2000)
    assert server.result(server.submit("add", 2, 2)) == 4
    assert server.counts()["retrying"] == before + 2000
    assert server.task(ids[-1])["waiting_on"].startswith("backoff:")


def test_workers_share_tasks_a_third_joins_and_the_stream_ends_empty(system):
    server = system.server()
    workers = [system.worker(server, "--concurrency", 2, wait=False) for _ in range(2)]
    until(lambda: len(server.items("/workers")) == 2)
    first = [server.submit("wait_async") for _ in range(6)]
    rest = server.submit_all({"name": "nap", "args": [0.02]} for _ in range(100))
    until(lambda: server.counts() == {"running": 4, "queued": 102})
    workers.append(system.worker(server, "--concurrency", 2))
    until(lambda: server.counts() == {"running": 6, "queued": 100})
    system.open_gate()

    assert server.drained() == {"completed": 106}
    assert len({server.task(each)["worker_id"] for each in first}) == 3
    assert sorted(note["id"] for note in system.notes(what="start")) == sorted(first + rest)
    with NatsProbe(server) as probe:
        until(lambda: probe.stream()["state"]["messages"] == 0)
    assert [worker.stop() for worker in workers] == [0, 0, 0]
    assert server.items("/workers") == []
    assert len(system.notes(what="startup")) == len(system.notes(what="shutdown")) == 3
    assert server.stop() == 0


def test_an_unknown_name_waits_for_a_worker_that_has_it_and_workers_wait_for_the_server(system):
    (system.folder / "late.py").write_text(
        "from synthorg import App\napp = App()\n"
        "@app.task(queue='late', max_attempts=7)\ndef greet(name): return f'hello {name}'\n"
    )
    server = system.server(start=False)
    early = system.worker(server, wait=False)
    until(lambda: "waiting for the server" in early.log)
    server.start()
    assert server.result(server.submit("add", 1, 1)) == 2

    task = server.task(server.submit("greet", "Ana"))
    assert task["status"] == "waiting"
    assert "'greet'" in task["waiting_on"]
    system.worker(server, app="late:app")
    task = server.finished(task["id"])
    assert (task["result"], task["queue"], task["max_attempts"]) == ("hello Ana", "late", 7)

    # Two apps on one queue: each gives back the other's messages, at no cost to the task.
    ids = server.submit_all(
        {"name": name, "args": ["x"], "queue": "both"} for name in ["greet", "echo"] * 20
    )
    assert {server.finished(each)["attempt"] for each in ids} == {1}


def test_a_long_task_runs_once_and_a_killed_worker_loses_nothing(system):
    server = system.server(lease=1.5)
    system.worker(server)
    with NatsProbe(server, "synthorg.tasks.dead.>", "synthorg.workers.heartbeat.*") as probe:
        long = server.finished(server.submit("nap", 7.5))
        assert (long["status"], len(system.notes(long["id"], "start"))) == ("completed", 1)
        assert any(long["id"].encode() in beat for beat in probe.heard("synthorg.workers"))

        spare, last = server.submit("wait_async"), server.submit("wait_async", max_attempts=1)
        system.started(spare)
        os.kill(system.started(last)["pid"], signal.SIGKILL)
        system.open_gate()
        assert server.result(spare) == 2
        task = server.finished(last)
        assert (task["status"], task["reason"]) == ("failed", "worker_lost")
        assert "SIGKILL" in task["error"]["message"]
        until(lambda: probe.heard(f"synthorg.tasks.dead.{last}"))
