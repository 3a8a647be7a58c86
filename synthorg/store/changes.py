"""Write all that a batch has staged, with one statement for each kind of row."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import astuple

from synthorg.store.database import Sql
from synthorg.tasks.record import FINAL, EventRecord, LetterRecord, Notice, TaskInput, TaskRecord

_COLUMNS = TaskRecord.__struct_fields__
_OPTIONS = slice(_COLUMNS.index("requested"), _COLUMNS.index("status"))
_STATE = slice(_COLUMNS.index("status"), None)


class Edge(NamedTuple):
    """One task's need of another. `seen` is the need's state when it was last counted."""

    task_seq: int
    place: int
    needs_seq: int
    needs_id: str
    seen: str
    due: int


class Counters(NamedTuple):
    """Numbers are handed out by the writer, so that a deleted row's is never used again."""

    next_seq: int
    next_event: int
    commits: int


@dataclass
class Changes:
    #: Each task as SQL has it and as it is to be; None where it does not exist.
    tasks: dict[str, tuple[TaskRecord | None, TaskRecord | None]] = field(default_factory=dict)
    inputs: list[TaskInput] = field(default_factory=list)
    results: list[tuple[int, str]] = field(default_factory=list)
    events: list[EventRecord] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    letters: list[LetterRecord] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.tasks or self.letters or self.notices)


def write(sql: Sql, changes: Changes) -> bool:
    """Return whether the changes left dependencies to be looked at."""
    inserted, options, states, settled, deleted = [], [], [], [], []
    counts: Counter[tuple[str, str, str]] = Counter()
    for old, new in changes.tasks.values():
        if old is not None:
            counts[old.status, old.queue, old.name] -= 1
        if new is None:
            deleted += [old] if old else []
            continue
        counts[new.status, new.queue, new.name] += 1
        row = astuple(new)
        if old is None:
            inserted.append(row)
        else:
            states.append((*row[_STATE], new.seq))
            if row[_OPTIONS] != astuple(old)[_OPTIONS]:
                options.append((*row[_OPTIONS], new.seq))
        if (new.status in FINAL) != (old is not None and old.status in FINAL):
            settled.append(new.seq)

    sql.insert("tasks", _COLUMNS, inserted)
    sql.update("tasks", _COLUMNS[_OPTIONS], ("seq",), options)
    sql.update("tasks", _COLUMNS[_STATE], ("seq",), states)
    sql.insert("task_results", ("seq", "result"), changes.results)
    sql.insert("dependencies", Edge._fields, changes.edges)
    for table, records in (
        ("task_inputs", changes.inputs),
        ("events", changes.events),
        ("dead_letters", changes.letters),
        ("notices", changes.notices),
    ):
        if records:
            sql.insert(table, records[0].__struct_fields__, list(map(astuple, records)))
    if deleted:
        _delete(sql, deleted)
    _count(sql, counts)
    woken = settled and sql.execute(
        "UPDATE dependencies SET due = 1 WHERE needs_seq IN ??", settled
    )
    return bool(woken) or any(edge.due for edge in changes.edges)


def _delete(sql: Sql, tasks: list[TaskRecord]) -> None:
    seqs = [task.seq for task in tasks]
    for table in ("tasks", "task_inputs", "task_results"):
        sql.execute(f"DELETE FROM {table} WHERE seq IN ??", seqs)
    for table in ("events", "steps", "dependencies"):
        sql.execute(f"DELETE FROM {table} WHERE task_seq IN ??", seqs)
    forget_letters(sql, [task.id for task in tasks])


def forget_letters(sql: Sql, task_ids: list[str]) -> None:
    sql.execute("DELETE FROM dead_letters WHERE task_id IN ?? AND task_seq IS NOT NULL", task_ids)


def _count(sql: Sql, counts: Counter[tuple[str, str, str]]) -> None:
    sql.insert(
        "task_counts",
        ("status", "queue", "name", "count"),
        [(*group, change) for group, change in counts.items() if change],
        "ON CONFLICT (status, queue, name)"
        " DO UPDATE SET count = task_counts.count + excluded.count",
    )
    if fewer := [group for group, change in counts.items() if change < 0]:
        sql.execute(
            "DELETE FROM task_counts WHERE status IN ?? AND queue IN ?? AND name IN ??"
            " AND count = 0",
            *(list(set(column)) for column in zip(*fewer, strict=True)),
        )


def counters(sql: Sql) -> Counters:
    (row,) = sql.rows("SELECT next_seq, next_event, commits FROM counters")
    return Counters(*row)


def save_counters(sql: Sql, values: Counters) -> None:
    sql.execute("UPDATE counters SET next_seq = ?, next_event = ?, commits = ?", *values)
