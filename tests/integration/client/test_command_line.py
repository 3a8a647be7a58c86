"""The commands, against a real server and a real worker."""

import io
import json
import signal
import sys
from pathlib import Path

import pytest

from synthorg.cli import run
from tests.support.system import Command
from tests.support.waiting import until

HOSTILE = "\x1b]0;title\x07\x9b2J[bold]\u202e:smile:"


@pytest.fixture
def cli(server, capsys):
    def cli(*arguments, code=0):
        capsys.readouterr()
        ended = run(arguments)
        cli.out, cli.err = capsys.readouterr()
        assert ended == code, cli.err
        return json.loads(cli.out) if "--json" in arguments else cli.out

    return cli


def test_submit_passes_arguments_and_options(cli):
    assert cli("task", "submit", "add", "1", "-3", "--wait") == "-2\n"
    options = ["--priority", "high", "--tenant", "t", "--metadata", '{"a": 1}', "--id", "big"]
    assert cli("task", "submit", "echo", "--kwargs", f'{{"value": {10**30}}}', *options) == "big\n"
    task = cli("task", "submit", "total", "--depends-on", "big", "--wait", "--json")
    assert task["result"] == 10**30
    task = cli("task", "get", "big", "--json")
    assert (task["priority"], task["tenant"], task["metadata"]) == ("high", "t", {"a": 1})
    assert cli("task", "events", "big").split("\n")[1].split()[3] == "submitted"
    assert task["id"] in cli("task", "list", "--search", str(10**30))
    assert len(cli("task", "graph", "big", "--json")["tasks"]) == 2
    assert cli("task", "steps", "big", "--json")["items"] == []


def test_waiting_shows_progress_and_can_give_up(cli, server, tmp_path):
    submit = ["task", "submit", "wait_at", json.dumps(str(tmp_path / "gate")), "--id", "slow"]
    cli(*submit)
    until(lambda: server.task("slow")["progress"])
    cli(*submit, "--wait-timeout", "1", code=1)
    assert "running (at the gate) (50%)" in cli.err
    cli("task", "cancel", "slow", "nobody", code=1)
    cli(*submit, "--wait", code=1)
    assert "was cancelled" in cli.err
    cli("task", "delete", "slow")
    cli("task", "get", "slow", code=1)


def test_a_csv_file_runs_with_typed_arguments(cli, server):
    Path("sums.csv").write_bytes("a;b\r\n1;2\r\n\r\n30;12\r\n".encode("utf-16"))
    ids = cli("task", "submit", "add", "--file", "sums.csv", "--wait", "--json")["ids"]
    assert [server.result(each) for each in ids] == [3, 42]
    Path("sums.csv").write_text("a,b\n1,2\n3,x\n")
    unchecked = ["--file", "sums.csv", "--no-check", "--wait"]
    assert "1 failed" in cli("task", "submit", "add", *unchecked, code=1)


def test_tasks_are_checked_against_the_workers_handlers_before_any_is_sent(cli):
    Path("sums.csv").write_text("a,b\n1,2\n3,x\n")
    cli("task", "submit", "add", "--file", "sums.csv", "--tenant", "unsent", code=2)
    assert cli.err.startswith('error: sums.csv, line 3: add: b: expected `int`: "x"')
    cli("task", "submit", "add", "1", "--tenant", "unsent", code=2)
    assert cli("task", "list", "--tenant", "unsent", "--json")["items"] == []
    cli("schedule", "add", "s", "add", "1", "2", "3", "--every", "1h", code=2)
    task = cli("task", "submit", "addd", "--timeout", "1h30m", "--json")
    assert "did you mean 'add'?" in cli.err
    assert task["timeout"] == 5400
    cli("task", "cancel", task["id"])


def test_a_line_that_the_server_refuses_is_named(cli, server, monkeypatch):
    lines = b'{"name": "echo", "id": "whole"}\n\n{"name": "echo", "tier": "nowhere"}\n'
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines)))
    cli("task", "submit", "--file", "-", code=1)
    assert cli.err.startswith("error: standard input, line 3: tier: ")
    assert server.http.get("/tasks/whole").status_code == 404


@pytest.mark.parametrize("terminal", [False, True])
def test_users_text_cannot_steer_the_terminal(cli, server, monkeypatch, terminal):
    if terminal:
        monkeypatch.setenv("FORCE_COLOR", "1")
    task_id = server.submit("refuse", HOSTILE, tenant=HOSTILE)
    server.finished(task_id)
    shown = [
        cli("task", "get", task_id),
        cli("task", "list", "--limit", "1"),
        cli("task", "events", task_id),
        cli("dlq", "list"),
        cli("dlq", "show", task_id),
        cli("task", "submit", "echo", json.dumps(HOSTILE), "--wait"),
    ]
    assert json.loads(shown[-1]) == HOSTILE
    assert "[bold]" in shown[0]
    assert ":smile:" in shown[0]
    for text in shown:
        assert not any(part in text for part in ("\x1b]", "\x07", "\x9b", "\u202e"))


def test_dead_letters_are_followed_replayed_and_purged(cli, server, tmp_path):
    cli("dlq", "purge", "--all", "--yes")
    arguments = ["dlq", "monitor", "--json", "--api-url", server.url]
    monitor = Command(server.system, "monitor", arguments, {"SYNTHORG_TOKEN": "look"}).start()
    until(lambda: "Watching" in monitor.log, 60)
    ids = server.submit_all([{"name": "refuse", "args": ["no", str(tmp_path / "ok")]}] * 12)
    until(lambda: all(task_id in monitor.log for task_id in ids), 60)
    monitor.signal(signal.SIGINT)
    assert monitor.process.wait(30) == 130
    assert sorted(json.loads(line)["task_id"] for line in monitor.log.splitlines()[1:]) == sorted(
        ids
    )

    assert cli("dlq", "list", "--count", "--json")["count"] == 12
    assert len(cli("dlq", "list", "--limit", "5", "--json")["items"]) == 5
    cli("dlq", "purge", ids[0], code=2)
    assert cli("dlq", "purge", ids[0], "--yes") == "Purged 1 dead letter.\n"
    assert cli("dlq", "purge", "--name", "add", "--yes") == "Purged 0 dead letters.\n"
    (tmp_path / "ok").touch()
    assert cli("dlq", "replay", ids[1], ids[0], code=1) == "Replayed 1 dead letter; 1 refused.\n"
    assert cli("dlq", "replay", "--name", "refuse") == "Replayed 10 dead letters.\n"
    assert [server.result(each) for each in ids[1:]] == ["no"] * 11
    assert {each["task_id"] for each in cli("dlq", "history", "--json")["items"]} == set(ids[1:])


def test_a_queue_is_paused_explained_and_resumed(cli, server):
    cli("queue", "pause", "default")
    task_id = server.submit("add", 1, 2)
    assert "paused" in cli("queue", "list")
    assert "queue default is paused" in cli("task", "get", task_id)
    assert "synthorg queue resume default" in cli("doctor")
    cli("queue", "resume", "default")
    assert server.result(task_id) == 3


def test_pausing_a_misspelt_queue_warns(cli):
    for name, warning in (("default", ""), ("defualt", "did you mean 'default'?")):
        cli("queue", "pause", name)
        said = cli.err
        cli("queue", "resume", name)
        assert said.strip().rpartition("; ")[2] == warning


def test_doctor_finds_work_that_nobody_serves(cli, server, monkeypatch):
    checks = {each["check"]: each["status"] for each in cli("doctor", "--json")["checks"]}
    assert {checks[name] for name in ("server", "database", "broker", "stream", "workers")} == {
        "ok"
    }
    server.submit_all([{"name": "mistyped"}] * 3)
    assert "a handler named 'mistyped'" in cli("doctor", code=1)
    assert cli("task", "cancel", "--name", "mistyped", "--yes") == "Cancelled 3 tasks.\n"
    monkeypatch.setenv("SYNTHORG_TOKEN", "look")
    assert "role worker or admin" in cli("doctor")
    monkeypatch.delenv("SYNTHORG_TOKEN")
    assert "set SYNTHORG_TOKEN" in cli("doctor", code=1)


def test_a_delayed_task_can_be_brought_forward(cli, server):
    task_id = cli("task", "submit", "add", "1", "2", "--delay", "3600").strip()
    cli("task", "update", task_id, "--delay", "0")
    assert server.result(task_id) == 3


def test_a_schedule_is_added_listed_and_removed(cli, server):
    timing = ["--cron", "0 3 1 1 *", "--timezone", "Asia/Tokyo"]
    assert "-01-01 03:00:00 JST" in cli("schedule", "add", "yearly", "add", "1", "2", *timing)
    assert server.get("/schedules/yearly")["task"]["args"] == [1, 2]
    assert "0 3 1 1 * (Asia/Tokyo)" in cli("schedule", "list")
    cli("schedule", "remove", "yearly")
    assert cli("schedule", "list", "--json")["items"] == []


def test_the_overviews(cli, server):
    [worker] = cli("worker", "list", "--json")["items"]
    assert f"{worker['id']} " in cli("worker", "list")
    assert "add(a, b)" in cli("handlers")
    assert "frontier" in cli("tiers")
    assert cli("stats", "--json")["tasks"].keys() == server.get("/stats")["tasks"].keys()
    assert "completed" in cli("stats")


def test_a_backup_of_a_running_server_is_restored(cli, server, system):
    task_id = server.submit("add", 20, 22)
    server.result(task_id)
    restored = system.server(start=False)
    restored.data_dir.mkdir()
    source, target = ("--data-dir", str(server.data_dir)), restored.data_dir / "synthorg.db"
    cli("backup", str(target), *source)
    cli("backup", str(target), *source, code=2)
    cli("backup", str(server.data_dir / "synthorg.db"), "--force", *source, code=2)
    assert restored.start().result(task_id) == 42
