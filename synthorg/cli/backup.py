"""`synthorg backup`."""

import time
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from synthorg.cli import output
from synthorg.cli.options import Config
from synthorg.errors import ConfigError


def backup(
    target: Annotated[Path | None, Parameter(alias=("--output", "-o"))] = None,
    *,
    data_dir: Path | None = None,
    database_url: str | None = None,
    config: Config = None,
    force: bool = False,
) -> None:
    """Copy one consistent moment of the SQLite store, even while the server runs.

    To restore it, stop the server and put the copy in an empty data folder as synthorg.db.

    Parameters
    ----------
    target
        The file or folder to write to (synthorg-TIME.db here).
    data_dir
        The server's data folder (.synthorg).
    database_url
        sqlite:///PATH, if the store is elsewhere.
    force
        Replace the target if it exists.
    """
    from synthorg.config import load_settings
    from synthorg.store.location import sqlite_path
    from synthorg.store.sqlite import back_up

    flags = {"server.data_dir": data_dir, "database_url": database_url}
    source = sqlite_path(load_settings(config, flags, purpose="store"))
    if not source.is_file():
        raise ConfigError(f"there is no database at {source}; name its folder with --data-dir")
    if target is None or target.is_dir():
        target = (target or Path()) / time.strftime("synthorg-%Y%m%d-%H%M%S.db")
    live = {Path(f"{source.resolve()}{suffix}") for suffix in ("", "-wal", "-shm")}
    if target.resolve() in live:
        raise ConfigError(f"{target} is the database itself; choose another file")
    if target.exists() and not force:
        raise ConfigError(f"{target} exists; choose another file, or pass --force")
    back_up(source, target)
    output.say(f"Backed up {source} to {target} ({target.stat().st_size / 1e6:,.1f} MB).")
