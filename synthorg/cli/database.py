"""`synthorg database`."""

import contextlib
import fcntl
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from synthorg.errors import ConfigError, StartupError

app = App(name="database", help="Look after the database.")


@app.command
def copy(
    *,
    to: str | None = None,
    source: Annotated[Path | None, Parameter(name="--from")] = None,
    data_dir: Path | None = None,
    config: Path | None = None,
) -> None:
    """Copy a stopped server's SQLite store to an empty PostgreSQL database, whole or not at all.

    Parameters
    ----------
    to
        postgresql://... Put one with a password in SYNTHORG_DATABASE_URL instead.
    source
        The SQLite file, if it is not the one that the settings name.
    data_dir
        The server's data folder (.synthorg).
    config
        The settings file (synthorg.yaml, if there is one).
    """
    import asyncio

    from rich.console import Console
    from rich.progress import Progress

    from synthorg.config import load_settings
    from synthorg.store.location import postgres_url, sqlite_path

    folder = {"server.data_dir": data_dir and str(data_dir)}
    settings = load_settings(config, folder, purpose="store")
    url = postgres_url(load_settings(config, {"database_url": to}, purpose="store"))
    if url is None:
        raise ConfigError("name the target with --to postgresql://..., or SYNTHORG_DATABASE_URL")
    if postgres_url(settings):
        settings = settings.model_copy(update={"database_url": None})
    source = source or sqlite_path(settings)
    if not source.is_file():
        raise ConfigError(f"there is no SQLite store at {source}; give --data-dir or --from")

    from synthorg.store.postgres.database import PostgresDatabase
    from synthorg.store.postgres.from_sqlite import copy_store

    target, console = PostgresDatabase(url), Console(stderr=True)
    with (
        _no_server_on(source),
        Progress(console=console, transient=True, disable=not console.is_terminal) as bar,
    ):
        line = bar.add_task("Copying", total=None)
        copying = copy_store(source, target, lambda n, of: bar.update(line, completed=n, total=of))
        rows = asyncio.run(copying)
    print(
        f"Copied {rows['tasks']:,} tasks, {rows['dead_letters']:,} dead letters and "
        f"{rows['schedules']:,} schedules to the database {target.label}.\n"
        f"Start the server with that database_url. {source} was left in place."
    )


@contextlib.contextmanager
def _no_server_on(store: Path) -> Iterator[None]:
    """Hold the locks that a server on this store would: what it wrote later would be lost."""
    with contextlib.ExitStack() as stack:
        for path in (store.with_name("server.lock"), store.with_name(f"{store.name}.lock")):
            try:
                fcntl.lockf(stack.enter_context(path.open("r")), fcntl.LOCK_SH | fcntl.LOCK_NB)
            except FileNotFoundError:
                continue
            except OSError:
                raise StartupError(f"a server is using {store}; stop it first") from None
        yield
