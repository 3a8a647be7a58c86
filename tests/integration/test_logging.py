"""An app's own logging applies, beside the worker's."""

import json

import pytest

from tests.support.waiting import until

SINGLE = {"communication": {"message_bus": {"backend": "internal"}}}
RAISED = "raise KeyError("


@pytest.fixture(scope="module")
def server(shared_system):
    return shared_system.server()


@pytest.fixture
def speak(server, system):
    """Run handlers in a worker of their own. Return its log, and the id of the first."""
    system.env.pop("PYTHONUNBUFFERED", None)

    def run(*flags, names=("speak",), **env):
        worker = system.worker(server, *flags, app="logged:app", env=env)
        ids = [server.finished(server.submit(name))["id"] for name in names]
        until(lambda: worker.log.count(RAISED) == len(names))
        log = worker.log
        assert worker.stop() == 0
        return log, ids[0]

    return run


def lines(log, word):
    return [line for line in log.splitlines() if word in line]


def test_json_lines_have_extras_and_tracebacks_and_flags_win_over_a_level(speak):
    flags = "--log-format", "json", "--log-level", "info"
    log, task_id = speak(*flags, names=("speak", "speak_pool"), LOGGING="level")
    assert lines(log, "printed") == ["printed"] * 2
    records = [json.loads(line) for line in log.splitlines() if line != "printed"]
    spoken = [each for each in records if "task_id" in each]
    assert [each["event"] for each in spoken] == [
        *("bare", "sold", "speak failed", "bare", "sold", "speak_pool failed")
    ]
    sold = {"task_id": task_id, "order": 7, "level": "info", "extra_level": "{(1,): 2}"}
    assert sold.items() <= spoken[1].items()
    assert RAISED in spoken[2]["exception"]
    assert RAISED in spoken[5]["exception"]


def test_basic_config_applies_in_every_process_and_the_workers_fields_are_kept(speak):
    log, task_id = speak(names=("speak", "speak_pool"), LOGGING="basic", IN_HOOK="1")
    assert lines(log, "detail") == ["APP DEBUG detail"] * 2
    assert lines(log, "speak failed") == [
        f"APP WARNING speak failed task_id={task_id} attempt=1 error=\"KeyError: '100%s'\""
    ]


def test_an_own_handler_doubles_no_line_and_a_file_takes_none_away(speak, system):
    log, task_id = speak(LOGGING="handler")
    assert lines(log, "sold") == ["APP INFO sold"]
    [bare] = lines(log, "bare")
    assert bare.endswith(f"info    bare task_id={task_id} attempt=1")
    assert "sold" in (system.folder / "shop.log").read_text()


def test_dict_config_does_not_silence_the_worker(speak):
    log, task_id = speak(LOGGING="dict", IN_HOOK="1")
    assert lines(log, "sold") == [f"APP {task_id} sold"]
    assert lines(log, "speak failed")[0].startswith(f"APP {task_id} speak failed")


def test_a_print_is_not_lost_in_a_crash_and_single_process_mode_logs_alike(system):
    system.env.pop("PYTHONUNBUFFERED", None)
    env = {"LOGGING": "dict without handlers"}
    server = system.server("--app", "logged:app", settings=SINGLE, env=env)
    assert server.finished(server.submit("speak_pool", True))["reason"] == "worker_lost"
    assert lines(server.log, "printed") == ["printed"]
    task_id = server.submit("speak")
    until(lambda: RAISED in server.log)
    assert len(lines(server.log, f"speak failed task_id={task_id}")) == 1
    assert len(lines(server.log, f"sold task_id={task_id} attempt=1 order=7")) == 1
