"""Reads for people and producers: tasks, their results and their counts."""

import heapq
import math
from collections.abc import Iterable
from typing import NamedTuple

from synthorg.store.database import Row, Sql, up_to_a_page, where
from synthorg.store.tasks import INPUT_COLUMNS, TASK_COLUMNS
from synthorg.tasks.record import Status, TaskInput, TaskRecord

NO_CURSOR = 2**62

_FRONT = 50
_TASK_WIDTH = len(TaskRecord.__struct_fields__)
_FULL_TASK = (
    f"SELECT {TASK_COLUMNS}, {INPUT_COLUMNS}, r.result FROM tasks t"
    " LEFT JOIN task_inputs i ON i.seq = t.seq LEFT JOIN task_results r ON r.seq = t.seq"
)


class FullTask(NamedTuple):
    record: TaskRecord
    input: TaskInput
    result: str | None


class TaskFilter(NamedTuple):
    status: Status | None = None
    queue: str | None = None
    name: str | None = None
    tenant: str | None = None
    parent_id: str | None = None


def full_tasks(sql: Sql, seqs: list[int]) -> list[FullTask]:
    """Return these tasks, newest first, or as many of them as make a page."""
    return _full_tasks(sql.page(f"{_FULL_TASK} WHERE t.seq IN ?? ORDER BY t.seq DESC", seqs))


def full_task(sql: Sql, task_id: str) -> FullTask | None:
    return next(iter(_full_tasks(sql.rows(f"{_FULL_TASK} WHERE t.id = ?", task_id))), None)


def _full_tasks(rows: Iterable[Row]) -> list[FullTask]:
    return [
        FullTask(TaskRecord(*row[:_TASK_WIDTH]), TaskInput(*row[_TASK_WIDTH:-1]), row[-1])
        for row in rows
    ]


def outcomes(sql: Sql, ids: list[str]) -> list[tuple[str, Status | None, str | None]]:
    """Return the id, status and result of each task in order, for as many as make a page."""
    rows = sql.page(
        "SELECT t.id, t.status, (SELECT result FROM task_results r WHERE r.seq = t.seq)"
        " FROM tasks t WHERE t.id IN ??",
        ids,
    )
    known = {row[0]: row for row in rows}
    if len(known) == len(ids):
        return [known[task_id] for task_id in ids]
    # Some are repeated or unknown, or their results did not fit the page.
    if sql.column("SELECT id AS found FROM tasks WHERE id IN ?? LIMIT 1", [*{*ids} - {*known}]):
        return outcomes(sql, ids[: len(rows) or 1])
    return list(up_to_a_page(known.get(each, (each, None, None)) for each in ids))


def unfinished(sql: Sql, ids: list[str]) -> list[str]:
    return sql.column("SELECT id AS found FROM tasks WHERE id IN ?? AND finished_at IS NULL", ids)


def newest_in_groups(sql: Sql, filter: TaskFilter, before: int, limit: int) -> list[int]:
    """Find tasks by status, queue and name, by merging the newest of each group that matches."""
    condition, values = where(_group_conditions(filter))
    found: list[int] = []
    for group in list(
        sql.rows(f"SELECT status, queue, name FROM task_counts WHERE {condition}", *values)
    ):
        newest = sql.column(
            "SELECT seq AS found FROM tasks WHERE status = ? AND queue = ? AND name = ?"
            " AND seq < ? AND seq > ? ORDER BY seq DESC LIMIT ?",
            *group,
            before,
            found[-1] if len(found) == limit else 0,
            limit,
        )
        found = heapq.nlargest(limit, found + newest)
    return found


def newest_matching(sql: Sql, filter: TaskFilter, before: int, limit: int) -> list[int]:
    """Find tasks by any filter. This may read every task of a tenant."""
    condition, values = where(
        _group_conditions(filter)
        | {"tenant = ? AND tenant <> ''": filter.tenant, "parent_id = ?": filter.parent_id}
    )
    found = sql.column(
        f"SELECT seq AS found FROM tasks WHERE {condition} AND seq < ? ORDER BY seq DESC LIMIT ?",
        *values,
        before,
        limit,
    )
    return sorted(found, reverse=True)


def _group_conditions(filter: TaskFilter) -> dict[str, object]:
    return {"status = ?": filter.status, "queue = ?": filter.queue, "name = ?": filter.name}


def counts(sql: Sql) -> list[tuple[Status, str, int]]:
    """Return the number of tasks for each status and queue."""
    rows = sql.rows("SELECT status, queue, SUM(count) FROM task_counts GROUP BY status, queue")
    return [(status, queue, int(count)) for status, queue, count in rows]


def queued_since(sql: Sql) -> dict[str, float]:
    """Return, for each queue, when the longest wait at its front began.

    The very first task may have been queued again a moment ago, after a retry or a delay. An
    index by that time would be exact, and would cost every write.
    """
    groups = list(sql.rows("SELECT queue, name FROM task_counts WHERE status = 'queued'"))
    fronts = sql.rows_each(
        "SELECT MIN(queued_at) FROM (SELECT queued_at FROM tasks WHERE status = 'queued'"
        f" AND queue = ? AND name BETWEEN ? AND ? ORDER BY name, seq LIMIT {_FRONT}) AS front",
        [(queue, name, name) for queue, name in groups],
    )
    since: dict[str, float] = {}
    for (queue, _name), ((moment,),) in zip(groups, fronts, strict=True):
        if moment is not None:
            since[queue] = min(moment, since.get(queue, math.inf))
    return since


def names_by_queue(sql: Sql) -> list[tuple[str, str]]:
    """Return each queue with each handler that has tasks there."""
    return list(sql.rows("SELECT DISTINCT queue, name FROM task_counts"))
