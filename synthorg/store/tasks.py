"""The writer's lookups of tasks. Each is answered from an index."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, starmap

from synthorg.dispatch.rotation import KEY_COLUMNS, SubQueueKey
from synthorg.store.database import Sql, Values
from synthorg.tasks.record import Hold, Status, TaskInput, TaskRecord
from synthorg.tasks.submission import PRIORITIES

TASK_COLUMNS = ", ".join(f"t.{name}" for name in TaskRecord.__struct_fields__)
INPUT_COLUMNS = ", ".join(f"i.{name}" for name in TaskInput.__struct_fields__)

#: A tenant and one of its idempotency or concurrency keys.
ScopedKey = tuple[str, str]

_READY = "status = 'queued' AND hold IS NULL"
_HELD_IN_QUEUE = "status = 'queued' AND queue = ? AND COALESCE(hold, '') = ?"
_HELD_FOR_KEY = "hold = 'concurrency_key' AND tenant = ? AND concurrency_key = ?"
# Ready, but worded so that a planner cannot take the index of all ready tasks for it.
_ADMITTED = (
    "SELECT priority, COUNT(*) FROM tasks WHERE tenant = ? AND concurrency_key = ?"
    " AND concurrency_key IS NOT NULL AND COALESCE(hold, status) = 'queued' GROUP BY priority"
)
_SHARING = f"{_HELD_FOR_KEY} AND concurrency_limit <> 1"
_LOWEST_LIMIT = (
    f"SELECT concurrency_limit FROM tasks WHERE {_SHARING} AND concurrency_limit > ?"
    " ORDER BY concurrency_limit LIMIT 1"
)
# Ranges stand for equalities: asked for an order by seq alone, a planner may walk the whole table.
_OLDEST_ALONE = f"{_HELD_FOR_KEY} AND concurrency_limit < 2 ORDER BY concurrency_limit, seq LIMIT 1"
_OLDEST_SHARING = (
    f"{_SHARING} AND concurrency_limit = ? AND priority BETWEEN ? AND ?"
    " ORDER BY priority, seq LIMIT ?"
)


def _select(sql: Sql, condition: str, *values: object) -> list[TaskRecord]:
    rows = sql.rows(f"SELECT {TASK_COLUMNS} FROM tasks t WHERE {condition}", *values)
    return [TaskRecord(*row) for row in rows]


def _select_each(sql: Sql, condition: str, each: Sequence[Values]) -> list[list[TaskRecord]]:
    found = sql.rows_each(f"SELECT {TASK_COLUMNS} FROM tasks t WHERE {condition}", each)
    return [[TaskRecord(*row) for row in rows] for rows in found]


def by_id(sql: Sql, ids: list[str]) -> list[TaskRecord]:
    return _select(sql, "id IN ??", ids)


def by_seq(sql: Sql, seqs: list[int]) -> list[TaskRecord]:
    return _select(sql, "seq IN ?? ORDER BY seq", seqs)


def by_idempotency_key(sql: Sql, keys: Iterable[ScopedKey]) -> list[TaskRecord]:
    by_tenant: dict[str, list[str]] = {}
    for tenant, key in keys:
        by_tenant.setdefault(tenant, []).append(key)
    condition = "tenant = ? AND idempotency_key IN ?? AND idempotency_key IS NOT NULL"
    return [task for found in _select_each(sql, condition, [*by_tenant.items()]) for task in found]


def inputs(sql: Sql, seqs: list[int]) -> dict[int, TaskInput]:
    rows = sql.rows(f"SELECT {INPUT_COLUMNS} FROM task_inputs i WHERE seq IN ??", seqs)
    return {row[0]: TaskInput(*row) for row in rows}


def leased(sql: Sql) -> list[TaskRecord]:
    stopping = _select(sql, "status = 'cancelled' AND lease IS NOT NULL")
    return _select(sql, "status = 'running'") + stopping


def ready_sub_queues(sql: Sql) -> list[SubQueueKey]:
    columns = ", ".join(KEY_COLUMNS)
    return list(sql.rows(f"SELECT DISTINCT {columns} FROM tasks WHERE {_READY} ORDER BY {columns}"))


def ready_after(
    sql: Sql, reads: list[tuple[SubQueueKey, int]], limit: int
) -> list[list[TaskRecord]]:
    """For each sub-queue and last known seq, return the ready tasks that follow.

    They come without their errors, as the fair queue keeps them.
    """
    columns = TASK_COLUMNS.replace("t.error", "NULL").replace("t.progress", "NULL")
    same_key = " AND ".join(f"{name} = ?" for name in KEY_COLUMNS)
    statement = (
        f"SELECT {columns} FROM tasks t WHERE {_READY} AND {same_key} AND seq > ?"
        " ORDER BY seq LIMIT ?"
    )
    found = sql.rows_each(statement, [(*key, after, limit) for key, after in reads])
    return [list(starmap(TaskRecord, rows)) for rows in found]


def due(sql: Sql, now: float, limit: int) -> list[TaskRecord]:
    return _select(sql, "hold = 'time' AND run_at <= ? ORDER BY run_at, seq LIMIT ?", now, limit)


def due_elsewhere(
    sql: Sql, since: float, now: float, queues: list[str], priority: int, limit: int
) -> list[int]:
    """Find tasks in other queues or above this priority, by reading all that came due `since`."""
    return sql.column(
        "SELECT seq AS found FROM tasks WHERE hold = 'time' AND run_at > ? AND run_at <= ?"
        " AND (priority > ? OR NOT queue IN ??) ORDER BY priority DESC, run_at, seq LIMIT ?",
        since,
        now,
        priority,
        queues,
        limit,
    )


def next_due(sql: Sql) -> float | None:
    ((moment,),) = sql.rows("SELECT MIN(run_at) FROM tasks WHERE hold = 'time'")
    return None if moment is None else float(moment)


def held_for_handlers(sql: Sql, names: list[str], limit: int) -> list[list[int]]:
    """Return the oldest held tasks of each name."""
    statement = "SELECT seq FROM tasks WHERE hold = 'handler' AND name = ? ORDER BY seq LIMIT ?"
    found = sql.rows_each(statement, [(name, limit) for name in names])
    return [[seq for (seq,) in rows] for rows in found]


def names_held_for_handler(sql: Sql) -> list[str]:
    return sql.column("SELECT DISTINCT name AS found FROM tasks WHERE hold = 'handler'")


def admitted_in(sql: Sql, queue: str) -> list[TaskRecord]:
    """Return the queue's tasks that hold a place under a concurrency key, and have not started."""
    admitted = "concurrency_key IS NOT NULL AND COALESCE(hold, status) = 'queued'"
    return _select(sql, f"{admitted} AND queue = ?", queue)


def keys_held_in(sql: Sql, queue: str, hold: Hold) -> list[ScopedKey]:
    statement = f"SELECT DISTINCT tenant, concurrency_key FROM tasks WHERE {_HELD_IN_QUEUE}"
    return list(sql.rows(statement, queue, hold))


def change_hold(sql: Sql, queue: str, old: Hold, new: Hold) -> None:
    sql.execute(f"UPDATE tasks SET hold = ? WHERE {_HELD_IN_QUEUE}", new, queue, old)


def admissible(sql: Sql, running: dict[ScopedKey, int]) -> list[TaskRecord]:
    """Return the tasks that their concurrency keys have room for, given how many run under each.

    Tasks with a lower limit go first: they would otherwise never see the key quiet enough. At a
    limit of 1 they go in the order submitted. Above it they go by priority, and do not wait for
    admitted tasks of a lower one, which may be far back in their queue; the claim checks again.
    """
    counted = sql.rows_each(_ADMITTED, list(running))
    admitted = {key: Counter[int](dict(rows)) for key, rows in zip(running, counted, strict=True)}
    found: list[TaskRecord] = []

    def admit(condition: str, requests: Sequence[Values]) -> None:
        for task in chain.from_iterable(_select_each(sql, condition, requests)):
            found.append(task)
            admitted[task.tenant, task.concurrency_key or ""][task.priority] += 1

    def room(key: ScopedKey, limit: int, priority: int) -> int:
        return limit - running[key] - sum(n for p, n in admitted[key].items() if p >= priority)

    admit(_OLDEST_ALONE, [key for key in running if room(key, 1, 0) > 0])
    limits = {key: max(1, count) for key, count in running.items()}
    while limits:
        lowest = sql.rows_each(_LOWEST_LIMIT, [(*key, limit) for key, limit in limits.items()])
        limits = {key: rows[0][0] for key, rows in zip(limits, lowest, strict=True) if rows}
        for rank in reversed(range(len(PRIORITIES))):
            requests = [(*key, n, rank, rank, room(key, n, rank)) for key, n in limits.items()]
            admit(_OLDEST_SHARING, [each for each in requests if each[-1] > 0])
    return found


def finished_before(
    sql: Sql, status: Status, cutoff: float, after: tuple[float, int], limit: int
) -> list[TaskRecord]:
    return _select(
        sql,
        "status = ? AND finished_at IS NOT NULL AND finished_at < ? AND finished_at >= ?"
        " AND (finished_at > ? OR seq > ?) ORDER BY finished_at, seq LIMIT ?",
        status,
        cutoff,
        after[0],
        *after,
        limit,
    )
