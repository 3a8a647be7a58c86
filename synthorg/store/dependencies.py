"""Dependencies between tasks."""

from synthorg.store.changes import Edge
from synthorg.store.database import Sql
from synthorg.tasks.record import Status

DEPENDENCY_FAILED = "dependency_failed"

_EDGE_COLUMNS = ", ".join(f"d.{name}" for name in Edge._fields)
_EDGES = (
    f"SELECT {_EDGE_COLUMNS}, t.status FROM dependencies d LEFT JOIN tasks t ON t.seq = d.needs_seq"
)

#: An edge, and the status of the task that it needs; None if that was deleted.
EdgeWithStatus = tuple[Edge, Status | None]


def due_edges(sql: Sql, limit: int) -> list[EdgeWithStatus]:
    rows = sql.rows(f"{_EDGES} WHERE d.due = 1 ORDER BY d.task_seq LIMIT ?", limit)
    return [(Edge(*row[:-1]), row[-1]) for row in rows]


def unmet_edges(sql: Sql, task_seq: int) -> list[EdgeWithStatus]:
    rows = sql.rows(f"{_EDGES} WHERE d.task_seq = ? AND d.seen <> 'met' ORDER BY d.place", task_seq)
    return [(Edge(*row[:-1]), row[-1]) for row in rows]


def failure_edges(sql: Sql, failed: list[int], limit: int) -> list[EdgeWithStatus]:
    """Return the edges along which these failures spread, as if they had done so."""
    return _downstream(sql, failed, "t.status = 'waiting'", "failed", limit)


def revival_edges(sql: Sql, revived: list[int], limit: int) -> list[EdgeWithStatus]:
    """Return the edges along which these revivals spread, as if they had done so."""
    only_cause = f"d.seen = 'broken' AND t.broken = 1 AND t.reason = '{DEPENDENCY_FAILED}'"
    return _downstream(sql, revived, only_cause, "waiting", limit)


def _downstream(
    sql: Sql, seqs: list[int], follows: str, status: Status, limit: int
) -> list[EdgeWithStatus]:
    # Both databases stop the recursion once the limit is reached, nearest edges first. The subquery
    # and the outer join fix the order: a planner may otherwise start from all the waiting tasks.
    followed = f"(SELECT {follows} FROM tasks t WHERE t.seq = d.task_seq)"
    rows = sql.rows(
        f"WITH RECURSIVE reached AS (SELECT {_EDGE_COLUMNS} FROM dependencies d"
        f" WHERE d.needs_seq IN ?? AND {followed} UNION SELECT {_EDGE_COLUMNS} FROM reached r"
        f" LEFT JOIN dependencies d ON d.needs_seq = r.task_seq WHERE {followed})"
        " SELECT * FROM reached LIMIT ?",
        seqs,
        limit,
    )
    return [(Edge(*row), status) for row in rows]


def mark_seen(sql: Sql, edges: list[Edge]) -> None:
    rows = [(edge.seen, 0, edge.task_seq, edge.place) for edge in edges]
    sql.update("dependencies", ("seen", "due"), ("task_seq", "place"), rows)


def dependants(sql: Sql, seqs: list[int]) -> dict[int, str]:
    """For each of these final tasks that is still needed, name one task that needs it.

    A result is also needed by a failed task, which could not be replayed without it.
    """
    rows = sql.rows(
        "SELECT n.seq, (SELECT (SELECT id FROM tasks WHERE seq = d.task_seq) FROM dependencies d"
        " WHERE d.needs_seq = n.seq AND (SELECT t.status NOT IN ('completed', 'cancelled')"
        " AND (t.status <> 'failed' OR n.status = 'completed') FROM tasks t"
        " WHERE t.seq = d.task_seq) LIMIT 1) FROM tasks n WHERE n.seq IN ??",
        seqs,
    )
    return {seq: dependant for seq, dependant in rows if dependant is not None}


def dependency_results(sql: Sql, task_seq: int, start: int, limit: int) -> list[str | None]:
    rows = sql.page(
        "SELECT r.result FROM dependencies d LEFT JOIN task_results r ON r.seq = d.needs_seq"
        " WHERE d.task_seq = ? AND d.place >= ? ORDER BY d.place LIMIT ?",
        task_seq,
        start,
        limit,
    )
    return [result for (result,) in rows]
