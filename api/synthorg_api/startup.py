"""What a server must have to itself before it starts: its data folder and its port."""

import contextlib
import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from synthorg.config import Settings
from synthorg.config.addresses import join_address
from synthorg.errors import ConfigError, StartupError
from synthorg.store.location import postgres_url, sqlite_path
from synthorg_api.access import is_loopback


def check_exposure(settings: Settings) -> None:
    host = settings.server.host
    if not is_loopback(host) and not settings.auth.tokens:
        raise ConfigError(
            f"refusing to listen on {host} without auth.tokens, since anyone who reached it could "
            "run tasks; make a token with `synthorg token create`"
        )


def lock_data_dir(
    stack: contextlib.ExitStack | contextlib.AsyncExitStack, settings: Settings
) -> None:
    """Lock the files that this server will write."""
    on_postgres = postgres_url(settings) is not None
    # With its store and its broker elsewhere, a server keeps nothing, and can share a folder.
    if not on_postgres or (settings.uses_nats and not settings.nats.urls):
        stack.enter_context(data_folder(settings.server.data_dir))
    if settings.database_url and not on_postgres:
        path = sqlite_path(settings)
        stack.enter_context(locked(path.with_name(f"{path.name}.lock"), f"the database {path}"))


@contextlib.contextmanager
def data_folder(folder: Path) -> Iterator[None]:
    """Make the folder, private to its owner, and keep other servers out of it."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        # A folder that holds other things, such as the home folder, keeps its mode.
        if not any(folder.iterdir()):
            with contextlib.suppress(PermissionError):
                folder.chmod(0o700)
    except OSError as error:
        raise StartupError(f"cannot use the data folder {folder}: {error.strerror}") from None
    with locked(folder / "server.lock", f"the data folder {folder}"):
        yield


@contextlib.contextmanager
def locked(path: Path, what: str) -> Iterator[None]:
    """Hold a lock that ends with this process, however that ends."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise StartupError(f"cannot use {what}: {error.strerror}") from None
    with os.fdopen(descriptor, "r+") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise StartupError(
                f"another server (pid {file.read(20).strip() or 'unknown'}) is already using "
                f"{what}; stop it, or choose another --data-dir"
            ) from None
        with contextlib.suppress(OSError):
            os.truncate(descriptor, 0)
            os.write(descriptor, b"%d\n" % os.getpid())
        yield


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise StartupError(
                f"port {port} is already in use on {host}; choose another with --port"
            ) from None
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise StartupError(f"cannot listen on {join_address(host, port)}: {cause}") from None
