"""A `nats-server` that runs as our child and is restarted if it dies."""

import asyncio
import contextlib
import json
import os
import re
import secrets
import shutil
import socket
import ssl
import subprocess
import sysconfig
import time
from pathlib import Path

from pydantic import SecretStr

from synthorg.config.addresses import join_address, reachable
from synthorg.config.messaging import NatsSettings, NatsTls
from synthorg.config.model import ServerTls
from synthorg.errors import ConfigError, StartupError
from synthorg.logs import get_logger
from synthorg.runtime.processes import ChildProcess, describe_exit

log = get_logger(__name__)

DEFAULT_PORT = 3003
_OLDEST_VERSION = (2, 11)


def find_binary(configured: Path | None = None) -> str:
    """Find `nats-server`. The wheel puts it in a scripts folder, which need not be on PATH."""
    if configured is not None:
        return _check_version(str(configured))
    schemes = (sysconfig.get_default_scheme(), sysconfig.get_preferred_scheme("user"))
    folders = os.pathsep.join(sysconfig.get_path("scripts", scheme) for scheme in schemes)
    if packaged := shutil.which("nats-server", path=folders):
        return packaged
    if installed := shutil.which("nats-server"):
        return _check_version(installed)
    raise ConfigError(
        "nats-server was not found; install it (2.11 or later), or name it in "
        "communication.message_bus.nats.server_binary, or use --nats-url"
    )


def _check_version(binary: str) -> str:
    try:
        output = subprocess.run([binary, "--version"], capture_output=True, timeout=10, text=True)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ConfigError(f"cannot run nats-server at {binary}: {error}") from None
    version = re.search(r"v(\d+)\.(\d+)", output.stdout)
    if version is None or (int(version[1]), int(version[2])) < _OLDEST_VERSION:
        raise ConfigError(f"{binary} is not nats-server 2.11 or later")
    return binary


class EmbeddedBroker:
    """The broker's store is `nats/` in the data folder; its port and token are kept beside it."""

    def __init__(self, data_dir: Path, settings: NatsSettings, host: str, tls: ServerTls) -> None:
        self._folder = data_dir.resolve()
        self._settings = settings
        self._host = host
        self._tls = tls
        self._binary = find_binary(settings.server_binary)
        self._process: ChildProcess | None = None
        self.port = 0
        self.token = ""

    def url(self, host: str | None = None) -> str:
        scheme = "tls" if self._tls.cert_file else "nats"
        return f"{scheme}://{join_address(host or reachable(self._host), self.port)}"

    def client_settings(self) -> NatsSettings:
        return NatsSettings(
            url=self.url(),
            token=SecretStr(self.token),
            tls=NatsTls(),
            stream_name_prefix=self._settings.stream_name_prefix,
            reconnect_time_wait_seconds=min(0.25, self._settings.reconnect_time_wait_seconds),
        )

    def client_tls(self) -> ssl.SSLContext | None:
        """Trust exactly our own certificate, which need not name the loopback address."""
        if self._tls.cert_file is None:
            return None
        context = ssl.create_default_context(cafile=self._tls.cert_file)
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    async def start(self) -> None:
        await self._choose_port_and_token()
        await self._launch()

    async def supervise(self) -> None:
        """Restart the broker whenever it ends. Runs until it is cancelled."""
        while self._process is not None:
            code = await self._process.wait()
            log.warning(f"the broker {describe_exit(code)}; restarting it")
            try:
                await self._launch()
            except (StartupError, OSError) as error:
                log.error(str(error))
                await asyncio.sleep(1)

    async def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            await process.stop(timeout=5)

    async def _choose_port_and_token(self) -> None:
        record = self._folder / "broker.json"
        try:
            saved = json.loads(record.read_text())
            port, token = int(saved["port"]), str(saved["token"])
        except (OSError, ValueError, KeyError, TypeError):
            port, token = 0, ""
        preferred = self._settings.port or port or (0 if self._settings.port == 0 else DEFAULT_PORT)
        # The broker of a server that was killed a moment ago may still be dying.
        deadline = time.monotonic() + (2 if preferred == port else 0)
        while not (bound := self._try_port(preferred)) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        if not bound and self._settings.port:
            raise StartupError(
                f"port {preferred} for the broker is already in use; "
                "choose another with --nats-port"
            )
        # Workers ask the API where the broker is, so any port will do if none was asked for.
        self.port = bound or self._try_port(0)
        configured = self._settings.token
        self.token = (
            configured.get_secret_value() if configured else token or secrets.token_urlsafe(32)
        )
        if (self.port, self.token) != (port, token):
            _write_private(record, json.dumps({"port": self.port, "token": self.token}))

    def _try_port(self, port: int) -> int:
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        try:
            with socket.create_server((self._host, port), family=family) as listener:
                return int(listener.getsockname()[1])
        except OSError:
            return 0

    async def _launch(self) -> None:
        config: dict[str, object] = {
            "host": self._host,
            "port": self.port,
            "authorization": {"token": self.token},
            "jetstream": {"store_dir": str(self._folder / "nats")},
        }
        if self._tls.cert_file and self._tls.key_file:
            config["tls"] = {
                "cert_file": str(self._tls.cert_file.resolve()),
                "key_file": str(self._tls.key_file.resolve()),
            }
        # The token goes in a private file: anyone on the machine can read a command line.
        config_file, log_file = self._folder / "nats.conf", self._folder / "nats.log"
        _write_private(config_file, json.dumps(config, indent=2, ensure_ascii=False))
        _write_private(log_file, "")
        with log_file.open("ab") as output:
            process = ChildProcess([self._binary, "-c", str(config_file)], output=output.fileno())
        self._process = process
        ended = asyncio.create_task(process.wait())
        try:
            async with asyncio.timeout(60):
                while not await self._is_listening():
                    if (await asyncio.wait([ended], timeout=0.01))[0]:
                        last = log_file.read_text(errors="replace").strip().rpartition("\n")[2]
                        raise StartupError(f"the broker did not start: {last}")
        except TimeoutError:
            process.kill()
            raise StartupError(f"the broker did not start in time; see {log_file}") from None
        finally:
            ended.cancel()

    async def _is_listening(self) -> bool:
        with contextlib.suppress(OSError):
            reader, writer = await asyncio.open_connection(reachable(self._host), self.port)
            with contextlib.closing(writer):
                return (await reader.readline()).startswith(b"INFO")
        return False


def _write_private(path: Path, text: str) -> None:
    path.touch(0o600)
    path.write_text(text, encoding="utf-8")
