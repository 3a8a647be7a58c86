"""Schedules, and the revisions of the apps that declare them."""

from typing import NamedTuple

from synthorg.store.database import Sql, upsert


class ScheduleRecord(NamedTuple):
    name: str
    spec: str
    app: str | None
    next_at: float | None
    last_tick: float | None = None
    last_task_id: str | None = None
    last_error: str | None = None


class Revision(NamedTuple):
    """One version of an app's set of schedules. `seq` orders them by first sight."""

    app: str
    revision: str
    seq: int
    applied: int
    #: The names of the handlers that were last announced with it, with spaces between.
    handlers: str


def _schedules(sql: Sql, condition: str, *values: object) -> list[ScheduleRecord]:
    columns = ", ".join(ScheduleRecord._fields)
    rows = sql.rows(f"SELECT {columns} FROM schedules WHERE {condition}", *values)
    return [ScheduleRecord(*row) for row in rows]


def schedule(sql: Sql, name: str) -> ScheduleRecord | None:
    return next(iter(_schedules(sql, "name = ?", name)), None)


def schedules_after(sql: Sql, name: str, limit: int) -> list[ScheduleRecord]:
    return _schedules(sql, "name > ? ORDER BY name LIMIT ?", name, limit)


def declared_or_named(sql: Sql, names: list[str]) -> list[ScheduleRecord]:
    """Return the schedules that belong to an app, and those of these names that a person made."""
    by_hand = _schedules(sql, "app IS NULL AND name IN ??", names) if names else []
    return _schedules(sql, "app IS NOT NULL") + by_hand


def due_schedules(sql: Sql, now: float, limit: int) -> list[ScheduleRecord]:
    return _schedules(sql, "next_at <= ? ORDER BY next_at LIMIT ?", now, limit)


def next_tick(sql: Sql) -> float | None:
    ((moment,),) = sql.rows("SELECT MIN(next_at) FROM schedules")
    return None if moment is None else float(moment)


def save_schedule(sql: Sql, record: ScheduleRecord) -> None:
    upsert(sql, "schedules", "name", ScheduleRecord._fields, [record])


def delete_schedule(sql: Sql, name: str) -> bool:
    return sql.execute("DELETE FROM schedules WHERE name = ?", name) > 0


def revisions(sql: Sql) -> list[Revision]:
    rows = sql.rows(f"SELECT {', '.join(Revision._fields)} FROM app_revisions")
    return [Revision(*row) for row in rows]


def save_revision(sql: Sql, revision: Revision) -> None:
    upsert(sql, "app_revisions", "app, revision", Revision._fields, [revision])


def delete_revision(sql: Sql, revision: Revision) -> None:
    statement = "DELETE FROM app_revisions WHERE app = ? AND revision = ?"
    sql.execute(statement, revision.app, revision.revision)
