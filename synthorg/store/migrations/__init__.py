"""Schema versions. Alembic is imported only when a database needs it, as it is slow to load."""

import threading
from pathlib import Path
from typing import Any

from synthorg.errors import StartupError

#: Every revision in `versions/`, oldest first.
REVISIONS = ("0001", "0002")

# Alembic keeps the running migration in module globals.
_ONE_AT_A_TIME = threading.Lock()


def is_behind(revision: str | None, database: str) -> bool:
    """Say whether a database needs migrating, and refuse one that this version cannot read."""
    if revision is not None and revision not in REVISIONS:
        raise StartupError(
            f"{database} was written by a newer version of SynthOrg (schema {revision}; this one "
            f"knows up to {REVISIONS[-1]}) and was left untouched; upgrade SynthOrg"
        )
    return revision != REVISIONS[-1]


def upgrade_on(dialect: str, raw: Any) -> None:
    """Migrate to the latest schema in one transaction, on a connection of the driver's own."""
    import sqlalchemy
    from alembic import command
    from alembic.config import Config

    engine = sqlalchemy.create_engine(dialect, creator=lambda: raw, poolclass=sqlalchemy.StaticPool)
    try:
        with _ONE_AT_A_TIME, engine.begin() as connection:
            if connection.dialect.name == "sqlite":
                # sqlite3 opens no transaction for DDL by itself, and a crash would leave half.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
            command.upgrade(config, "head")
    except sqlalchemy.exc.DBAPIError as error:
        raise (error.orig or error) from None
