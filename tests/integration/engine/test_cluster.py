"""Several servers, PostgreSQL and NATS, as real processes."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import ask_jetstream, nats_cluster
from tests.support.postgres import shared_postgres
from tests.support.waiting import until

pytestmark = pytest.mark.slow

TOKENS = {"tokens": [{"token": "a" * 32, "role": "admin"}, {"token": "r" * 32, "role": "read"}]}


def role(server):
    return server.http.get(f"{server.url}/readyz").json()


def two_servers(system, *arguments, settings, **more):
    """Return the writer and the follower. They start at once, on a database that is empty."""
    url = shared_postgres().new_database()
    servers = [
        system.server("--database-url", url, *arguments, settings=settings, start=False, **more)
        for _ in range(2)
    ]
    for server in servers:
        server.start(wait=False)
    until(lambda: all(server.is_ready() for server in servers), 90)
    return sorted(servers, key=lambda server: not role(server)["writer"])


def test_failover_through_a_freeze_a_kill_a_database_crash_and_a_clean_stop(system, nats_server):
    settings = {"auth": TOKENS, "server": {"writer_lease_seconds": 2}}
    a, b = two_servers(system, settings=settings, nats_url=nats_server.url, token="a" * 32)
    assert [(role(s)["writer"], role(s)["writer_url"]) for s in (a, b)] == [
        (True, a.url),
        (False, a.url),
    ]
    system.worker(b, url=f"{b.url},{a.url}")

    # The follower forwards, with the caller's own token, and knows what the writer knows.
    reader = {"Authorization": f"Bearer {'r' * 32}"}
    assert b.http.post("/tasks", json={"name": "add"}, headers=reader).status_code == 403
    assert b.http.post("/tasks", content=iter([b'{"nam', b'e": 1}'])).json()["field"] == "name"
    assert b.result(b.submit("echo", "x" * 2_000_000)) == "x" * 2_000_000
    b.call("POST", "/queues/held/pause")
    held = b.submit("add", 1, 2, queue="held")
    assert b.get(f"/tasks/{held}", wait=0.01)["waiting_on"] == "paused: queue held is paused"
    large = b.submit("echo", "x" * 2_000_000, queue="held")
    assert b.task(large)["waiting_on"] == "paused: queue held is paused"
    b.call("POST", f"/tasks/{large}/cancel")
    yearly = {"task": {"name": "add"}, "cron": "@yearly"}
    b.call("PUT", "/schedules/both", yearly)
    b.call("PUT", "/workers/other", {"handlers": [], "app": "shop", "schedules": {"both": yearly}})
    assert "shop declares it too" in until(lambda: b.get("/schedules/both")["conflict"])
    b.call("POST", "/workers/other/departure")
    with b.http.stream("GET", "/events") as events:
        long = a.submit("wait_async")
        assert any(long in line for line in events.iter_lines())
    system.started(long)

    a.signal(signal.SIGSTOP)
    assert b.task(long)["status"] == "running"
    assert b.task(large)["args"] == ["x" * 2_000_000]
    caught = b.http.post("/tasks", json={"name": "add", "args": [1, 1], "id": "caught"})
    assert (caught.status_code, caught.json()["code"]) == (503, "no_answer")
    assert b.result(b.submit("add", 1, 1, id="caught")) == 2
    a.signal(signal.SIGCONT)
    until(lambda: role(a)["writer_url"] == b.url)
    assert a.result(a.submit("add", 2, 2)) == 4

    b.kill()
    assert a.result(a.submit("add", 3, 3)) == 6
    b.start()

    shared_postgres().stop(crash=True)
    try:
        until(lambda: not role(a)["writer"])
        assert not role(b)["ready"]
    finally:
        shared_postgres().start()
    until(lambda: a.is_ready() and b.is_ready())
    a, b = sorted((a, b), key=lambda server: not role(server)["writer"])

    with ThreadPoolExecutor() as pool:
        poll = pool.submit(b.result, long)
        assert a.stop() == 0
        assert b.result(b.submit("add", 4, 4)) == 8
        system.open_gate()
        assert poll.result() == 1
    assert b.history(long) == ["submitted", "started", "completed"]
    assert b.history("caught") == ["submitted", "started", "completed"]
    assert "Traceback" not in a.log + b.log


def test_servers_that_run_the_handlers_themselves_take_turns(system):
    # With a lease this long, only a clean handover can make the second the writer.
    settings = {
        "communication": {"message_bus": {"backend": "internal"}},
        "server": {"writer_lease_seconds": 600},
    }
    a, b = two_servers(system, "--app", "jobs:app", settings=settings)
    assert b.result(b.submit("nap")) == a.pid
    assert a.stop() == 0
    assert b.result(b.submit("nap")) == b.pid
    b.kill()
    assert b.start().result(b.submit("nap")) == b.pid


def test_two_deployments_share_a_nats_cluster_and_outlive_the_streams_leader(system, tmp_path):
    with nats_cluster(tmp_path) as nodes:
        urls = ",".join(node.url for node in nodes.values())
        servers = {}
        for prefix in ("RED", "BLUE"):
            nats = {"stream_name_prefix": prefix, "replicas": 3}
            settings = {"communication": {"message_bus": {"nats": nats}}}
            servers[prefix] = system.server(nats_url=urls, settings=settings, start=False)
            servers[prefix].start(wait=False)
        red, blue = servers.values()
        until(lambda: red.is_ready() and blue.is_ready(), 90)
        workers = {server: system.worker(server, wait=False) for server in (red, blue)}
        for server, worker in workers.items():
            assert [server.result(server.submit("nap", id="same"))] == worker.pids(server)
            assert len(server.get("/workers")["items"]) == 1

        url = nodes["node0"].url
        stream = asyncio.run(ask_jetstream(url, "STREAM.INFO.RED_TASKS"))
        consumers = asyncio.run(ask_jetstream(url, "CONSUMER.LIST.RED_TASKS"))["consumers"]
        assert len(consumers) == 3
        assert {len(each["cluster"]["replicas"]) for each in (stream, *consumers)} == {2}

        red.submit_all([{"name": "wait_async"}] * 100)
        until(lambda: red.counts().get("running"))
        nodes[stream["cluster"]["leader"]].kill()
        system.open_gate()
        assert red.drained(120) == {"completed": 101}
        assert {task["attempt"] for task in red.items("/tasks")} == {1}
        assert blue.counts() == {"completed": 1}


def test_a_sqlite_store_is_copied_whole_and_only_when_that_is_safe(system):
    old, url = system.server(), shared_postgres().new_database()
    odd = ["\x00 \x01 \\ é😀", 10**30]
    done = old.submit("echo", odd, idempotency_key="k")
    failed, waiting = old.submit("echo"), old.submit("echo", depends_on=[done], delay=3600)
    for task, outcome in ((done, {"result": odd}), (failed, {"error": "\x00", "permanent": True})):
        run = {"worker_id": "w", "lease": "l"}
        old.call("PATCH", f"/tasks/{task}", {"status": "running", **run})
        status = "completed" if task == done else "failed"
        old.call("PATCH", f"/tasks/{task}", {"status": status, **run, **outcome})
    old.call("PUT", "/schedules/s", {"task": {"name": "echo"}, "every": 3600})
    old.call("POST", "/queues/q/pause")
    paths = ["/tasks", "/dead-letters", "/schedules", "/stats", f"/tasks/{failed}/events"]
    paths += [f"/tasks/{waiting}/dependency-results", "/queues"]
    before = [old.get(path) for path in paths]

    def copy():
        command = ("database", "copy", "--data-dir", old.data_dir)
        return system.run(*command, env={"SYNTHORG_DATABASE_URL": url})

    assert "a server is using" in copy().stderr
    old.stop()
    assert "Copied 3 tasks, 1 dead letters and 1 schedules" in copy().stdout
    again = copy()
    assert (again.returncode, "already holds tasks" in again.stderr) == (1, True)

    new = system.server("--database-url", url)
    assert [new.get(path) for path in paths] == before
    assert new.submit("echo", odd, idempotency_key="k") == done
    assert new.submit("echo") == new.get("/tasks")["items"][0]["id"]
