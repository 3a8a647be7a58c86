"""The writer's lookups of tasks. Each is answered from an index."""

from collections.abc import Iterable

from synthorg.routing.backlog import Entry, StrandKey
from synthorg.store.database import Sql
from synthorg.tasks.record import Status, TaskInput, TaskRecord

TASK_COLUMNS = ", ".join(f"t.{name}" for name in TaskRecord.__struct_fields__)
INPUT_COLUMNS = ", ".join(f"i.{name}" for name in TaskInput.__struct_fields__)

#: A tenant and one of its idempotency or concurrency keys.
ScopedKey = tuple[str, str]

_READY = "status = 'queued' AND hold IS NULL"
_HELD_FOR_KEY = "hold = 'concurrency_key' AND tenant = ? AND concurrency_key = ?"
_LOWEST_LIMIT = (
    f"SELECT concurrency_limit FROM tasks WHERE {_HELD_FOR_KEY} AND concurrency_limit > ?"
    " ORDER BY concurrency_limit LIMIT 1"
)


def _select(sql: Sql, condition: str, *values: object) -> list[TaskRecord]:
    rows = sql.rows(f"SELECT {TASK_COLUMNS} FROM tasks t WHERE {condition}", *values)
    return [TaskRecord(*row) for row in rows]


def by_id(sql: Sql, ids: list[str]) -> list[TaskRecord]:
    return _select(sql, "id IN ??", ids)


def by_seq(sql: Sql, seqs: list[int]) -> list[TaskRecord]:
    return _select(sql, "seq IN ?? ORDER BY seq", seqs)


def by_idempotency_key(sql: Sql, keys: Iterable[ScopedKey]) -> list[TaskRecord]:
    by_tenant: dict[str, list[str]] = {}
    for tenant, key in keys:
        by_tenant.setdefault(tenant, []).append(key)
    condition = "tenant = ? AND idempotency_key IN ?? AND idempotency_key IS NOT NULL"
    return [task for pair in by_tenant.items() for task in _select(sql, condition, *pair)]


def inputs(sql: Sql, seqs: list[int]) -> dict[int, TaskInput]:
    rows = sql.rows(f"SELECT {INPUT_COLUMNS} FROM task_inputs i WHERE seq IN ??", seqs)
    return {row[0]: TaskInput(*row) for row in rows}


def leased(sql: Sql) -> list[TaskRecord]:
    stopping = _select(sql, "status = 'cancelled' AND lease IS NOT NULL")
    return _select(sql, "status = 'running'") + stopping


def ready_strands(sql: Sql) -> list[StrandKey]:
    rows = sql.rows(
        f"SELECT DISTINCT queue, tier, priority, tenant, name FROM tasks WHERE {_READY}"
        " ORDER BY queue, tier, priority, tenant, name"
    )
    return [StrandKey((queue, tier), *rest) for queue, tier, *rest in rows]


def ready_entries(sql: Sql, reads: list[tuple[StrandKey, int, int]]) -> list[list[Entry]]:
    """For each strand, last known seq and limit, return the ready tasks that follow."""
    statement = (
        f"SELECT seq, id, tokens FROM tasks WHERE {_READY} AND queue = ? AND tier = ?"
        " AND priority = ? AND tenant = ? AND name = ? AND seq > ? ORDER BY seq LIMIT ?"
    )
    return [
        [Entry(*row) for row in sql.rows(statement, *key.lane, *key[1:], after, limit)]
        for key, after, limit in reads
    ]


def due(sql: Sql, now: float, limit: int) -> list[TaskRecord]:
    return _select(sql, "hold = 'time' AND run_at <= ? ORDER BY run_at, seq LIMIT ?", now, limit)


def next_due(sql: Sql) -> float | None:
    ((moment,),) = sql.rows("SELECT MIN(run_at) FROM tasks WHERE hold = 'time'")
    return None if moment is None else float(moment)


def held_for_handler(sql: Sql, name: str, limit: int) -> list[TaskRecord]:
    return _select(sql, "hold = 'handler' AND name = ? ORDER BY seq LIMIT ?", name, limit)


def names_held_for_handler(sql: Sql) -> list[str]:
    return sql.column("SELECT DISTINCT name AS found FROM tasks WHERE hold = 'handler'")


def admissible(sql: Sql, running: dict[ScopedKey, int]) -> list[TaskRecord]:
    """Return the tasks that their concurrency keys have room for, given how many run under each.

    Tasks with a lower limit go first: they would otherwise never see the key quiet enough.
    """
    found = []
    for key, taken in running.items():
        ((admitted,),) = sql.rows(
            "SELECT COUNT(*) FROM tasks WHERE tenant = ? AND concurrency_key = ?"
            f" AND concurrency_key IS NOT NULL AND {_READY}",
            *key,
        )
        taken += admitted
        limit = 0
        while lowest := list(sql.rows(_LOWEST_LIMIT, *key, max(taken, limit))):
            limit = lowest[0][0]
            condition = f"{_HELD_FOR_KEY} AND concurrency_limit = ? ORDER BY seq LIMIT ?"
            tasks = _select(sql, condition, *key, limit, limit - taken)
            found += tasks
            taken += len(tasks)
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
