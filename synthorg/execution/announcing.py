"""What a process that runs an app tells the server of itself."""

import os
import re
import socket
from typing import TYPE_CHECKING

from synthorg.tasks.protocol import Announcement

if TYPE_CHECKING:
    from synthorg.execution.app import App


def new_worker_id(host: str, pid: int) -> str:
    """The id is one subject token. Its random end keeps it unique when a pid is used again."""
    short = re.sub(r"[^A-Za-z0-9_-]", "_", host.partition(".")[0][:40]).lstrip("-")
    return f"{short or 'worker'}-{pid}-{os.urandom(3).hex()}"


def announcement(
    app: "App",
    name: str,
    slots: int,
    queues: list[str] | None = None,
    tiers: list[str] | None = None,
) -> Announcement:
    """`name` is the app's MODULE:ATTR. With its namespace, it says who owns its schedules."""
    return Announcement(
        [handler.spec() for handler in app.handlers.values()],
        slots,
        socket.gethostname()[:255],
        os.getpid(),
        queues,
        tiers,
        (f"{app.namespace}/{name}" if app.namespace else name)[:255],
        app.schedules,
    )
