"""A release's client and worker work with the present server."""

import pytest

from tests.compatibility.releases import PRESENT
from tests.compatibility.running import MixedSystem
from tests.support.waiting import until


@pytest.fixture(scope="module", params=["alone", "beside a present worker"])
def fleet(request, release, tmp_path_factory):
    """Only the release's worker serves the queue `old`. Both serve `default`."""
    with MixedSystem(tmp_path_factory.mktemp("fleet")) as system:
        system.env["SHOP_TICKS"] = "1"
        system.api = system.server()
        system.shop_worker(release, system.api, "--queues", "default,old")
        system.other = ("old", release)
        if request.param != "alone":
            system.shop_worker(PRESENT, system.api, "--queues", "default,new")
            system.other = ("new", PRESENT)
        yield system


def test_every_call_of_the_old_client_works(fleet, release):
    assert fleet.call(release, fleet.api, "orders:use_the_client") == "done"


def test_the_old_command_line_reads_a_task(fleet, release):
    task_id = fleet.api.submit("add", 1, 2)
    done = fleet.run("task", "events", task_id, server=fleet.api, python=release.python)
    assert done.returncode == 0, done.stderr
    assert "submitted" in done.stdout


@pytest.mark.parametrize("prefix", ["", "isolated_"])
def test_the_old_worker_retries_without_repeating_a_step(fleet, release, prefix):
    task = fleet.api.finished(fleet.api.submit(f"{prefix}flaky", queue="old"))
    assert (task["result"], task["tokens_used"]) == (2, 7)
    assert task["progress"]["message"] == "paid"
    (paid,) = fleet.notes(task["id"], "paid")
    assert release.holds(paid["origin"])


def test_a_cancel_stops_the_old_workers_run(fleet):
    task_id = fleet.api.submit("hold", queue="old")
    fleet.started(task_id)
    fleet.api.call("POST", f"/tasks/{task_id}/cancel")
    until(lambda: fleet.notes(task_id, "stopped"))
    assert fleet.api.task(task_id)["status"] == "cancelled"


def test_the_old_worker_reports_a_timeout(fleet):
    task_id = fleet.api.submit("sleep", queue="old", timeout=0.05, max_attempts=1)
    assert fleet.api.finished(task_id)["reason"] == "timeout"


def test_results_pass_between_the_workers_through_dependencies(fleet):
    server, (queue, install) = fleet.api, fleet.other
    assert install.holds(server.result(server.submit("origin", queue=queue)))
    first = server.submit("add", 1, 2, queue=queue)
    second = server.submit("total", depends_on=[first], queue="old")
    assert server.result(server.submit("total", depends_on=[first, second], queue=queue)) == 6


def test_the_old_workers_schedule_ticks(fleet):
    task_id = until(lambda: fleet.api.get("/schedules/tick")["last_task_id"])
    assert fleet.api.result(task_id) == 42
