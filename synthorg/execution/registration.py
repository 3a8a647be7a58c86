"""What a process that runs an app tells the server of itself."""

import os
import re
import socket
from pathlib import Path

from synthorg.errors import ConfigError
from synthorg.execution.definitions import AppDefinition
from synthorg.tasks.protocol import Announcement


def new_worker_id(host: str, pid: int) -> str:
    """The id is one subject token. Its random end keeps it unique when a pid is used again."""
    short = re.sub(r"[^A-Za-z0-9_-]", "_", host.partition(".")[0][:40]).lstrip("-")
    return f"{short or 'worker'}-{pid}-{os.urandom(3).hex()}"


def split_reference(reference: str) -> tuple[str, str]:
    """Return the module and the attribute. `tasks` and `tasks.py` mean `tasks:app`."""
    module, _, attribute = reference.partition(":")
    if module.endswith(".py"):
        module = ".".join(Path(module.removesuffix(".py")).parts)
    return module, attribute or "app"


def check_app_name(name: object) -> str:
    """A name has no colon, so it is never taken for another app's MODULE:ATTR."""
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w. -]{0,99}", name)):
        rule = "up to 100 letters, digits, spaces, dots, hyphens or underscores"
        raise ConfigError(f"{name!r} cannot name an app: give {rule}, as in App(name='shop')")
    return name


def build_announcement(
    app: AppDefinition,
    name: str,
    slots: int,
    queues: list[str] | None = None,
    tiers: list[str] | None = None,
) -> Announcement:
    """`name` is the app's MODULE:ATTR. It owns the schedules, unless the app has a name."""
    name = app.name or ":".join(split_reference(name))
    return Announcement(
        [handler.spec() for handler in app.handlers.values()],
        slots,
        socket.gethostname()[:255],
        os.getpid(),
        queues,
        tiers,
        (f"{app.namespace}/{name}" if app.namespace else name)[:255],
        app.schedules,
        named=app.name is not None,
    )
