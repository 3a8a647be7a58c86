"""Starting and stopping: clear refusals, `dev`, and the health probe."""

import re
import shlex
import signal

import httpx
import pytest

from synthorg import App
from synthorg.messaging import Message
from tests.support.broker import free_port
from tests.support.system import Command
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server(shared_system):
    return shared_system.server()


def only_line(run, code):
    assert run.returncode == code, run.stderr
    (line,) = (run.stdout + run.stderr).splitlines()
    return line


def test_a_server_that_cannot_start_says_why_in_one_line(server, system):
    def serve(*arguments, port=0):
        return system.run("serve", "--port", port, *arguments)

    assert f"port {server.port} is already in use" in only_line(serve(port=server.port), 1)
    assert f"pid {server.pid}" in only_line(serve("--data-dir", server.data_dir), 1)
    assert "--nats-port" in only_line(serve("--nats-port", server.port), 1)
    assert "auth.tokens" in only_line(serve("--host", "0.0.0.0"), 2)
    assert "backend: internal" in only_line(serve("--app", "jobs:app"), 2)
    assert server.is_ready()


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (["--app", "nowhere:app"], 2, "nowhere"),
        (["--app", "jobs:ap"], 2, "'ap'"),
        (["--app", "jobs:app", "--max-memory", "lots"], 2, "--max-memory"),
        (["--app", "jobs:app", "--queues", "a.b"], 2, "--queues"),
    ],
)
def test_a_worker_that_cannot_start_says_why_in_one_line(server, system, arguments, code, cause):
    run = system.run("worker", "start", "--workers", 2, *arguments, server=server)
    assert cause in only_line(run, code)


def test_an_unknown_tier_or_a_failing_hook_stops_the_worker(server, system):
    start = ["worker", "start", "--workers", 1, "--app"]
    run = system.run(*start, "jobs:app", "--tiers", "fronteer", server=server)
    assert (run.returncode, "did you mean 'frontier'" in run.stderr) == (2, True)
    (system.folder / "hooked.py").write_text(
        "from synthorg import App\napp = App()\napp.task(name='n')(print)\n"
        "@app.on_startup\ndef connect(): raise OSError('no database')\n"
    )
    run = system.run(*start, "hooked:app", server=server)
    assert (run.returncode, "no database" in run.stderr.splitlines()[-1]) == (1, True)


def test_the_health_probe_follows_the_server(system):
    server, port = system.server(lease=1.5), free_port()
    system.worker(server, "--health-port", port)

    def status(path):
        return httpx.get(f"http://127.0.0.1:{port}{path}", trust_env=False).status_code

    until(lambda: status("/readyz") == 200)
    assert system.run("worker", "health", "--port", port).returncode == 0
    server.kill()
    until(lambda: status("/readyz") == 503)
    assert status("/healthz") == 200
    assert system.run("worker", "health", "--port", port).returncode == 1


def test_dev_prints_a_working_request_reloads_and_stops_at_one_interrupt(system):
    source = "from synthorg import App\napp = App()\n@app.task\ndef f(n: int): return n %s 10\n"
    # A project's own modules may have the names that ours might have had.
    for name in ("api", "workers"):
        (system.folder / f"{name}.py").write_text("raise SystemExit('not ours')")
    (system.folder / "tasks.py").write_text(source % "+")
    arguments = ["--app", "tasks:app", "--workers", 1, "--port", 0, "--nats-port", 0, "--reload"]
    dev = Command(system, "dev", ["dev", *arguments]).start()
    _, url, _, body = shlex.split(until(lambda: re.search(r"curl .*\n", dev.log), 60)[0])

    def result():
        with httpx.Client(trust_env=False, timeout=60) as http:
            task = http.post(url, content=body).json()
            return http.get(f"{url}/{task['id']}?wait=50").json()["result"]

    assert result() == 11
    until(lambda: "f completed" in dev.log)
    (system.folder / "tasks.py").write_text("def broken(:")
    until(lambda: "at the next change" in dev.log)
    (system.folder / "tasks.py").write_text(source % "*")
    assert result() == 10

    dev.signal(signal.SIGINT)
    assert dev.process.wait(60) == 0
    assert dev.family() == []
    assert "Traceback" not in dev.log


async def test_the_server_makes_the_channels_that_its_settings_list(system):
    bus = {"channels": ["#all-hands"], "retention": {"max_messages_per_channel": 3}}
    server = system.server(settings={"communication": {"message_bus": bus}})
    async with App(api_url=server.url).bus() as bus:
        for number in range(5):
            await bus.publish(Message(sender="kai", channel="#all-hands", content=str(number)))
        history = await bus.get_channel_history("#all-hands")
    assert [message.content for message in history] == ["2", "3", "4"]
