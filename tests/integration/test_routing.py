"""Tiers, limits and submissions over NATS, with real processes."""

import json
import os
import signal
import time
from datetime import datetime

import pytest

from tests.support.nats_probe import NatsProbe
from tests.support.waiting import until

RULES = """
tier_overrides: {echo: %s}
rate_limits:
  frontier: {max_concurrent: 3}
queue_limits:
  paced: {per_minute: 600, burst: 2}
  shed: {per_minute: 1, on_limit: dead_letter}
  metered: {tokens_per_minute: 100}
"""


@pytest.fixture(scope="module")
def server(shared_system):
    (shared_system.folder / "router_rules.yaml").write_text(RULES % "local")
    server = shared_system.server(settings={"routing": {"rules_path": "router_rules.yaml"}})
    shared_system.worker(server, "--tiers", "standard,frontier", workers=4)
    return server


def test_limits_hold_over_four_processes_while_one_is_killed(server, shared_system):
    system = shared_system
    gated = [server.submit("wait_async", f"gate-{n}", tier="frontier") for n in range(12)]
    paced = server.submit_all({"name": "nap", "queue": "paced"} for _ in range(50))
    victim = until(lambda: [n for n in system.notes(what="start") if n["id"] in gated][2:])[0]
    assert server.task(gated[-1])["waiting_on"].startswith("max_concurrent: tier frontier")
    assert server.task(paced[-1])["waiting_on"].startswith("per_minute: queue paced")
    killed_at = time.time()
    os.kill(victim["pid"], signal.SIGKILL)
    until(lambda: "retrying" in server.history(victim["id"]))

    def full_house(left):
        running = server.items("/tasks", status="running", name="wait_async")
        begun = {(note["id"], note["attempt"]) for note in system.notes(what="start")}
        all_begun = all((task["id"], task["attempt"]) in begun for task in running)
        return all_begun and len(running) == min(3, left) and running

    for left in range(len(gated), 0, -1):
        oldest = until(lambda left=left: full_house(left))[-1]
        system.open_gate(oldest["args"][0])
        server.result(oldest["id"])
    for task_id in paced:
        server.result(task_id)

    running, most = set(), 0
    for note in (note for note in system.notes() if note["id"] in gated):
        if note["at"] > killed_at:
            running = {run for run in running if run[1] != victim["pid"]}
        if note["what"] == "start":
            running.add((note["id"], note["pid"]))
        else:
            running.discard((note["id"], note["pid"]))
        most = max(most, len(running))
    assert most == 3
    # A handler can note its start late, but never early: so the nth start has a least time.
    submitted = datetime.fromisoformat(server.task(paced[0])["created_at"]).timestamp()
    starts = sorted(note["at"] for note in system.notes(what="start") if note["id"] in paced)
    assert all(at - submitted >= (n - 1) * 0.1 - 0.002 for n, at in enumerate(starts))


def test_work_over_a_limit_is_shed_refused_or_waits_its_turn(server, shared_system):
    first, second = (server.finished(server.submit("nap", queue="shed")) for _ in range(2))
    assert (first["status"], second["reason"]) == ("completed", "rate_limited")
    never = server.http.post("/tasks", json={"name": "nap", "queue": "metered", "tokens": 101})
    assert never.json()["code"] == "exceeds_token_limit"

    # Charged 100 and using 7, it leaves room for the next, which would else wait 54 seconds.
    shared_system.open_gate("used")
    server.result(server.submit("report", "used", queue="metered", tokens=100))
    server.result(server.submit("nap", queue="metered", tokens=90))
    waiting = server.submit("nap", queue="metered", tokens=100)
    assert server.task(waiting)["waiting_on"].startswith("tokens_per_minute:")

    keyed = server.submit_all({"name": "nap", "concurrency_key": "k"} for _ in range(15))
    server.result(keyed[-1])
    seen = [(note["id"], note["what"]) for note in shared_system.notes() if note["id"] in keyed]
    assert seen == [(each, what) for each in keyed for what in ("start", "end")]


def test_rules_reload_on_sighup_and_bad_ones_leave_the_old(server, shared_system):
    rules = shared_system.folder / "router_rules.yaml"
    unserved = server.task(server.submit("echo", tier="frontier"))
    assert (unserved["tier"], unserved["waiting_on"][:7]) == ("local", "worker:")
    rules.write_text(RULES % "standard")
    server.signal(signal.SIGHUP)
    until(lambda: "reloaded the routing rules" in server.log)
    rules.write_text(RULES % "locl")
    server.signal(signal.SIGHUP)
    until(lambda: "did you mean 'local'" in server.log)
    assert server.finished(server.submit("echo", tier="frontier"))["tier"] == "standard"
    run = shared_system.run("serve", "--config", server.config, "--port", 0)
    assert (run.returncode, "line 2: tier_overrides" in run.stderr) == (2, True)


def test_tasks_come_in_over_nats_and_their_results_go_out(server):
    (server.system.folder / "large.txt").write_text("x" * 900_000)

    def send(message):
        data = message if isinstance(message, bytes) else json.dumps(message).encode()
        assert "seq" in probe.request("synthorg.tasks.incoming", data)

    def result_of(task_id):
        return json.loads(until(lambda: probe.heard(f"synthorg.results.{task_id}"))[0])

    with NatsProbe(server, "synthorg.results.>") as probe:
        task = {"worker_type": "add", "payload": {"a": 1, "b": 2}, "model_tier": "standard"}
        for message in (
            task | {"task_id": "sum"},
            task | {"task_id": "sum"},
            {"id": "large", "name": "needs_gate", "args": ["large.txt"]},
            {"id": "doomed", "name": "give_up"},
            task | {"task_id": "lost", "model_tier": "gold"},
            b"\xff not JSON",
        ):
            send(message)
        assert (result_of("sum")["status"], result_of("sum")["result"]) == ("completed", 3)
        heard = len(probe.heard("synthorg.results.sum"))
        send(b"\xef\xbb\xbf" + json.dumps(task | {"task_id": "sum"}).encode())
        assert json.loads(until(lambda: probe.heard("synthorg.results.sum")[heard:])[0])["result"]
        assert result_of("doomed")["error"]["type"] == "PermanentError"
        assert "result" not in result_of("large")
        assert len(server.http.get(server.url + result_of("large")["url"]).json()["result"]) > 8e5
    assert server.history("sum").count("submitted") == 1
    (lost,) = until(lambda: server.items("/dead-letters", reason="unknown_tier"))
    assert (lost["task_id"], json.loads(lost["input"])["model_tier"]) == ("lost", "gold")
    (unread,) = until(lambda: server.items("/dead-letters", reason="invalid_task_message"))
    assert unread["input"] == "\\xff not JSON"

    summary = server.call("POST", "/dead-letters/replay", {"ids": ["doomed", unread["id"]]})
    assert (summary["replayed"], summary["refused"]) == (1, 1)
    assert server.call("POST", "/dead-letters/purge", {"filter": {"reason": "unknown_tier"}}) == {
        "purged": 1
    }


def test_a_pause_lasts_through_a_restart_and_urgent_work_goes_first(system):
    server = system.server()
    system.worker(server, "--concurrency", 1)
    server.call("POST", "/queues/default/pause")
    backlog = server.submit_all({"name": "nap", "args": [0.01], "tenant": "big"} for _ in range(99))
    newcomer, urgent = server.submit("nap", tenant="new"), server.submit("nap", priority="critical")
    server.stop()
    server.start()
    until(lambda: server.items("/workers"))
    assert server.task(urgent)["waiting_on"].startswith("paused:")
    assert system.notes(what="start") == []
    server.call("POST", "/queues/default/resume")
    server.result(backlog[1])
    assert [note["id"] for note in system.notes(what="start")[:3]] == [urgent, backlog[0], newcomer]
