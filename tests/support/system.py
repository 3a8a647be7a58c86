"""Real servers and workers for a test, each started by its command line.

server = system.server(lease=1)
worker = system.worker(server)                  # runs tests/support/apps/jobs.py
task = server.finished(server.submit("add", 1, 2))
"""

import contextlib
import functools
import json
import os
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import httpx
import psutil
import yaml

from synthorg.store import migrations
from tests.support.broker import free_port
from tests.support.waiting import until

APPS = Path(__file__).parent / "apps"
_MODULE = ["-P", "-m", "synthorg"]
FINAL = ("completed", "failed", "cancelled")

# Loading the default certificates takes longer than most requests.
_NO_TLS = httpx.create_ssl_context(verify=False)


@functools.cache
def empty_database():
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as raw:
        migrations.upgrade_on("sqlite://", raw)
        return raw.serialize()


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Command:
    """A `synthorg` process, with its output in a file. `python` chooses the installation."""

    def __init__(self, system, name, arguments, env=None, python=sys.executable):
        self.system = system
        self.python = python
        self.arguments = [str(each) for each in arguments]
        self.env = env or {}
        self.log_path = system.folder / f"{name}-{len(system.commands)}.log"
        self.process = None
        self._family = set()
        system.commands.append(self)

    def start(self):
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [self.python, *_MODULE, *self.arguments],
                cwd=self.system.folder,
                env=self.system.env | self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        return self

    @property
    def pid(self):
        return self.process.pid

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def family(self):
        """Its descendants, including those that were seen earlier and still live."""
        if self.process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                self._family.update(psutil.Process(self.pid).children(recursive=True))
        return [each for each in self._family if each.is_running() and alive(each.pid)]

    def signal(self, number):
        self.family()
        self.process.send_signal(number)

    def stop(self, timeout=60):
        self.signal(signal.SIGTERM)
        return self.process.wait(timeout)

    def kill(self):
        self.signal(signal.SIGKILL)
        self.process.wait(30)

    def check_running(self):
        assert self.process.poll() is None, f"{self.arguments} ended:\n{self.log}"


class Server(Command):
    def __init__(self, system, settings, arguments, token=None, verify=_NO_TLS, **more):
        self.port = free_port()
        scheme = "https" if "tls" in settings.get("server", {}) else "http"
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self.config = system.folder / f"server-{len(system.commands)}.yaml"
        self.config.write_text(yaml.safe_dump(settings))
        self.data_dir = self.config.with_suffix("")
        self.token = token
        own = ["--port", self.port, "--data-dir", self.data_dir, "--config", self.config]
        super().__init__(system, "server", ["serve", *own, *arguments], **more)
        self.http = httpx.Client(
            base_url=f"{self.url}/api/v1",
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=60,
            trust_env=False,
            verify=verify,
        )

    def start(self, wait=True):
        super().start()
        if wait:
            until(self.is_ready, 60)
        return self

    def is_ready(self):
        self.check_running()
        try:
            return self.http.get(f"{self.url}/readyz").status_code == 200
        except httpx.TransportError:
            return False

    def call(self, method, path, body=None, **params):
        response = self.http.request(method, path, json=body, params=params)
        assert response.is_success, f"{method} {path}: {response.status_code} {response.text}"
        return response.json() if response.content else None

    def get(self, path, **params):
        return self.call("GET", path, **params)

    def items(self, path, **params):
        """Every item of a list, over all its pages."""
        found = (page := self.get(path, limit=1000, **params))["items"]
        while cursor := page["next_cursor"]:
            found += (page := self.get(path, limit=1000, cursor=cursor, **params))["items"]
        return found

    def submit(self, name, *args, **fields):
        return self.call("POST", "/tasks", {"name": name, "args": args, **fields})["id"]

    def submit_all(self, tasks):
        return self.call("POST", "/tasks/batch", {"tasks": list(tasks)})["ids"]

    def task(self, task_id):
        return self.get(f"/tasks/{task_id}")

    def finished(self, task_id, timeout=60):
        task = self.get(f"/tasks/{task_id}", wait=timeout - 5)
        assert task["status"] in FINAL, task
        return task

    def result(self, task_id):
        task = self.finished(task_id)
        assert task["status"] == "completed", task
        return task["result"]

    def history(self, task_id):
        return [event["type"] for event in reversed(self.items(f"/tasks/{task_id}/events"))]

    def counts(self):
        return {status: n for status, n in self.get("/stats")["tasks"].items() if n}

    def drained(self, timeout=90):
        until(lambda: set(self.counts()) <= set(FINAL), timeout)
        return self.counts()

    def broker_pid(self):
        """The embedded broker's process."""
        return until(lambda: [p.pid for p in self.family() if p.name() == "nats-server"])[0]


class Worker(Command):
    def pids(self, server):
        """Its worker processes that the server knows."""
        self.check_running()
        own = {each.pid for each in self.family()}
        return [each["pid"] for each in server.get("/workers")["items"] if each["pid"] in own]


class System:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.commands = []
        self.env = {k: v for k, v in os.environ.items() if not k.startswith("SYNTHORG_")} | {
            "PYTHONPATH": str(APPS),
            "NOTES": str(self.folder / "notes.jsonl"),
        }

    def server(self, *arguments, lease=None, settings=None, nats_url=None, start=True, **more):
        """Start a server. `settings` is the content of its YAML file."""
        settings = dict(settings or {})
        settings["queue"] = {"backoff_seconds": 0.05, **settings.get("queue", {})}
        if lease is not None:
            settings["queue"]["ack_wait_seconds"] = lease
        broker = ["--nats-url", nats_url] if nats_url else ["--nats-port", free_port()]
        server = Server(self, settings, [*broker, *arguments], **more)
        if not start:
            return server
        if server.python == sys.executable and "--database-url" not in arguments:
            # Creating the schema is a quarter of a start.
            server.data_dir.mkdir(0o700, exist_ok=True)
            (path := server.data_dir / "synthorg.db").touch(0o600, exist_ok=False)
            path.write_bytes(empty_database())
        return server.start()

    def worker(
        self, server, *arguments, app="jobs:app", workers=1, wait=True, url=None, env=None, **more
    ):
        own = ["--app", app, "--workers", workers, "--api-url", url or server.url]
        env = ({"SYNTHORG_TOKEN": server.token} if server.token else {}) | (env or {})
        worker = Worker(self, "worker", ["worker", "start", *own, *arguments], env, **more).start()
        if wait:
            until(lambda: len(worker.pids(server)) == workers, 60)
        return worker

    def run(self, *arguments, server=None, env=None, stdin="", timeout=90, python=sys.executable):
        """Run a command to its end."""
        env = self.env | (env or {})
        if server is not None:
            env = {"SYNTHORG_API_URL": server.url, "SYNTHORG_TOKEN": server.token or ""} | env
        return subprocess.run(
            [python, *_MODULE, *map(str, arguments)],
            cwd=self.folder,
            env=env,
            input=stdin,
            capture_output=True,
            text=True,
            timeout=timeout,
        )

    def notes(self, task_id=None, what=None):
        """What the handlers of tests/support/apps wrote down, in order."""
        path = Path(self.env["NOTES"])
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [
            note
            for note in map(json.loads, lines)
            if task_id in (None, note["id"]) and what in (None, note["what"])
        ]

    def started(self, task_id, attempt=1):
        """Wait until a handler has begun its so-manyth run of a task, and return its note."""
        return until(lambda: self.notes(task_id, "start")[attempt - 1 :], 60)[0]

    def open_gate(self, name="gate"):
        """Let the handlers that wait at this gate go on."""
        (self.folder / name).touch()

    def __enter__(self):
        return self

    def __exit__(self, *exc):
        started = [command for command in self.commands if command.process is not None]
        for command in started:
            command.kill()
            print(f"--- {command.log_path.name}\n{command.log[-6000:]}")
            if isinstance(command, Server):
                command.http.close()
        try:
            until(lambda: not any(command.family() for command in started), 20, "no orphan")
        finally:
            for orphan in (each for command in started for each in command.family()):
                orphan.kill()
