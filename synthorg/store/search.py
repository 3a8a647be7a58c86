"""Searching tasks a bounded stretch at a time: an index gives candidates, which are then tested."""

import heapq
import json
import re
from typing import NamedTuple

from synthorg.store.database import Sql, where
from synthorg.store.tasks import TASK_COLUMNS
from synthorg.tasks.record import Status, TaskRecord

#: How much of a long value is searched, and how much of the arguments a list shows.
SEARCHED_CHARACTERS = 4096
PREVIEW_CHARACTERS = 160

_TEXTS = ("t.id", "t.name", "t.idempotency_key", "t.error", "i.args", "i.kwargs", "i.metadata")


class Query(NamedTuple):
    statuses: list[Status]
    queue: str | None = None
    name: str | None = None
    tenant: str | None = None
    parent_id: str | None = None
    text: str | None = None

    @property
    def is_indexed(self) -> bool:
        """Whether every candidate is a match."""
        return not (self.text or self.tenant or self.parent_id)


class TaskPreview(NamedTuple):
    """A task, with one character more of its arguments than a list shows."""

    record: TaskRecord
    args: str
    kwargs: str


def candidates(sql: Sql, query: Query, before: int, limit: int) -> list[int]:
    """Return the newest tasks in the index that suits the query best."""
    if query.parent_id:
        return _newest(sql, "parent_id = ?", [query.parent_id], before, limit)
    if query.tenant:
        return _newest(sql, "tenant = ? AND tenant <> ''", [query.tenant], before, limit)
    if not (query.statuses or query.queue or query.name):
        return _newest(sql, "1 = 1", [], before, limit)
    condition, values = where(_of_group(query))
    groups = sql.rows(f"SELECT status, queue, name FROM task_counts WHERE {condition}", *values)
    found: list[int] = []
    for group in list(groups):
        floor = found[-1] if len(found) == limit else 0
        in_group = "status = ? AND queue = ? AND name = ? AND seq > ?"
        found = heapq.nlargest(
            limit, found + _newest(sql, in_group, [*group, floor], before, limit)
        )
    return found


def _newest(sql: Sql, condition: str, values: list[object], before: int, limit: int) -> list[int]:
    statement = f"SELECT seq AS found FROM tasks WHERE {condition} AND seq < ?"
    found = sql.column(f"{statement} ORDER BY seq DESC LIMIT ?", *values, before, limit)
    return sorted(found, reverse=True)


def _of_group(query: Query) -> dict[str, object]:
    return {
        "status IN ??": query.statuses or None,
        "queue = ?": query.queue,
        "name = ?": query.name,
    }


def matching(sql: Sql, query: Query, seqs: list[int]) -> list[int]:
    """Return those of these tasks that match, newest first."""
    condition, values = where(
        _of_group(query) | {"tenant = ?": query.tenant, "parent_id = ?": query.parent_id}
    )
    if query.text:
        tests = [(column, pattern) for pattern in _patterns(query.text) for column in _TEXTS]
        like = f"lower(substr({{}}, 1, {SEARCHED_CHARACTERS})) LIKE ? ESCAPE '!'"
        condition += f" AND ({' OR '.join(like.format(column) for column, _ in tests)})"
        values += [pattern for _, pattern in tests]
    # Inside CASE, the condition cannot tempt a planner away from looking each task up by its key.
    found = sql.column(
        "SELECT t.seq AS found FROM tasks t LEFT JOIN task_inputs i ON i.seq = t.seq"
        f" WHERE t.seq IN ?? AND CASE WHEN {condition} THEN 1 ELSE 0 END = 1",
        seqs,
        *values,
    )
    return sorted(found, reverse=True)


def _patterns(text: str) -> list[str]:
    """The text as it stands, and as JSON may spell it. Both databases fold only ASCII's case."""
    spellings = {text, json.dumps(text)[1:-1], json.dumps(text, ensure_ascii=False)[1:-1]}
    folded = sorted(each.encode().lower().decode() for each in spellings)
    return ["%" + re.sub("[!%_]", r"!\g<0>", each) + "%" for each in folded]


def exact_matches(sql: Sql, query: Query, limit: int) -> list[int]:
    """Return the matches whose id or idempotency key is the query's whole text, however old."""
    if not query.text:
        return []
    by_id = sql.column("SELECT seq AS found FROM tasks WHERE id = ?", query.text)
    by_key = sql.column(
        "SELECT seq AS found FROM tasks WHERE idempotency_key = ? AND idempotency_key IS NOT NULL"
        " ORDER BY tenant LIMIT ?",
        query.text,
        limit,
    )
    return matching(sql, query, by_id + by_key)[:limit] if by_id or by_key else []


def previews(sql: Sql, seqs: list[int]) -> list[TaskPreview]:
    """Return these tasks in the order given, but for any that were deleted."""
    cut = PREVIEW_CHARACTERS + 1
    rows = sql.rows(
        f"SELECT {TASK_COLUMNS}, substr(i.args, 1, {cut}), substr(i.kwargs, 1, {cut})"
        " FROM tasks t LEFT JOIN task_inputs i ON i.seq = t.seq WHERE t.seq IN ??",
        seqs,
    )
    found = {row[0]: TaskPreview(TaskRecord(*row[:-2]), *row[-2:]) for row in rows}
    return [found[seq] for seq in seqs if seq in found]


def ids(sql: Sql, seqs: list[int]) -> list[str]:
    """Return the ids of these tasks, newest first."""
    rows = sql.rows("SELECT id FROM tasks WHERE seq IN ?? ORDER BY seq DESC", seqs)
    return [task_id for (task_id,) in rows]
