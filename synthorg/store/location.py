"""Which database the settings name."""

import importlib.util
import re
from pathlib import Path

from synthorg.config import Settings
from synthorg.errors import ConfigError
from synthorg.store.database import Database
from synthorg.store.sqlite import SqliteDatabase

_SQLITE = "sqlite:///"
_POSTGRES = re.compile(r"postgres(?:ql)?(?:\+\w+)?(://.*)", re.DOTALL)


def postgres_url(settings: Settings) -> str | None:
    """Return the URL as the driver takes it, or None if the store is SQLite."""
    url = settings.database_url and settings.database_url.get_secret_value()
    if not (match := _POSTGRES.fullmatch(url or "")):
        return None
    if importlib.util.find_spec("psycopg") is None:
        raise ConfigError("database_url: PostgreSQL needs SynthOrg's extra 'postgres'; install it")
    return f"postgresql{match[1]}"


def sqlite_path(settings: Settings) -> Path:
    if settings.database_url is None:
        return settings.server.data_dir / "synthorg.db"
    url = settings.database_url.get_secret_value()
    if _POSTGRES.fullmatch(url):
        raise ConfigError(
            "database_url: this works on a SQLite store; for PostgreSQL use its own tools, "
            "such as pg_dump"
        )
    path = url.removeprefix(_SQLITE)
    if path in (url, "", ":memory:"):
        raise ConfigError(
            f"database_url: expected postgresql://..., or {_SQLITE}PATH with the path of a file"
        )
    return Path(path)


def database_for(settings: Settings) -> Database:
    if url := postgres_url(settings):
        from synthorg.store.postgres.database import PostgresDatabase

        return PostgresDatabase(url)
    return SqliteDatabase(sqlite_path(settings))
