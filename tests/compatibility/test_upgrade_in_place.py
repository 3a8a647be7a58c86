"""A release's worker goes on when its installed files are replaced by the present code.

Its processes start their children by module name, so old and new code meet on the pipes.
"""

import os
import signal
import sysconfig
from pathlib import Path

import pytest

from tests.compatibility.releases import PRESENT, ROOT
from tests.compatibility.running import MixedSystem, reaches
from tests.support.system import alive
from tests.support.waiting import until


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with MixedSystem(tmp_path_factory.mktemp("in-place")) as system:
        yield system.server()


@pytest.fixture
def start_and_upgrade(server, release, tmp_path):
    """Start the release's worker through a link, and then point the link at the present code."""
    link, present, started = tmp_path / "site-packages", tmp_path / "present", []
    present.mkdir()
    for package in ("synthorg", "api/synthorg_api", "workers/synthorg_workers"):
        (present / (ROOT / package).name).symlink_to(ROOT / package)
    for dependency in Path(sysconfig.get_path("purelib")).iterdir():
        (present / dependency.name).symlink_to(dependency)

    def start(*arguments):
        link.symlink_to(release.packages)
        path = f"{link}{os.pathsep}{server.system.env['PYTHONPATH']}"
        started.append(
            server.system.shop_worker(PRESENT, server, *arguments, env={"PYTHONPATH": path})
        )
        assert release.holds(run(server, "origin"))
        link.unlink()
        link.symlink_to(present)
        return started[0]

    yield start
    for worker in started:
        worker.kill()
        until(lambda worker=worker: not worker.family())


def run(server, name, *args, **fields):
    return server.result(server.submit(name, *args, **fields))


def kill_its_process(server, worker):
    (pid,) = worker.pids(server)
    os.kill(pid, signal.SIGKILL)
    until(lambda: set(worker.pids(server)) - {pid}, 60)


def test_an_old_worker_process_runs_present_isolated_processes(server, release, start_and_upgrade):
    worker = start_and_upgrade()
    assert PRESENT.holds(run(server, "isolated_origin"))
    assert run(server, "isolated_total", depends_on=[server.submit("add", 1, 2)]) == 3

    retried = server.finished(server.submit("isolated_flaky"))
    assert (retried["result"], retried["tokens_used"]) == (2, 7)
    assert len(server.system.notes(retried["id"], "paid")) == 1

    failed = server.finished(server.submit("isolated_needs", "nothing", True))
    assert (failed["reason"], failed["error"]["message"]) == ("permanent_error", "no nothing ☃")
    timed_out = server.finished(server.submit("isolated_hold", timeout=0.1, max_attempts=1))
    assert timed_out["reason"] == "timeout"

    assert release.holds(run(server, "origin"))
    assert worker.stop() == 0


def test_an_old_supervisor_recycles_into_present_processes(server, start_and_upgrade):
    worker = start_and_upgrade("--max-tasks", 2)
    run(server, "origin")
    held = []
    for _ in range(3):
        held.append(server.submit("hold", "."))
        assert PRESENT.holds(server.result(held[-1]))
    assert len({server.system.started(each)["pid"] for each in held}) == 2
    assert worker.stop() == 0


def test_an_old_supervisor_replaces_a_killed_process_by_a_present_one(server, start_and_upgrade):
    system, worker = server.system, start_and_upgrade()
    kill_its_process(server, worker)
    assert PRESENT.holds(run(server, "origin"))
    assert PRESENT.holds(run(server, "isolated_origin"))
    assert run(server, "flaky") == 2
    timed_out = server.finished(server.submit("sleep", timeout=0.05, max_attempts=1))
    assert timed_out["reason"] == "timeout"

    cancelled = server.submit("hold")
    system.started(cancelled)
    server.call("POST", f"/tasks/{cancelled}/cancel")
    until(lambda: system.notes(cancelled, "stopped"))

    # The supervisor knows of the run only through the present process's frames.
    lost = server.submit("hold", max_attempts=1)
    system.started(lost)
    kill_its_process(server, worker)
    assert server.finished(lost)["reason"] == "worker_lost"
    assert worker.stop() == 0


def test_an_old_supervisor_drains_a_present_process(server, start_and_upgrade):
    system, worker = server.system, start_and_upgrade("--grace", 3)
    kill_its_process(server, worker)
    finishing, endless = server.submit("hold", "drain"), server.submit("hold")
    pid = system.started(finishing)["pid"]
    system.started(endless)

    worker.signal(signal.SIGTERM)
    until(
        lambda: (
            not any(
                each["accepting"] for each in server.get("/workers")["items"] if each["pid"] == pid
            )
        )
    )
    system.open_gate("drain")
    assert worker.process.wait(60) == 0
    assert not alive(pid)
    assert PRESENT.holds(server.result(finishing))
    reaches(server, endless, "queued")
    assert "handed_back" in server.history(endless)
    server.call("POST", f"/tasks/{endless}/cancel")
