import contextlib
import json

import pytest

from synthorg.cli import run
from synthorg.spool import Rejection, Spool, SpoolEvent, drain


@pytest.fixture
def spool(monkeypatch):
    monkeypatch.setenv("SYNTHORG_COMMUNICATION__SPOOL__FILE_PATH", "spool.db")
    with contextlib.closing(Spool("spool.db")) as spool:
        spool.append("tasks", [SpoolEvent(name, "add", b"{}") for name in ("a", "b")])
        drain(spool, "tasks", lambda batch: [Rejection("\x1b[2Jno", final=True)] * len(batch))
        spool.append("tasks", [SpoolEvent("c", "add", b"{}")])
        yield spool


def states(capsys):
    capsys.readouterr()
    assert run(["spool", "list", "--json"]) == 0
    return {item["id"]: item["state"] for item in json.loads(capsys.readouterr().out)["items"]}


def test_list_replay_and_purge(spool, capsys):
    assert run(["spool", "list"]) == 0
    assert r"\x1b[2Jno" in capsys.readouterr().out
    assert states(capsys) == {"a": "dead", "b": "dead", "c": "waiting"}
    assert run(["spool", "replay", "a"]) == 0
    assert run(["spool", "purge", "--all", "--yes"]) == 0
    assert list(states(capsys).items()) == [("c", "waiting"), ("a", "waiting")]
    assert run(["spool", "purge", "c", "--waiting"]) == 0
    assert states(capsys) == {"a": "waiting"}


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["purge"], 2, "ids or --all"),
        (["purge", "--all"], 2, "--yes"),
        (["purge", "c"], 1, "no dead letter has the id c"),
        (["replay", "--all", "--destination", "task"], 1, "did you mean 'tasks'"),
        (["list", "--spool", "misspelt.db"], 1, "there is no spool"),
    ],
)
def test_mistakes_change_nothing(spool, capsys, tmp_path, arguments, code, text):
    assert run(["spool", *arguments]) == code
    assert text in capsys.readouterr().err
    assert states(capsys) == {"a": "dead", "b": "dead", "c": "waiting"}
    assert not (tmp_path / "misspelt.db").exists()
