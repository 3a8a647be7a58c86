"""Schema versions. Alembic is imported only when a database needs it, as it is slow to load."""

import sqlite3
from pathlib import Path
from typing import TYPE_CHECKING

from synthorg.errors import StartupError

if TYPE_CHECKING:
    from sqlalchemy import Connection

#: Every revision in `versions/`, oldest first.
REVISIONS = ("0001",)


def is_behind(revision: str | None, database: str) -> bool:
    """Say whether a database needs migrating, and refuse one that this version cannot read."""
    if revision is not None and revision not in REVISIONS:
        raise StartupError(
            f"{database} was written by a newer version of SynthOrg (schema {revision}; this one "
            f"knows up to {REVISIONS[-1]}) and was left untouched; upgrade SynthOrg"
        )
    return revision != REVISIONS[-1]


def upgrade(connection: "Connection") -> None:
    """Migrate to the latest schema, inside the caller's transaction."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    command.upgrade(config, "head")


def upgrade_sqlite(raw: sqlite3.Connection) -> None:
    import sqlalchemy

    engine = sqlalchemy.create_engine(
        "sqlite://", creator=lambda: raw, poolclass=sqlalchemy.StaticPool
    )
    try:
        with engine.begin() as connection:
            # sqlite3 opens no transaction for DDL by itself, and a crash would leave half of it.
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            upgrade(connection)
    except sqlalchemy.exc.DBAPIError as error:
        raise sqlite3.OperationalError(str(error.orig)) from error
