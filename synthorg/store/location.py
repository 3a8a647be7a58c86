"""Which database the settings name."""

from pathlib import Path

from synthorg.config import Settings
from synthorg.errors import ConfigError
from synthorg.store.database import Database
from synthorg.store.sqlite import SqliteDatabase

_SQLITE = "sqlite:///"


def sqlite_path(settings: Settings) -> Path:
    if settings.database_url is None:
        return settings.server.data_dir / "synthorg.db"
    url = settings.database_url.get_secret_value()
    path = url.removeprefix(_SQLITE)
    if path in (url, "", ":memory:"):
        raise ConfigError(f"database_url: expected {_SQLITE}PATH, with the path of a file")
    return Path(path)


def database_for(settings: Settings) -> Database:
    return SqliteDatabase(sqlite_path(settings))
