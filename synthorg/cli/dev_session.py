"""What `synthorg dev` does: it runs `serve` and `worker start` as its children."""

import asyncio
import contextlib
import os
import secrets
import shlex
import signal
import socket
import sys
from pathlib import Path
from typing import Any

import msgspec

from synthorg.client import AsyncClient
from synthorg.config.addresses import local_url, reachable
from synthorg.errors import ConfigError, RequestError
from synthorg.execution.launch import Launch
from synthorg.logs import get_logger, printable
from synthorg.runtime.processes import ChildProcess
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks.views import HandlerInfo, Page, Worker

log = get_logger("synthorg.dev")

#: Running tasks are handed back after this long, so that a stop or a reload feels prompt.
_GRACE = 2
_SAMPLES = {"integer": 1, "number": 1.5, "string": "hello", "boolean": True, "array": []}
_SKIPPED = ("__pycache__", "node_modules", "site-packages")


class DevSession:
    def __init__(self, launch: Launch, workers: int, reload: bool) -> None:
        if workers < 1:
            raise ConfigError(f"--workers: expected 1 or more, not {workers}")
        self._launch = launch
        self._workers = workers
        self._reload = reload
        self._settings = settings = launch.prepare()
        host = reachable(settings.server.host)
        self._port = settings.server.port or _free_port(host)
        self._url = local_url(host, self._port, has_tls=bool(settings.server.tls.cert_file))
        self._token = settings.token.get_secret_value() if settings.token else None
        self._environment = {"SYNTHORG_LOG__COMPLETIONS": "true"}
        if "grace_seconds" not in settings.worker.model_fields_set:
            self._environment["SYNTHORG_WORKER__GRACE_SECONDS"] = str(_GRACE)
        if settings.auth.tokens:
            self._add_own_token()
        self._signals = 0
        self._wakeup = Wakeup()
        self._children: list[ChildProcess] = []

    async def run(self) -> int:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal)
        app = ["--app", self._launch.app]
        serve = ["serve", "--port", str(self._port)]
        try:
            if self._settings.uses_workers:
                server = self._start(serve)
                work = ["worker", "start", *app, "--workers", str(self._workers)]
                # Not before: another server may have the port, and must not get our workers.
                if await self._await_listening(server):
                    return await self._supervise([*work, "--api-url", self._url], server)
                return 0 if self._signals else await server.wait()
            return await self._supervise([*serve, *app], None)
        finally:
            # Workers first, so that the server hears what they hand back.
            while self._children:
                await self._children[-1].stop(timeout=60)
                self._children.pop()

    async def _supervise(self, command: list[str], server: ChildProcess | None) -> int:
        """Run the command that loads the app, and again after each change with --reload."""
        child, usage_printed = self._start(command), False
        files = await asyncio.to_thread(_sources) if self._reload else {}
        waiting_for_edit = False
        while not self._signals:
            if server is not None and server.returncode is not None:
                return server.returncode or 1
            if child.returncode is not None and not waiting_for_edit:
                if not (self._reload and usage_printed):
                    return child.returncode or 1
                waiting_for_edit = True
                log.warning("the app is not running; it starts again at the next change")
            usage_printed = usage_printed or await self._print_usage()
            await self._wakeup.wait(0.4 if usage_printed else 0.1)
            if self._reload and (now := await asyncio.to_thread(_sources)) != files:
                changed = min({path for path, _ in now.items() ^ files.items()})
                log.info("reloading", changed=changed)
                files, waiting_for_edit = now, False
                await child.stop(timeout=60)
                self._children.remove(child)
                _remove_bytecode(Path(changed))
                child = self._start(command)
        return 0

    def _start(self, command: list[str]) -> ChildProcess:
        environment = self._environment | {
            f"SYNTHORG_{key.replace('.', '__').upper()}": str(value)
            for key, value in self._launch.flags.items()
            if value is not None
        }
        config = ["--config", self._launch.config] if self._launch.config else []
        child = ChildProcess(
            [sys.executable, "-P", "-m", "synthorg", *command, *config], env=environment
        )
        self._children.append(child)
        return child

    async def _await_listening(self, server: ChildProcess) -> bool:
        """Wait until our own server listens. Say whether it came to that."""
        import psutil

        while server.returncode is None and not self._signals:
            with contextlib.suppress(psutil.Error):
                sockets = psutil.Process(server.pid).net_connections("tcp")
                if any(each.status == "LISTEN" and each.laddr[1] == self._port for each in sockets):
                    return True
            await self._wakeup.wait(0.05)
        return False

    async def _print_usage(self) -> bool:
        """Print how to use it, once a worker is there. Return whether it was printed."""
        client = AsyncClient(api_url=self._url, token=self._token, ca_file=self._settings.ca_file)
        try:
            live_workers = await client.request("GET", "/workers", shape=Page[Worker], retry=False)
            handlers = await client.request(
                "GET", "/handlers", shape=Page[HandlerInfo], retry=False
            )
        except RequestError:
            return False
        finally:
            await client.aclose()
        if not live_workers.items:
            return False
        names = live_workers.items[0].handlers
        lines = [f"SynthOrg is running at {self._url}, with its dashboard.", ""]
        if app_handlers := [handler for handler in handlers.items if handler.name in names]:
            lines += [
                "Submit a task from another terminal:",
                f"  {self._curl(app_handlers[0])}",
                "",
            ]
        lines += ["Ctrl-C stops everything."]
        print("", *map(printable, lines), "", sep="\n", flush=True)
        return True

    def _curl(self, handler: HandlerInfo) -> str:
        schema: dict[str, Any] = handler.schema or {}
        kwargs = {
            name: _SAMPLES.get(str(schema["properties"][name].get("type")), "hello")
            for name in schema.get("required", ())
        }
        body = msgspec.json.encode({"name": handler.name, "kwargs": kwargs}).decode()
        login = ' -H "Authorization: Bearer $SYNTHORG_TOKEN"' if self._settings.auth.tokens else ""
        return f"curl {self._url}/api/v1/tasks{login} -d {shlex.quote(body)}"

    def _add_own_token(self) -> None:
        """Let our workers in, whichever tokens the settings hold."""
        self._token = secrets.token_urlsafe(32)
        entries = [
            {"token_sha256": each.digest.hex(), "role": each.role, "name": each.name}
            for each in self._settings.auth.tokens
        ]
        entries.append({"token": self._token, "role": "worker", "name": "dev"})
        self._environment["SYNTHORG_AUTH__TOKENS"] = msgspec.json.encode(entries).decode()
        self._environment["SYNTHORG_TOKEN"] = self._token

    def _on_signal(self) -> None:
        self._signals += 1
        self._wakeup.set()
        if self._signals > 1 and self._children:
            self._children[-1].send_signal(signal.SIGTERM)


def _free_port(host: str) -> int:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.create_server((host, 0), family=family) as probe:
        return int(probe.getsockname()[1])


def _sources() -> dict[str, int]:
    """Return when each Python file under the current folder was last changed."""
    found = {}
    for folder, folders, files in os.walk("."):
        if "pyvenv.cfg" in files:
            folders.clear()
            continue
        folders[:] = [name for name in folders if name[0] != "." and name not in _SKIPPED]
        for path in (Path(folder, name) for name in files if name.endswith(".py")):
            with contextlib.suppress(OSError):
                found[str(path)] = path.stat().st_mtime_ns
    return found


def _remove_bytecode(source: Path) -> None:
    # Python takes cached bytecode for current if the size and the whole second are the same.
    for cached in source.parent.glob(f"__pycache__/{source.stem}.*.pyc"):
        with contextlib.suppress(OSError):
            cached.unlink()
