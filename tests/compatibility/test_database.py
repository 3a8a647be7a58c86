"""A database that a release filled opens whole, and its unfinished work runs."""

import json
from types import SimpleNamespace

import pytest

from tests.compatibility.comparing import stored_losses
from tests.compatibility.releases import PRESENT
from tests.compatibility.running import MixedSystem, reaches, restart
from tests.support.postgres import shared_postgres
from tests.support.waiting import until

STATUSES = {
    "completed": "done awkward typed retried summed metered-0 metered-1",
    "failed": "exhausted permanent replayed purged timed-out dependency-failed invalid",
    "retrying": "retrying",
    "running": "running",
    "waiting": "delayed dated dependent unhandled",
    "queued": "typed-queued key-first key-second metered-2",
}
# Two starts, and then none for many hours.
RULES = {"queue_limits": {"metered": {"per_minute": 0.001, "burst": 2}}}


def fill(system, server, release):
    server.call("POST", "/queues/paused/pause")
    worker = system.shop_worker(release, server)
    submitted = system.call(release, server, "orders:submit_everything")
    for status, ids in STATUSES.items():
        for task_id in ids.split():
            reaches(server, task_id, status)
    assert release.holds(system.started("running")["origin"])
    (child,) = server.items("/tasks", parent_id="running")

    server.call("POST", "/tasks/cancelled/cancel")
    server.call("PUT", "/tasks/dated/options", {"priority": "critical", "max_attempts": 9})
    server.call("POST", "/dead-letters/purge", {"ids": ["purged"]})
    system.open_gate("licence")
    server.call("POST", "/dead-letters/replayed/replay")
    # It leaves a gap in the events' ids.
    server.result(server.submit("add", 0, 0, id="deleted"))
    server.call("DELETE", "/tasks/deleted")

    task = {"name": "add", "args": [20, 22], "queue": "paused", "metadata": {"by": "api"}}
    server.call("PUT", "/schedules/ticked", {"task": task, "every": 0.1})
    until(lambda: server.get("/schedules/ticked")["last_task_id"])
    server.call("PUT", "/schedules/ticked", {"task": task, "every": 86400, "catch_up": "all"})
    for task_id in ("replayed", child["id"], *submitted["by_key"]):
        server.result(task_id)
    worker.kill()
    return submitted


def show(server):
    """All that the API shows of the store, but for what moves with the clock."""
    tasks = server.items("/tasks")
    details = {
        task["id"]: {
            "task": server.task(task["id"]),
            "events": server.items(f"/tasks/{task['id']}/events"),
            "steps": server.get(f"/tasks/{task['id']}/steps")["items"],
            "graph": server.get(f"/tasks/{task['id']}/graph"),
            "children": [each["id"] for each in server.items("/tasks", parent_id=task["id"])],
        }
        for task in tasks
    }
    ids = sorted(event["id"] for each in details.values() for event in each["events"])
    return {
        "tasks": tasks,
        "details": details,
        "stream": stream(server, 0, ids[-1]),
        "resumed_stream": stream(server, ids[len(ids) // 2], ids[-1]),
        "search": server.items("/search/tasks", q="stock"),
        "by_tenant": server.items("/tasks", tenant="acme"),
        "dead_letters": server.items("/dead-letters"),
        "causes": server.get("/dead-letters/count"),
        "replays": server.items("/dead-letters/replays"),
        "schedules": server.items("/schedules"),
        "handlers": server.get("/handlers")["items"],
        "stats": server.get("/stats"),
        "queues": [each | {"oldest_age": None} for each in server.get("/queues")["items"]],
        "limits": [
            each | {"room": int(each["room"])} for each in server.get("/stats/limits")["items"]
        ],
    }


def stream(server, after, last):
    events = []
    with server.http.stream("GET", "/events", params={"after": after}) as response:
        for line in response.iter_lines():
            if line.startswith("data:"):
                events.append(json.loads(line[5:]))
            # A comment means that the stream is idle, so nothing more is stored.
            if events and (events[-1]["id"] >= last or line.startswith(":")):
                break
    return events


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def upgraded(request, release, tmp_path_factory):
    settings = {"routing": RULES}
    if request.param == "postgres":
        settings["database_url"] = shared_postgres().new_database()
    with MixedSystem(tmp_path_factory.mktemp(request.param)) as system:
        server = system.server(python=release.python, settings=settings, lease=600)
        submitted = fill(system, server, release)
        # So that both show what is stored, and neither what it remembers of the worker.
        restart(server, release)
        before = show(server)
        restart(server, PRESENT)
        after = show(server)
        yield SimpleNamespace(
            system=system, server=server, submitted=submitted, before=before, after=after
        )


@pytest.fixture(scope="module")
def working(upgraded):
    """The same server with a present worker, and a lease that the killed worker's run outlasts."""
    server = upgraded.server
    server.env["SYNTHORG_QUEUE__ACK_WAIT_SECONDS"] = "3"
    restart(server, PRESENT)
    upgraded.system.shop_worker(PRESENT, server)
    return server


def test_all_that_the_release_showed_is_still_shown(upgraded):
    assert all(upgraded.before.values())
    assert all(upgraded.before["stats"]["tasks"].values())
    found = stored_losses(upgraded.before, upgraded.after)
    assert not found, "\n".join(found)


def test_a_repeated_submission_finds_its_first_task(upgraded, release):
    system, server = upgraded.system, upgraded.server
    for install in (release, PRESENT):
        assert system.call(install, server, "orders:submit_everything") == upgraded.submitted
    assert len(server.items("/tasks")) == len(upgraded.before["tasks"])
    other = server.http.post("/tasks", json={"name": "add", "idempotency_key": "order-7"})
    assert other.json()["code"] == "idempotency_conflict"


def test_a_run_that_was_cut_off_keeps_its_step_and_its_child(upgraded, working):
    upgraded.system.open_gate()
    assert [working.result("running")] == upgraded.before["details"]["running"]["children"]
    assert len(upgraded.system.notes("running", "paid")) == 1


def test_waiting_and_retrying_tasks_run_to_their_results(upgraded, working):
    for task_id in ("delayed", "dated", "retrying"):
        working.call("PUT", f"/tasks/{task_id}/options", {"delay": 0})
    assert working.result("dependent") == 7 + 3 + 11
    assert working.result("retrying") == 2
    assert len(upgraded.system.notes("retrying", "paid")) == 1


def test_new_events_follow_the_old_ones(upgraded, working):
    old = upgraded.before["details"]["permanent"]["events"]
    working.call("POST", "/dead-letters/permanent/replay")
    working.finished("permanent")
    events = working.items("/tasks/permanent/events")
    assert stored_losses(old, events[-len(old) :]) == []
    assert events[-len(old) - 1]["id"] > upgraded.before["stream"][-1]["id"]


def test_a_dead_letter_replays_and_revives_its_dependant(upgraded, working):
    upgraded.system.open_gate("stock")
    working.call("POST", "/dead-letters/exhausted/replay")
    assert working.result("exhausted") == "stock"
    reaches(working, "dependency-failed", "completed")
    assert working.result("dependency-failed") == "revived"


def test_a_paused_queue_resumes_under_its_concurrency_key(upgraded, working):
    system = upgraded.system
    assert working.task("key-first")["waiting_on"].startswith("paused")
    working.call("POST", "/queues/paused/resume")
    system.started("key-first")
    assert working.task("key-second")["waiting_on"].startswith("concurrency_key")
    system.open_gate("key")
    assert PRESENT.holds(working.result("key-second"))
    assert working.result(working.get("/schedules/ticked")["last_task_id"]) == 42
    assert system.call(PRESENT, working, "orders:read_receipts", "typed", "typed-queued") == [
        True,
        True,
    ]


def test_an_empty_bucket_stays_empty(working):
    assert working.task("metered-2")["waiting_on"].startswith("per_minute")


def test_a_present_worker_leaves_the_declared_schedules_as_they_were(upgraded, working):
    assert stored_losses(upgraded.before["schedules"], working.items("/schedules")) == []
