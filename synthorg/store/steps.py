"""The stored results of a task's steps."""

from synthorg.store.database import Sql


def page(sql: Sql, task_seq: int, start: int, limit: int) -> list[tuple[str, str]]:
    return sql.page(
        "SELECT name, result FROM steps WHERE task_seq = ? AND place >= ? ORDER BY place LIMIT ?",
        task_seq,
        start,
        limit,
    )


def add(sql: Sql, task_seq: int, place: int, name: str, result: str) -> bool:
    """Store a step, unless one of that name is there. Say whether it was new."""
    added = sql.execute(
        "INSERT INTO steps (task_seq, name, place, result) VALUES (?, ?, ?, ?)"
        " ON CONFLICT (task_seq, name) DO NOTHING",
        task_seq,
        name,
        place,
        result,
    )
    return added > 0


def delete(sql: Sql, task_seq: int) -> None:
    sql.execute("DELETE FROM steps WHERE task_seq = ?", task_seq)
