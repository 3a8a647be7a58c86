"""A Compose file's services as plain processes, each with ports and folders of its own."""

import contextlib
import graphlib
import os
import re
import subprocess
import sysconfig
from collections import defaultdict
from pathlib import Path

import yaml

from tests.support import postgres
from tests.support.broker import free_port
from tests.support.waiting import until

COMPOSE = Path(__file__).parents[2] / "compose"

_PATH = os.pathsep.join([sysconfig.get_path("scripts"), str(postgres._BIN), os.environ["PATH"]])
_PORT = r"(300[123]|4222|5432|6222|8222)\b"


def load(file, variables):
    """Read a file, and fill in its variables as Compose does."""

    def fill(match):
        name, operator, text = match.groups()
        value = variables.get(name, "")
        if operator == ":+":
            return text if value else ""
        if not value and operator != ":-":
            raise LookupError(name)
        return value or text

    def walk(node):
        if isinstance(node, dict):
            return {key: walk(value) for key, value in node.items()}
        if isinstance(node, list):
            return [walk(each) for each in node]
        if isinstance(node, str):
            return re.sub(r"\$\{(\w+)(?:(:[-+?])([^}]*))?\}", fill, node)
        return node

    return walk(yaml.safe_load((COMPOSE / file).read_text()))


class Stack(contextlib.ExitStack):
    """`up` starts one container's worth of each service, whatever its `replicas`."""

    def __init__(self, folder, file, variables):
        super().__init__()
        self.services = {
            name: service
            for name, service in load(file, variables)["services"].items()
            if "profiles" not in service or variables.get("COMPOSE_PROFILES") in service["profiles"]
        }
        self.processes = {}
        self.database = None
        self._folder = folder
        self._ports = defaultdict(free_port)

    def up(self):
        order = graphlib.TopologicalSorter(
            {
                name: [
                    need
                    for need, how in service.get("depends_on", {}).items()
                    if need in self.services or how.get("required", True)
                ]
                for name, service in self.services.items()
            }
        )
        order.prepare()
        while order.is_active():
            for name in (ready := order.get_ready()):
                self._start(name)
            for name in ready:
                until(lambda name=name: self.is_healthy(name), 90, f"{name} to be healthy")
            order.done(*ready)

    def published(self, host_port):
        """Return the address that stands for a port of the host."""
        (address,) = [
            f"127.0.0.1:{self._ports[name, port.split(':')[2]]}"
            for name, service in self.services.items()
            for port in service.get("ports", ())
            if port.split(":")[1] == str(host_port)
        ]
        return address

    def root(self, name):
        return self._folder / name

    def is_healthy(self, name):
        if name in self.processes:
            assert self.processes[name].poll() is None, f"{name} has ended"
        kind, *command = self.services[name]["healthcheck"]["test"]
        assert kind == "CMD"
        return self._spawn(name, command, subprocess.DEVNULL).wait(60) == 0

    def stop(self, name):
        (process := self.processes.pop(name)).terminate()
        return process.wait(60)

    def _start(self, name):
        service, root = self.services[name], self.root(name)
        (root / "app").mkdir(parents=True)
        if service.get("image", "").startswith("postgres:"):
            self._start_postgres(name, service["environment"])
            return
        for source, target, *_ in (each.split(":") for each in service["volumes"]):
            if source.startswith("./"):
                self._mount(name, COMPOSE / source, root / target.lstrip("/"))
        process = self.processes[name] = self._spawn(name, service["command"], None)
        self.callback(process.wait)
        self.callback(process.kill)

    def _mount(self, name, source, target):
        if source.is_dir():
            for each in source.glob("*.*"):
                self._mount(name, each, target / each.name)
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(self._localise(name, source.read_text()))

    def _start_postgres(self, name, settings):
        """Do what the image does with its variables."""
        server, user = postgres.PostgresServer(), settings["POSTGRES_USER"]
        rules = server.folder / "data" / "pg_hba.conf"
        rules.write_text(f"host all {user} all scram-sha-256\n{rules.read_text()}")
        self.enter_context(server)
        self._ports[name, "5432"] = server.port
        password, database = settings["POSTGRES_PASSWORD"], settings["POSTGRES_DB"]
        postgres.execute(server.url(), f"CREATE ROLE {user} LOGIN PASSWORD '{password}'")
        postgres.execute(server.url(), f"CREATE DATABASE {database} OWNER {user}")
        self.database = server.url(database)

    def _spawn(self, name, command, output):
        settings = self.services[name]["environment"]
        return subprocess.Popen(
            [self._localise(name, word) for word in command],
            cwd=self.root(name) / "app",
            env={"PATH": _PATH} | {key: self._localise(name, v) for key, v in settings.items()},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )

    def _localise(self, name, text):
        def address(match):
            host, port = match.groups()
            if host is None:
                return str(self._ports[name, port])
            owner = name if host in ("0.0.0.0", "127.0.0.1") else host
            assert owner in self.services, f"{name} refers to {host}, which is not running"
            return f"127.0.0.1:{self._ports[owner, port]}"

        text = re.sub(rf"(?:([\w.-]+):|^){_PORT}", address, text).replace("0.0.0.0", "127.0.0.1")
        return re.sub(r'(?<![^"])/(data|etc)\b', rf"{self.root(name)}/\1", text)
