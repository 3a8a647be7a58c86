"""The commands that need no server, and what all commands share."""

import hashlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import synthorg
from synthorg.cli import run
from synthorg.config import Settings, load_settings
from tests.support.broker import free_port


@pytest.fixture(autouse=True)
def _no_server(_own_folder_and_settings, monkeypatch):
    monkeypatch.setenv("SYNTHORG_API_URL", f"http://127.0.0.1:{free_port()}")


def test_help_loads_no_command():
    script = """
import sys
from synthorg.cli import run
assert run(["--help"]) == run(["worker", "--help"]) == 0 and run(["tsak"]) == 2
assert not {"pydantic", "httpx", "nats", "fastapi", "msgspec"} & set(sys.modules)
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert said.returncode == 0, said.stderr
    assert "doctor" in said.stdout


def test_version_and_completion(capsys):
    assert run(["--version"]) == 0
    assert capsys.readouterr().out.strip() == synthorg.__version__
    # This also loads every command in the table.
    assert run(["completion", "bash"]) == 0
    script = capsys.readouterr().out
    assert "--idempotency-key" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tsak"], "did you mean 'task'"),
        (["task", "get"], "task get --help"),
        (["task", "list", "--status", "done"], "completed"),
        (["task", "list", "--api-url", "ftp://x"], "expected http://"),
        (["task", "submit"], "give a handler's name"),
        (["task", "submit", "greet", "Ada"], """for a string, write '"Ada"'"""),
        (["task", "submit", "add", "NaN"], "argument 1 is not valid JSON"),
        (["task", "submit", "add", "--kwargs", "[1]"], "expected a JSON object"),
        (["task", "submit", "a.>"], "name: expected"),
        (["task", "submit", "add", "--run-at", "tomorrow"], "run_at"),
        (["task", "submit", "--file", "\x1b[2J.csv"], r"cannot read \x1b[2J.csv"),
        (["task", "submit", "add", "--tokens", "50.000"], "--tokens 50.000: 50.000 is ambiguous"),
        (["task", "update", "t", "--delay", "soon"], "--delay soon: expected a number of seconds"),
        (["worker", "start", "--app", "a:b", "--workers", "1.5"], "expected a whole number"),
        (["worker", "start", "--app", "a:b", "--grace", "1:30"], "write 1h30m or 1m30s"),
        (["task", "cancel"], "give either task ids"),
        (["dlq", "purge"], "give either ids"),
        (["dlq", "purge", "--all", "--yes", "--name", ""], "--name is empty"),
        (["schedule", "add", "s", "add", "--cron", "often"], "not a cron expression"),
        (["init", "--bus-backend", "redis"], "not one of nats, internal"),
        (["backup"], "there is no database"),
    ],
)
def test_wrong_usage_is_one_line_and_exit_code_2(capsys, arguments, message):
    assert run(arguments) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert (out, err.count("\n")) == ("", 1)


def test_an_absent_server_is_one_line_and_exit_code_1(capsys):
    assert run(["stats"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "is `synthorg serve` running" in line


@pytest.mark.parametrize(
    ("arguments", "backend"), [([], "nats"), (["--bus-backend", "internal"], "internal")]
)
def test_init_writes_files_that_work(arguments, backend):
    assert run(["init", *arguments]) == 0
    assert load_settings().communication.message_bus.backend == backend
    scope = {"__name__": "tasks"}
    exec(Path("tasks.py").read_text(), scope)
    assert scope["app"].handlers["add"](1, 2) == 3


def test_the_commented_settings_are_valid_too():
    run(["init", "--yes"])
    lines = Path("synthorg.yaml").read_text().split("\n")
    live = [re.sub(r"^( *)# ( *[a-z_]+:)", r"\1\2", line) for line in lines]
    settings = Settings.model_validate(yaml.safe_load("\n".join(live)))
    assert settings.routing.rate_limits["frontier"].per_minute == 60
    assert (settings.queue, settings.server) == (Settings().queue, Settings().server)


def test_init_overwrites_nothing(capsys):
    for name in ("synthorg.yaml", "tasks.py"):
        Path(name).write_text("# mine")
    assert run(["init", "--yes"]) == 0
    assert capsys.readouterr().out.count("Kept") == 2
    assert Path("synthorg.yaml").read_text() == Path("tasks.py").read_text() == "# mine"


def test_a_new_token_matches_the_settings_printed_with_it(capsys):
    assert run(["token", "create", "--role", "worker", "--name", 'a: "b" #']) == 0
    token, advice = capsys.readouterr()
    Path("synthorg.yaml").write_text(advice[advice.index("auth:") :])
    [entry] = load_settings().auth.tokens
    assert entry.digest == hashlib.sha256(token.strip().encode()).digest()
    assert (entry.role, entry.name) == ("worker", 'a: "b" #')


def test_doctor_finds_wrong_settings_an_absent_server_and_a_damaged_database(capsys):
    Path("synthorg.yaml").write_text("qeue: {}")
    assert run(["doctor"]) == 2
    assert "did you mean 'queue'" in capsys.readouterr().out

    Path("synthorg.yaml").write_text("server: {data_dir: .}")
    Path("synthorg.db").write_bytes(b"rubbish" * 1000)
    assert run(["doctor", "--json"]) == 1
    checks = json.loads(capsys.readouterr().out)["checks"]
    remedies = {each["check"]: each["remedy"] for each in checks if each["status"] == "failed"}
    assert list(remedies) == ["server", "database"]
    assert "synthorg serve" in remedies["server"]
    assert "synthorg backup" in remedies["database"]
