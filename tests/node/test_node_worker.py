"""examples/node_worker against a real server. It needs `node` and `npm`."""

import asyncio
import base64
import os
import shutil
import subprocess
from pathlib import Path

import nats
import pytest

from tests.support.system import System
from tests.support.waiting import until

EXAMPLE = Path(__file__).parents[2] / "examples" / "node_worker"
LEASE = 1.5
TOKENS = [{"token": "for-admins", "role": "admin"}, {"token": "for-workers", "role": "worker"}]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("node") / "example"
    shutil.copytree(EXAMPLE, folder, ignore=shutil.ignore_patterns("node_modules"))
    flags = ["--prefer-offline", "--no-audit", "--no-fund", "--ignore-scripts"]
    subprocess.run(["npm", "install", *flags], cwd=folder, check=True, timeout=180)
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with System(tmp_path_factory.mktemp("system")) as system:
        settings = {
            "auth": {"tokens": TOKENS},
            "communication": {"message_bus": {"nats": {"stream_name_prefix": "Other"}}},
        }
        yield system.server(lease=LEASE, settings=settings, token="for-admins")


@pytest.fixture(scope="module")
def start(installed, server):
    started = []

    def start(token="for-workers", **more):
        env = os.environ | {"SYNTHORG_API_URL": server.url, "SYNTHORG_TOKEN": token}
        started.append(subprocess.Popen(["node", "worker.js"], cwd=installed, env=env, **more))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture(scope="module", autouse=True)
def _a_worker(start):
    start()


def running(server, task_id):
    until(lambda: server.task(task_id)["status"] == "running")
    return task_id


def test_it_completes_tasks(server):
    texts = [" ".join("é" * count) for count in range(30)]
    ids = server.submit_all({"name": "count_words", "args": [text]} for text in texts)
    assert [server.result(each) for each in ids] == list(range(30))


def test_it_fails_tasks(server):
    retried, spent = server.submit("flaky", 1), server.submit("flaky", 9, max_attempts=2)
    hopeless, slow = server.submit("count_words", 7), server.submit("wait", 99, timeout=0.05)

    assert server.result(retried) == 2
    endings = [server.finished(each) for each in (spent, hopeless, slow)]
    assert [(t["status"], t["reason"], t["attempt"], t["error"]["type"]) for t in endings] == [
        ("failed", "max_attempts", 2, "Error"),
        ("failed", "permanent_error", 1, "TypeError"),
        ("failed", "timeout", 3, "TimeoutError"),
    ]
    assert server.get(f"/dead-letters/{spent}")["error"]["message"] == "attempt 2 went wrong"


def test_heartbeats_keep_a_lease_and_bring_a_cancel(server):
    key = {"concurrency_key": "one"}
    long, endless = server.submit("wait", 1.5 * LEASE), server.submit("wait", 999, **key)
    next_in_line = server.submit("wait", 0, **key)
    server.call("POST", f"/tasks/{running(server, endless)}/cancel")

    assert server.result(next_in_line) == 1
    assert server.result(long) == 1


def test_rubbish_becomes_a_dead_letter(server):
    where = server.get("/connection")

    async def publish():
        client = await nats.connect(where["nats_url"], token=where["nats_token"])
        await client.request("other.tasks.ready.node.standard.x", b"\xff{")
        await client.close()

    asyncio.run(publish())
    (letter,) = until(lambda: server.items("/dead-letters", reason="unreadable_message"))
    assert base64.b64decode(letter["raw_base64"]) == b"\xff{"


def test_a_run_outlives_the_server_and_its_broker(server):
    task_id = running(server, server.submit("wait", 0.5))
    server.kill()
    shutil.rmtree(server.data_dir / "nats")
    server.start()

    assert server.result(task_id) == 1
    assert server.result(server.submit("count_words", "back again")) == 2


def test_a_stop_hands_its_task_back(server, start):
    second = start()
    # There are more of them than the first worker has slots.
    ids = server.submit_all([{"name": "wait", "args": [999]}] * 5)
    holders = {each: server.task(running(server, each))["worker_id"] for each in ids}
    (leaver,) = [
        each["id"] for each in server.get("/workers")["items"] if each["pid"] == second.pid
    ]
    second.terminate()

    assert second.wait(30) == 0
    assert {each for each in ids if "handed_back" in server.history(each)} == {
        each for each in ids if holders[each] == leaver
    }
    assert leaver not in [each["id"] for each in server.get("/workers")["items"]]
    for each in ids:
        server.call("POST", f"/tasks/{each}/cancel")


def test_a_wrong_token_ends_it(start):
    process = start("wrong", stderr=subprocess.PIPE, text=True)
    assert "401" in process.communicate(timeout=30)[1]
    assert process.returncode == 1
