"""Dependencies, steps, children and schedules, on workers and in single-process mode."""

import os
import signal

import pytest

from tests.support.waiting import until

pytestmark = pytest.mark.slow

INTERNAL = {"communication": {"message_bus": {"backend": "internal"}}}


@pytest.fixture(scope="module", params=["workers", "internal"])
def server(request, shared_system):
    if request.param == "internal":
        return shared_system.server("--app", "jobs:app", settings=INTERNAL)
    server = shared_system.server()
    shared_system.worker(server)
    return server


def test_the_lifecycle_is_the_same_on_both_back_ends(server):
    assert server.result(server.submit("add", 1, 2, delay=0.1)) == 3
    assert server.result(server.submit("flaky", 2)) == 3
    dead = server.finished(server.submit("flaky", 9))
    assert (dead["attempt"], dead["reason"]) == (3, "max_attempts")
    server.call("POST", f"/dead-letters/{dead['id']}/replay")
    assert server.finished(dead["id"])["version"] > dead["version"]
    for kind in ("wait_thread", "wait_isolated"):
        timed = server.finished(server.submit(kind, "never", timeout=0.2, max_attempts=1))
        assert timed["reason"] == "timeout"
    cancelled = server.submit("wait_async", "never")
    server.system.started(cancelled)
    server.call("POST", f"/tasks/{cancelled}/cancel")
    until(lambda: server.system.notes(cancelled, "end"))


def test_a_failed_need_fails_its_dependants_and_its_replay_revives_them(server):
    gate = f"mended-{server.port}"
    need = server.submit("needs_gate", gate, max_attempts=1)
    last = server.submit("gather", depends_on=[server.submit("gather", depends_on=[need])])
    assert server.finished(last)["reason"] == "dependency_failed"
    (server.system.folder / gate).write_text("fine")
    server.call("POST", f"/dead-letters/{need}/replay")
    until(lambda: server.task(last)["status"] == "completed")
    assert server.result(last) == [["fine"]]


def test_steps_are_kept_by_a_replay_unless_asked_and_a_name_is_used_once(server):
    task_id = server.submit("async_steps", ["a", "b"], 9, max_attempts=2)
    for params, paid in ((None, 2), ({}, 2), ({"keep_steps": False}, 4)):
        if params is not None:
            server.call("POST", f"/dead-letters/{task_id}/replay", **params)
        assert server.finished(task_id)["status"] == "failed"
        assert len(server.system.notes(task_id, "step")) == paid
    twice = server.finished(server.submit("async_steps", ["a", "a"]))
    assert (twice["attempt"], "used twice" in twice["error"]["message"]) == (1, True)


def test_a_parent_that_failed_on_its_child_says_so_and_passes_when_replayed_with_it(server):
    gate = f"child-mended-{server.port}"
    parent = server.submit("awaits_child", gate, 1, max_attempts=2)
    message = server.finished(parent)["error"]["message"]
    assert f"dlq replay {parent} --children" in message
    assert message.count("--children") == 1
    (server.system.folder / gate).write_text("fine")
    assert "--children" in server.system.run("dlq", "replay", parent, server=server).stderr
    assert server.finished(parent)["status"] == "failed"
    replayed = server.system.run("dlq", "replay", parent, "--children", server=server)
    assert replayed.stdout == "Replayed 3 dead letters.\n"
    assert server.result(parent) == "fine"


def test_a_retried_parent_makes_its_children_once(server):
    parent = server.submit("parent", 2)
    children = server.result(parent)
    assert [task["id"] for task in server.items("/tasks", parent_id=parent)] == children[::-1]
    assert [server.result(child) for child in children] == [3, 3, 7]


def test_a_schedule_ticks_until_it_is_removed(server):
    made = server.call("PUT", "/schedules/often", {"task": {"name": "echo"}, "every": 0.1})
    assert len(made["next_times"]) == 5
    until(lambda: len(server.items("/tasks", name="echo", status="completed")) >= 3)
    server.call("DELETE", "/schedules/often")
    ticks = [task["metadata"]["scheduled_for"] for task in server.items("/tasks", name="echo")]
    assert len(set(ticks)) == len(ticks)
    assert server.items("/schedules") == []
    wrong = {"task": {"name": "echo"}, "cron": "0 3 * * *", "timezone": "Europe/Pariss"}
    assert "'Europe/Paris'" in server.http.put("/schedules/x", json=wrong).json()["detail"]


def test_a_fan_in_and_finished_steps_outlast_a_retry_and_a_kill(system):
    server = system.server()
    system.worker(server, "--queues", "default")
    system.worker(server, "--queues", "doomed")
    tasks = [{"name": "add", "args": [n, 0], "id": f"t{n}"} for n in range(100)]
    tasks[30] |= {"name": "flaky", "args": [1]}
    tasks[60] |= {"name": "three_steps", "args": [], "queue": "doomed"}
    final = {"name": "gather", "depends_on": [task["id"] for task in tasks]}
    final_id, *_ = server.submit_all([final, *tasks])
    os.kill(system.started("t60")["pid"], signal.SIGKILL)
    system.open_gate()

    expected = list(range(100))
    expected[30] = 2
    expected[60] = ["one from attempt 1", "two from attempt 1", "three from attempt 2"]
    assert server.result(final_id) == expected
    assert len(system.notes(final_id, "start")) == 1
    assert [note["name"] for note in system.notes("t60", "step")] == ["one", "two", "three"]
    assert server.history("t60").count("step") == 3


def test_a_declared_schedule_follows_the_code(system):
    source = "from synthorg import App\napp = App()\n@app.task\ndef tick(): pass\n"
    (system.folder / "timed.py").write_text(source + "app.schedule('beat', tick, every=0.2)")
    server = system.server()
    old = system.worker(server, app="timed:app", workers=2)
    until(lambda: server.counts().get("completed", 0) >= 3)
    (system.folder / "timed.py").write_text(source)
    system.worker(server, app="timed:app")
    until(lambda: server.get("/schedules/beat")["conflict"])
    assert "Conflict in beat" in system.run("schedule", "list", server=server).stdout
    old.stop()
    until(lambda: server.items("/schedules") == [])
    ticks = [task["metadata"]["scheduled_for"] for task in server.items("/tasks")]
    assert len(set(ticks)) == len(ticks)


@pytest.mark.parametrize(
    ("settings", "setting"),
    [(INTERNAL, "backend: nats"), ({"queue": {"enabled": False}}, "queue.enabled: true")],
)
def test_a_single_process_turns_workers_away_and_resumes_its_tasks(system, settings, setting):
    server = system.server(
        "--app", "jobs:app", lease=1, settings=settings | {"worker": {"grace_seconds": 0.1}}
    )
    assert any(each.name() == "nats-server" for each in server.family()) == ("queue" in settings)
    run = system.run("worker", "start", "--app", "jobs:app", "--workers", 1, server=server)
    assert (run.returncode, setting in run.stderr.splitlines()[-1]) == (2, True)

    task_id = server.submit("wait_async")
    assert system.started(task_id)["pid"] == server.pid
    assert server.stop() == 0
    server.start()
    system.started(task_id, attempt=2)
    server.kill()
    system.open_gate()
    assert server.start().result(task_id) == 3
    assert server.history(task_id)[2] == "handed_back"
