"""The server, the broker and the disk go away, and come back."""

import base64
import os
import resource
import signal
import sqlite3
import time

import pytest

from synthorg import Client
from tests.support.nats_probe import NatsProbe
from tests.support.proxy import LossyProxy
from tests.support.system import alive
from tests.support.waiting import until

pytestmark = pytest.mark.slow

LEASE = 1.5


def several_leases_pass():
    # The outage's length is the fault itself, not a wait for something to happen.
    time.sleep(3 * LEASE)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_runs_outlast_the_servers_absence_and_nothing_runs_twice(system, fault):
    server = system.server(lease=LEASE)
    system.worker(server, "--concurrency", 2)
    during, after = server.submit("wait_thread", "during"), server.submit("wait_async", "after")
    system.started(during), system.started(after)
    backlog = server.submit_all({"name": "nap"} for _ in range(50))
    broker = server.broker_pid()
    server.signal(fault)
    if fault == signal.SIGKILL:
        server.process.wait()
        until(lambda: not alive(broker))
    system.open_gate("during")
    several_leases_pass()
    server.start() if fault == signal.SIGKILL else server.signal(signal.SIGCONT)

    assert server.result(during) == 1
    until(lambda: server.counts() == {"completed": 51, "running": 1})
    system.open_gate("after")
    assert server.result(after) == 1
    assert sorted(n["id"] for n in system.notes(what="start")) == sorted([during, after, *backlog])


def test_workers_resume_after_the_broker_is_away_restarted_or_wiped(system, nats_server):
    server = system.server(lease=LEASE, nats_url=nats_server.url)
    worker = system.worker(server, "--concurrency", 4)
    pids = worker.pids(server)
    during, after = server.submit("wait_thread", "during"), server.submit("wait_async", "after")
    system.started(during), system.started(after)

    nats_server.kill()
    until(lambda: not server.is_ready())
    ids = server.submit_all({"name": "nap", "args": [0.02]} for _ in range(300))
    system.open_gate("during")
    assert server.result(during) == 1
    several_leases_pass()
    for wipe in (False, True, False, True):
        done = server.counts()["completed"]
        if wipe:
            nats_server.wipe()
        nats_server.start()
        until(lambda done=done: server.counts()["completed"] > done or done > 300)
        nats_server.kill()
    for _ in range(3):
        nats_server.start().kill()
    nats_server.start()
    until(server.is_ready)
    with NatsProbe(server) as probe:
        assert probe.request("$JS.API.STREAM.DELETE.SYNTHORG_TASKS")["success"]
        ids.append(server.submit("nap"))
        system.open_gate("after")
        assert server.drained() == {"completed": 303}
        # Those may have been taken with no message. An idle worker needs one.
        ids.append(server.submit("nap"))
        server.result(ids[-1])
        until(lambda: probe.stream().get("state", {}).get("messages") == 0)
    assert sorted(n["id"] for n in system.notes(what="start")) == sorted([during, after, *ids])
    assert worker.pids(server) == pids


@pytest.fixture(scope="module")
def server(shared_system):
    return shared_system.server()


def test_lost_replies_are_harmless(server, system):
    def loses(method, path, _body):
        return method == "PATCH" or path.endswith(("/batch", "/steps"))

    with LossyProxy(server.port, loses) as proxy, Client(api_url=proxy.url) as client:
        worker = system.worker(server, url=proxy.url)
        handle = client.submit("async_steps", args=[["a", "b"], 1])
        assert server.result(handle.id) == ["a from attempt 1", "b from attempt 1"]
        worker.stop()
    assert [task["id"] for task in server.items("/tasks", name="async_steps")] == [handle.id]
    assert [each for each in server.history(handle.id) if each != "queued"] == [
        *("submitted", "started", "step", "step", "retrying", "started", "completed")
    ]
    assert len(proxy.lost) >= 7


def test_the_embedded_broker_is_restarted_and_rubbish_becomes_a_dead_letter(server, system):
    worker = system.worker(server)
    broker = server.broker_pid()
    os.kill(broker, signal.SIGKILL)
    assert server.result(server.submit("add", 1, 1)) == 2
    assert server.broker_pid() != broker

    rubbish = [b"", b"\xff\x00 not JSON", b'{"task_id": "a.*", "generation": 1}', b"x" * 1_000_000]
    with NatsProbe(server) as probe:
        for data in [*rubbish, b'{"task_id": "unknown", "generation": 1}']:
            probe.request("synthorg.tasks.ready.default.standard.what.ever", data)
        until(lambda: len(server.items("/dead-letters")) == 4)
        assert server.result(server.submit("add", 2, 2)) == 4
        until(lambda: probe.stream()["state"]["messages"] == 0)
    letters = sorted(server.items("/dead-letters"), key=lambda letter: len(letter["raw_base64"]))
    kept = [base64.b64decode(letter["raw_base64"]) for letter in letters]
    assert kept == [*rubbish[:3], b"x" * 256 * 1024]
    assert [letter["truncated"] for letter in letters] == [False, False, False, True]
    assert {letter["reason"] for letter in letters} == {"unreadable_message"}
    worker.stop()


@pytest.mark.parametrize("fault", ["full", "locked"])
def test_a_failing_database_gives_503_and_recovers_by_itself(server, system, fault):
    worker = system.worker(server)
    running = server.submit("wait_async")
    system.started(running)
    before = sum(server.counts().values())
    other = sqlite3.connect(server.data_dir / "synthorg.db", isolation_level=None)
    if fault == "full":
        # No file of the server's may grow, nor be written beyond its first byte.
        usual = resource.prlimit(server.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (1, usual[1]))
    else:
        other.execute("BEGIN IMMEDIATE")
    try:
        refused = server.http.post("/tasks/batch", json={"tasks": [{"name": "nap"}] * 20})
        assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
        assert refused.json()["code"] == "store_unavailable"
        system.open_gate()
        until(lambda: "results are kept" in worker.log)
        assert server.task(running)["status"] == "running"
    finally:
        other.close()
        if fault == "full":
            resource.prlimit(server.pid, resource.RLIMIT_FSIZE, usual)
    assert server.result(running) == 1
    assert sum(server.counts().values()) == before
    assert server.is_ready()
    worker.stop()
