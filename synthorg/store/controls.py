"""What steers tasks and must outlast a restart: handlers, pauses, buckets and schedules."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from synthorg.store.database import Sql, Values
from synthorg.tasks.protocol import HandlerSpec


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
    #: The names of the handlers that were announced with it, with spaces between.
    handlers: str


def _upsert(sql: Sql, table: str, key: str, columns: Sequence[str], rows: Sequence[Values]) -> None:
    updates = ", ".join(f"{name} = excluded.{name}" for name in columns)
    sql.insert(table, columns, rows, f"ON CONFLICT ({key}) DO UPDATE SET {updates}")


def handlers(sql: Sql) -> dict[str, tuple[HandlerSpec, float]]:
    rows = sql.rows("SELECT name, spec, announced_at FROM handlers")
    return {name: (msgspec.json.decode(spec, type=HandlerSpec), at) for name, spec, at in rows}


def save_handlers(sql: Sql, specs: list[HandlerSpec], now: float) -> None:
    rows = {spec.name: (spec.name, msgspec.json.encode(spec).decode(), now) for spec in specs}
    _upsert(sql, "handlers", "name", ("name", "spec", "announced_at"), list(rows.values()))


def paused_queues(sql: Sql) -> list[str]:
    return sql.column("SELECT name AS found FROM paused_queues")


def set_paused(sql: Sql, queue: str, paused: bool) -> None:
    if paused:
        _upsert(sql, "paused_queues", "name", ("name",), [(queue,)])
    else:
        sql.execute("DELETE FROM paused_queues WHERE name = ?", queue)


def buckets(sql: Sql) -> dict[str, tuple[float, float]]:
    return {
        name: (level, at) for name, level, at in sql.rows("SELECT name, level, at FROM buckets")
    }


def save_buckets(sql: Sql, levels: list[tuple[str, float, float]]) -> None:
    _upsert(sql, "buckets", "name", ("name", "level", "at"), levels)


def _schedules(sql: Sql, condition: str, *values: object) -> list[ScheduleRecord]:
    columns = ", ".join(ScheduleRecord._fields)
    rows = sql.rows(f"SELECT {columns} FROM schedules WHERE {condition}", *values)
    return [ScheduleRecord(*row) for row in rows]


def schedule(sql: Sql, name: str) -> ScheduleRecord | None:
    return next(iter(_schedules(sql, "name = ?", name)), None)


def schedules_after(sql: Sql, name: str, limit: int) -> list[ScheduleRecord]:
    return _schedules(sql, "name > ? ORDER BY name LIMIT ?", name, limit)


def schedules_of(sql: Sql, app: str) -> list[ScheduleRecord]:
    return _schedules(sql, "app = ?", app)


def due_schedules(sql: Sql, now: float, limit: int) -> list[ScheduleRecord]:
    return _schedules(sql, "next_at <= ? ORDER BY next_at LIMIT ?", now, limit)


def next_tick(sql: Sql) -> float | None:
    ((moment,),) = sql.rows("SELECT MIN(next_at) FROM schedules")
    return None if moment is None else float(moment)


def save_schedule(sql: Sql, record: ScheduleRecord) -> None:
    _upsert(sql, "schedules", "name", ScheduleRecord._fields, [record])


def delete_schedule(sql: Sql, name: str) -> bool:
    return sql.execute("DELETE FROM schedules WHERE name = ?", name) > 0


def revisions(sql: Sql) -> list[Revision]:
    rows = sql.rows(f"SELECT {', '.join(Revision._fields)} FROM app_revisions")
    return [Revision(*row) for row in rows]


def save_revision(sql: Sql, revision: Revision) -> None:
    _upsert(sql, "app_revisions", "app, revision", Revision._fields, [revision])
