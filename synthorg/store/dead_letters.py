"""Dead letters, and the log of their replays."""

from collections.abc import Container
from typing import NamedTuple

from synthorg.store.database import Sql, where
from synthorg.store.dependencies import DEPENDENCY_FAILED, unmet_edges
from synthorg.store.tasks import INPUT_COLUMNS, TASK_COLUMNS
from synthorg.tasks.record import DeadLetterRecord, Status, TaskInput, TaskRecord

_COLUMNS = ", ".join(f"d.{name}" for name in DeadLetterRecord.__struct_fields__)
_PARENTS_A_READ = 500
_WIDTH = len(DeadLetterRecord.__struct_fields__)
_TASK_END = _WIDTH + len(TaskRecord.__struct_fields__)


class DeadLetterQuery(NamedTuple):
    reason: str | None = None
    name: str | None = None
    queue: str | None = None
    task_id: str | None = None
    created_before: float | None = None


class DeadLetterWithTask(NamedTuple):
    letter: DeadLetterRecord
    task: TaskRecord | None
    input: TaskInput | None


class ReplayRecord(NamedTuple):
    seq: int
    dead_letter_id: str
    task_id: str
    name: str
    reason: str
    actor: str
    created_at: float


class Relative(NamedTuple):
    """A task in the family of one that is replayed."""

    seq: int
    id: str
    parent_id: str | None
    status: Status
    letter_seq: int | None
    #: The tasks that it depends on and that have not completed, if one of them failed it.
    needs: list[str]

    @property
    def replay_seq(self) -> int:
        """Letters and tasks are numbered by one counter, so this is never ambiguous."""
        return self.seq if self.letter_seq is None else self.letter_seq


def _where(filter: DeadLetterQuery) -> tuple[str, list[object]]:
    tests = ("reason = ?", "name = ?", "queue = ?", "task_id = ?", "created_at < ?")
    return where(dict(zip(tests, filter, strict=True)))


def find(sql: Sql, ids: list[str]) -> list[int]:
    """Return the letters that have one of these ids, or whose task has."""
    own = sql.column("SELECT seq AS found FROM dead_letters WHERE id IN ??", ids)
    of_tasks = sql.column("SELECT seq AS found FROM dead_letters WHERE task_id IN ??", ids)
    return sorted({*own, *of_tasks})


def of_task(sql: Sql, task: TaskRecord) -> list[int]:
    statement = "SELECT seq AS found FROM dead_letters WHERE task_id = ? AND task_seq = ?"
    return sql.column(statement, task.id, task.seq)


def matching(
    sql: Sql, filter: DeadLetterQuery, after: int, before: int, limit: int, *, newest: bool
) -> list[int]:
    condition, values = _where(filter)
    found = sql.column(
        f"SELECT seq AS found FROM dead_letters WHERE {condition} AND seq > ? AND seq < ?"
        f" ORDER BY seq {'DESC' if newest else 'ASC'} LIMIT ?",
        *values,
        after,
        before,
        limit,
    )
    return sorted(found, reverse=newest)


def causes(sql: Sql, filter: DeadLetterQuery) -> list[tuple[str, str | None, int]]:
    condition, values = _where(filter)
    return list(
        sql.rows(
            f"SELECT reason, name, COUNT(*) FROM dead_letters WHERE {condition}"
            " GROUP BY reason, name ORDER BY COUNT(*) DESC, reason",
            *values,
        )
    )


def by_seq(sql: Sql, seqs: list[int]) -> list[DeadLetterRecord]:
    rows = sql.rows(f"SELECT {_COLUMNS} FROM dead_letters d WHERE seq IN ?? ORDER BY seq", seqs)
    return [DeadLetterRecord(*row) for row in rows]


def families(sql: Sql, letters: list[int], among: Container[int] | None) -> list[Relative]:
    """Return these letters' tasks, oldest letter first, and then their descendants.

    With `among`, only those that have one of these letters. Otherwise all that have failed or have
    children, except below a cancelled task, which nothing waits for.
    """

    def select(source: str, values: list[int] | list[str]) -> list[Relative]:
        columns = "t.seq, t.id, t.parent_id, t.status, d.seq, t.reason"
        found = []
        for seq, *fields, reason in list(sql.rows(f"SELECT {columns} FROM {source}", values)):
            edges = unmet_edges(sql, seq) if reason == DEPENDENCY_FAILED else []
            found.append(Relative._make((seq, *fields, [edge.needs_id for edge, _ in edges])))
        return found

    chosen = "dead_letters d JOIN tasks t ON t.seq = d.task_seq WHERE d.seq IN ?? ORDER BY d.seq"
    children = (
        "tasks t LEFT JOIN dead_letters d ON d.task_id = t.id AND d.task_seq = t.seq"
        " WHERE t.parent_id IN ?? AND t.parent_id IS NOT NULL AND t.status <> 'cancelled'"
        " AND (t.status = 'failed' OR EXISTS (SELECT 1 FROM tasks c WHERE c.parent_id = t.id))"
    )
    family = {each.id: each for each in select(chosen, letters)}
    parents = list(family)
    while parents:
        found = sorted(select(children, parents[-_PARENTS_A_READ:]))
        del parents[-_PARENTS_A_READ:]
        for each in found:
            is_chosen = among is None or (each.letter_seq is not None and each.letter_seq in among)
            if is_chosen and family.setdefault(each.id, each) is each:
                parents.append(each.id)
    return list(family.values())


def with_tasks(sql: Sql, seqs: list[int]) -> list[DeadLetterWithTask]:
    """Return these letters, newest first, or as many of them as make a page."""
    rows = sql.page(
        f"SELECT {_COLUMNS}, {TASK_COLUMNS}, {INPUT_COLUMNS} FROM dead_letters d"
        " LEFT JOIN tasks t ON t.seq = d.task_seq LEFT JOIN task_inputs i ON i.seq = d.task_seq"
        " WHERE d.seq IN ?? ORDER BY d.seq DESC",
        seqs,
    )
    return [
        DeadLetterWithTask(DeadLetterRecord(*row[:_WIDTH]), None, None)
        if row[_WIDTH] is None
        else DeadLetterWithTask(
            DeadLetterRecord(*row[:_WIDTH]),
            TaskRecord(*row[_WIDTH:_TASK_END]),
            TaskInput(*row[_TASK_END:]),
        )
        for row in rows
    ]


def delete(sql: Sql, seqs: list[int]) -> int:
    return sql.execute("DELETE FROM dead_letters WHERE seq IN ??", seqs)


def older_than(sql: Sql, cutoff: float, limit: int) -> tuple[list[int], list[int]]:
    """Return the old letters that have no task to be deleted with, and old replay records."""
    letters, replays = (
        sql.column(
            f"SELECT seq AS found FROM {table} WHERE {only} AND created_at < ?"
            " ORDER BY created_at LIMIT ?",
            cutoff,
            limit,
        )
        for table, only in (("dead_letters", "task_seq IS NULL"), ("replays", "1 = 1"))
    )
    return letters, replays


def delete_replays(sql: Sql, seqs: list[int]) -> int:
    return sql.execute("DELETE FROM replays WHERE seq IN ??", seqs)


def log_replay(sql: Sql, replay: ReplayRecord) -> None:
    sql.insert("replays", ReplayRecord._fields, [replay])


def replays(sql: Sql, before: int, limit: int) -> list[ReplayRecord]:
    rows = sql.rows(
        f"SELECT {', '.join(ReplayRecord._fields)} FROM replays WHERE seq < ?"
        " ORDER BY seq DESC LIMIT ?",
        before,
        limit,
    )
    return [ReplayRecord(*row) for row in rows]


def count_by_reason(sql: Sql) -> dict[str, int]:
    return dict(sql.rows("SELECT reason, COUNT(*) FROM dead_letters GROUP BY reason"))
