"""The examples, and the code in the README and the tutorial, do what they say."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.broker import free_port
from tests.support.system import Command
from tests.support.waiting import until

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def python(*arguments, env, cwd=ROOT):
    command = [sys.executable, *map(str, arguments)]
    run = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def test_the_demo_sums_up_a_folder_and_lists_what_does_not_parse(system):
    folder = system.folder / "library"
    folder.mkdir()
    (folder / "a.py").write_text("import os, os.path\ndef f():\n    def g(): pass\n")
    (folder / "b.py").write_text("from json import loads\nasync def h(): pass\n")
    (folder / "old.py").write_text("print 'two'\n")
    printed = python("-m", "examples.demo", folder, env=system.env | {"COLUMNS": "60"})
    assert len(printed.splitlines()[-1]) == 60
    said = " ".join(printed.split())
    assert "files 2 lines 5 functions 3 imports 3 most imported os (2), json (1)" in said
    assert "dead letters 1 files do not parse old.py: Missing parentheses" in said


@pytest.mark.parametrize("limited", [True, False])
def test_a_limit_spares_the_model_api_and_without_it_retry_after_is_honoured(system, limited):
    rules = yaml.safe_load((ROOT / "examples/model_api.yaml").read_text())
    server = system.server(settings=rules if limited else {})
    system.worker(server, app="examples.model_api:app", env={"PYTHONPATH": str(ROOT)})
    said = python("-m", "examples.model_api", env=system.env | {"SYNTHORG_API_URL": server.url})
    assert "24 answers, the last 'PROMPT 23'" in said
    refused, too_soon = re.findall(r"(\d+) calls got 429, and (\d+) came back", said)[0]
    assert (refused == "0", too_soon) == (limited, "0")


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_first_steps_work_as_written(system, page):
    """Blocks that start with `# tasks.py` make that file. In a `console` block, each command
    must print the lines that follow it, where `...` stands for anything."""
    text, port = (ROOT / page).read_text(), free_port()
    code = re.findall(r"```python\n# tasks\.py.*?\n(.*?)```", text, re.DOTALL)
    (system.folder / "tasks.py").write_text("\n".join(code))
    assert "synthorg dev --app tasks:app" in text
    arguments = ["dev", "--app", "tasks:app", "--workers", 1, "--port", port, "--nats-port", 0]
    dev = Command(system, "dev", arguments).start()
    until(lambda: "Ctrl-C" in dev.log, 60)

    env = system.env | {"SYNTHORG_API_URL": f"http://127.0.0.1:{port}", "COLUMNS": "100"}
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    sessions = "".join(re.findall(r"```console\n(.*?)```", text, re.DOTALL))
    steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", sessions.replace(":3001", f":{port}"), re.M)
    assert steps
    for command, expected in steps:
        run = subprocess.run(
            command, shell=True, env=env, cwd=system.folder, capture_output=True, text=True
        )
        pattern = ".*".join(re.escape(" ".join(part.split())) for part in expected.split("..."))
        assert re.search(pattern, " ".join((run.stdout + run.stderr).split())), (command, run)
