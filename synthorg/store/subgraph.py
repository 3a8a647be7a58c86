"""The part of the dependency graph around one task."""

from typing import NamedTuple

from synthorg.store.database import Sql
from synthorg.tasks.record import Status

# Each gives edges as (the task that is needed, the task that needs it).
_NEEDS = "SELECT needs_seq, task_seq FROM dependencies WHERE task_seq = ? ORDER BY place LIMIT ?"
_NEEDED_BY = "SELECT needs_seq, task_seq FROM dependencies WHERE needs_seq = ? LIMIT ?"


class Subgraph(NamedTuple):
    #: The id, name and status of each task, oldest first.
    tasks: list[tuple[str, str, Status]]
    edges: list[tuple[str, str]]
    is_cut: bool


def around(sql: Sql, task_id: str, most: int) -> Subgraph | None:
    """Return a task with up to `most` tasks upstream and as many downstream, nearest first."""
    found = sql.column("SELECT seq AS found FROM tasks WHERE id = ?", task_id)
    if not found:
        return None
    upstream, cut_above = _walk(sql, found[0], _NEEDS, most)
    downstream, cut_below = _walk(sql, found[0], _NEEDED_BY, most)
    edges = sorted(upstream | downstream)
    seqs = list({*found, *(seq for edge in edges for seq in edge)})
    rows = sql.rows("SELECT seq, id, name, status FROM tasks WHERE seq IN ?? ORDER BY seq", seqs)
    tasks = {row[0]: row[1:] for row in rows}
    return Subgraph(
        list(tasks.values()),
        [(tasks[a][0], tasks[b][0]) for a, b in edges if a in tasks and b in tasks],
        cut_above or cut_below,
    )


def _walk(sql: Sql, start: int, step: str, most: int) -> tuple[set[tuple[int, int]], bool]:
    seen, frontier, edges, is_cut = {start}, [start], set(), False
    while frontier:
        reached = sql.rows_each(step, [(seq, most + 1) for seq in frontier])
        frontier = []
        for edge in (edge for rows in reached for edge in rows):
            new = set(edge) - seen
            if new and len(seen) > most:
                is_cut = True
                continue
            seen |= new
            frontier += new
            edges.add(edge)
    return edges, is_cut
