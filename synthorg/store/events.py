"""Events: one task's history, and those of all tasks in order."""

from synthorg.store.database import Sql
from synthorg.tasks.record import EventRecord

_COLUMNS = ", ".join(f"e.{name}" for name in EventRecord.__struct_fields__)


def events_after(sql: Sql, event_id: int, limit: int) -> list[tuple[str, EventRecord]]:
    """Return events in order, each with its task's id.

    The single writer numbers events as it commits them, so none can appear behind a reader.
    """
    rows = sql.rows(
        f"SELECT (SELECT id FROM tasks WHERE seq = e.task_seq), {_COLUMNS} FROM events e"
        " WHERE e.id > ? ORDER BY e.id LIMIT ?",
        event_id,
        limit,
    )
    return [(row[0], EventRecord(*row[1:])) for row in rows]


def history(sql: Sql, task_seq: int, before: int, limit: int) -> list[EventRecord]:
    rows = sql.rows(
        f"SELECT {_COLUMNS} FROM events e WHERE task_seq = ? AND id < ? ORDER BY id DESC LIMIT ?",
        task_seq,
        before,
        limit,
    )
    return [EventRecord(*row) for row in rows]
