"""Dependencies between tasks, and the stored results of a task's steps."""

from synthorg.store.changes import Edge
from synthorg.store.database import Sql
from synthorg.store.listing import up_to_a_page
from synthorg.tasks.record import Status

_EDGES = (
    f"SELECT {', '.join(f'd.{name}' for name in Edge._fields)}, t.status FROM dependencies d"
    " LEFT JOIN tasks t ON t.seq = d.needs_seq"
)

#: An edge, and the status of the task that it needs; None if that was deleted.
SeenEdge = tuple[Edge, Status | None]


def due_edges(sql: Sql, limit: int) -> list[SeenEdge]:
    rows = sql.rows(f"{_EDGES} WHERE d.due = 1 ORDER BY d.task_seq LIMIT ?", limit)
    return [(Edge(*row[:-1]), row[-1]) for row in rows]


def unmet_edges(sql: Sql, task_seq: int) -> list[SeenEdge]:
    rows = sql.rows(f"{_EDGES} WHERE d.task_seq = ? AND d.seen <> 'met' ORDER BY d.place", task_seq)
    return [(Edge(*row[:-1]), row[-1]) for row in rows]


def mark_seen(sql: Sql, edges: list[Edge]) -> None:
    sql.execute_many(
        "UPDATE dependencies SET seen = ?, due = 0 WHERE task_seq = ? AND place = ?",
        [(edge.seen, edge.task_seq, edge.place) for edge in edges],
    )


def dependants(sql: Sql, seqs: list[int]) -> dict[int, str]:
    """For each of these final tasks that is still needed, name one task that needs it.

    A result is also needed by a failed task, which could not be replayed without it.
    """
    rows = sql.rows(
        "SELECT n.seq, (SELECT t.id FROM dependencies d JOIN tasks t ON t.seq = d.task_seq"
        " WHERE d.needs_seq = n.seq AND t.status <> 'completed' AND t.status <> 'cancelled'"
        " AND (t.status <> 'failed' OR n.status = 'completed') LIMIT 1)"
        " FROM tasks n WHERE n.seq IN ??",
        seqs,
    )
    return {seq: dependant for seq, dependant in rows if dependant is not None}


def dependency_results(sql: Sql, task_seq: int, start: int, limit: int) -> list[str | None]:
    rows = sql.rows(
        "SELECT r.result FROM dependencies d LEFT JOIN task_results r ON r.seq = d.needs_seq"
        " WHERE d.task_seq = ? AND d.place >= ? ORDER BY d.place LIMIT ?",
        task_seq,
        start,
        limit,
    )
    return [result for (result,) in up_to_a_page(rows)]


def steps(sql: Sql, task_seq: int, start: int, limit: int) -> list[tuple[str, str]]:
    rows = sql.rows(
        "SELECT name, result FROM steps WHERE task_seq = ? AND place >= ? ORDER BY place LIMIT ?",
        task_seq,
        start,
        limit,
    )
    return list(up_to_a_page(rows))


def add_step(sql: Sql, task_seq: int, place: int, name: str, result: str) -> bool:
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


def delete_steps(sql: Sql, task_seq: int) -> None:
    sql.execute("DELETE FROM steps WHERE task_seq = ?", task_seq)
