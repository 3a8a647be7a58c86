"""`synthorg dev`: a server, its broker and workers in one terminal."""

from pathlib import Path
from typing import Annotated

from synthorg.cli.options import COUNT, Count


def dev(
    *,
    app: str,
    workers: Annotated[int, COUNT] = 2,
    concurrency: Count = None,
    reload: bool = False,
    port: Count = None,
    data_dir: Path | None = None,
    config: Path | None = None,
    nats_port: Count = None,
) -> int:
    """Run a server, its broker and workers in this terminal. One Ctrl-C stops them all.

    Parameters
    ----------
    app
        MODULE:ATTR, imported from the current folder.
    workers
        How many worker processes.
    concurrency
        How many tasks each process runs at once (16).
    reload
        Restart the workers when a Python file under the current folder changes.
    port
        The API's port (3001).
    data_dir
        The folder for the database and the embedded broker (.synthorg).
    config
        The settings file (synthorg.yaml, if there is one).
    nats_port
        The embedded broker's port (3003, or any free one).
    """
    from synthorg.cli.dev_session import DevSession
    from synthorg.execution.launch import Launch
    from synthorg.runtime.processes import run_loop

    flags = {
        "server.port": port,
        "server.data_dir": data_dir and str(data_dir),
        "communication.message_bus.nats.port": nats_port,
        "worker.concurrency": concurrency,
    }
    launch = Launch(app, str(config) if config else None, flags)
    return run_loop(DevSession(launch, workers, reload).run())
