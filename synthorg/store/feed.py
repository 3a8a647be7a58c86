"""Reads for those who watch the whole system: the events of all tasks, and what metrics count."""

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


def letters_by_reason(sql: Sql) -> dict[str, int]:
    return dict(sql.rows("SELECT reason, COUNT(*) FROM dead_letters GROUP BY reason"))


def notices_owed(sql: Sql) -> int:
    ((count,),) = sql.rows("SELECT COUNT(*) FROM notices")
    return int(count)
