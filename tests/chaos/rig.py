"""The processes under test: one server with its own broker, or a cluster."""

import asyncio
import contextlib
import os
import re
import signal
import sqlite3
import time
from pathlib import Path

import httpx
import psutil

from synthorg.broker.connection import BROKER_ERRORS
from tests.chaos.workload import ROUTING
from tests.support.cluster import ask_jetstream, nats_cluster
from tests.support.postgres import PostgresServer, execute
from tests.support.system import System, alive
from tests.support.waiting import until

APP = "tests.chaos.handlers:app"

_HERE = Path(__file__).parent
# The code beside this file is under test, also in a copy of the tree that is not the installed one.
_PATH = os.pathsep.join(str(_HERE.parent.parent / each) for each in (".", "api", "workers"))

#: A failed run's line, with the traceback under it.
_HANDLER_FAILURE = re.compile(r" warning \w+ failed task_id=.*\n(    .*\n)*")


class Rig:
    """One server, on SQLite, with the embedded broker."""

    def __init__(self, folder, options):
        self.folder = folder
        self.options = options
        #: What went wrong with a process or a request, in words.
        self.mishaps = []
        self.servers, self.workers = [], []
        self.system = System(folder)
        self.system.env["PYTHONPATH"] = _PATH
        self._stack = contextlib.ExitStack()
        self._preferred = 0
        for name in ("journal", "mended", "hostages"):
            (folder / name).mkdir()

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.push(self)
            self._start_servers()
            urls = [server.url for server in self.servers]
            for processes in self.options.processes:
                flags = ("--concurrency", 8, "--grace", 0.3)
                self.workers.append(
                    self.system.worker(
                        self.servers[0],
                        *flags,
                        app=APP,
                        workers=processes,
                        url=",".join(urls := urls[::-1]),
                        wait=False,
                    )
                )
            for server in self.servers:
                until(server.is_ready, 120)
            expected = sum(self.options.processes)
            until(lambda: len(self.call("GET", "/workers").json()["items"]) == expected, 120)
            undo.pop_all()
        return self

    def __exit__(self, *exc):
        for command in self.system.commands:
            family = command.family() if command.process else []
            if command.process:
                command.kill()
            send(family, signal.SIGKILL)
        for server in self.servers:
            server.http.close()
        self._stack.close()

    def _start_servers(self):
        self._add_server()

    def _add_server(self, *arguments, nats_url=None, **settings):
        options, env = self.options, None
        if options.sabotage:
            path = f"{_HERE / 'saboteur'}{os.pathsep}{_PATH}"
            env = {"PYTHONPATH": path, "CHAOS_SABOTAGE": options.sabotage}
        server = self.system.server(
            *arguments,
            lease=options.lease,
            settings={"routing": ROUTING, **settings},
            nats_url=nats_url,
            env=env,
            start=False,
        )
        self.servers.append(server.start(wait=False))

    def call(self, method, path, body=None, **params):
        """Ask until some server gives an answer, as a careful client would."""
        deadline = time.monotonic() + 180
        while time.monotonic() < deadline:
            self._preferred += 1
            server = self.servers[self._preferred % len(self.servers)]
            with contextlib.suppress(httpx.TransportError):
                response = server.http.request(method, path, json=body, params=params, timeout=4)
                if response.status_code < 500:
                    return response
                if response.status_code != 503:
                    self.mishaps.append(f"{method} {path}: {response.status_code} {response.text}")
            time.sleep(0.1)
        raise AssertionError(f"no server answered {method} {path} in three minutes")

    def writer(self):
        return self.servers[0]

    def end(self, command, number):
        """Signal a server or a supervisor, and see that it leaves nothing behind."""
        name = command.log_path.stem
        if (code := command.process.poll()) is not None:
            self.mishaps.append(f"{name} had ended by itself, with {code}")
            return
        command.signal(number)
        try:
            until(lambda: command.process.poll() is not None, 60, f"{name} to end")
            until(lambda: not command.family(), 30, f"the orphans of {name} to end")
        except AssertionError as error:
            self.mishaps.append(str(error))
            command.kill()
            send(command.family(), signal.SIGKILL)
        if number == signal.SIGTERM and (code := command.process.returncode):
            self.mishaps.append(f"{name} answered SIGTERM with the exit code {code}")

    def shut_down(self):
        for command in (*self.workers, *self.servers):
            self.end(command, signal.SIGTERM)
            if "Traceback (most recent call last)" in _HANDLER_FAILURE.sub("", command.log):
                self.mishaps.append(f"there is a traceback in {command.log_path}")
        # A child that was born and orphaned between two looks is still known by its folder.
        try:
            until(lambda: not self._residents(), 30)
        except AssertionError:
            self.mishaps += [f"an orphan is left: {each}" for each in self._residents()]

    def _residents(self):
        return [
            process
            for process in psutil.process_iter(["cwd", "environ"])
            if process.info["cwd"] == str(self.folder.resolve())
            and (process.info["environ"] or {}).get("NOTES") == self.system.env["NOTES"]
            and alive(process.pid)
        ]

    def query(self, statement):
        path = self.servers[0].data_dir / "synthorg.db"
        with contextlib.closing(sqlite3.connect(path)) as connection:
            return connection.execute(statement).fetchall()


class ClusterRig(Rig):
    """Two servers, three NATS nodes and PostgreSQL."""

    def _start_servers(self):
        self.database = self._stack.enter_context(PostgresServer())
        self._database_url = self.database.new_database()
        self.nodes = self._stack.enter_context(nats_cluster(self.folder))
        for _ in range(2):
            self._add_server(
                "--database-url",
                self._database_url,
                nats_url=",".join(node.url for node in self.nodes.values()),
                communication={"message_bus": {"nats": {"replicas": 3}}},
            )

    def writer(self):
        def find():
            for server in self.servers:
                with contextlib.suppress(httpx.TransportError):
                    if server.http.get(f"{server.url}/readyz", timeout=2).json().get("writer"):
                        return server
            return None

        return until(find, 120, "a writer")

    def stream_leader(self):
        async def ask():
            # No node is down or frozen just now, since faults with one target follow each other.
            url = next(iter(self.nodes.values())).url
            with contextlib.suppress(*BROKER_ERRORS):
                async with asyncio.timeout(2):
                    about = await ask_jetstream(url, "STREAM.INFO.SYNTHORG_TASKS")
                    return self.nodes.get(about.get("cluster", {}).get("leader"))

        return until(lambda: asyncio.run(ask()), 120, "a leader of the stream")

    def query(self, statement):
        return execute(self._database_url, statement)


def send(processes, number):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)
