"""Write all that a batch has staged, with one statement for each kind of row."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from synthorg.store.database import Sql
from synthorg.tasks.record import (
    FINAL,
    DeadLetterRecord,
    EventRecord,
    OutboxMessage,
    TaskInput,
    TaskRecord,
)

_COLUMNS = TaskRecord.__struct_fields__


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
    letters: list[DeadLetterRecord] = field(default_factory=list)
    outbox: list[OutboxMessage] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.tasks or self.letters or self.outbox)


def write(sql: Sql, changes: Changes) -> bool:
    """Return whether the changes left dependencies to be looked at."""
    inserted, ended, deleted = [], [], []
    moves: defaultdict[tuple[str, str], list[tuple[TaskRecord, TaskRecord]]] = defaultdict(list)
    counts: defaultdict[tuple[str, str, str], int] = defaultdict(int)
    for old, new in changes.tasks.values():
        if old is not None:
            counts[old.status, old.queue, old.name] -= 1
        if new is None:
            deleted += [old] if old else []
            continue
        counts[new.status, new.queue, new.name] += 1
        if old is None:
            inserted.append(new)
        else:
            moves[old.status, new.status].append((old, new))
        if (new.status in FINAL) != (old is not None and old.status in FINAL):
            ended.append(new.seq)

    _insert(sql, "tasks", inserted)
    for alike in moves.values():
        _update(sql, alike)
    sql.insert("task_results", ("seq", "result"), changes.results)
    sql.insert("dependencies", Edge._fields, changes.edges)
    _insert(sql, "task_inputs", changes.inputs)
    _insert(sql, "events", changes.events)
    _insert(sql, "dead_letters", changes.letters)
    _insert(sql, "notices", changes.outbox)
    if deleted:
        _delete(sql, deleted)
    _count(sql, counts)
    woken = ended and sql.execute("UPDATE dependencies SET due = 1 WHERE needs_seq IN ??", ended)
    return bool(woken) or any(edge.due for edge in changes.edges)


def _by_column(records: Iterable[Struct]) -> Iterator[tuple[object, ...]]:
    return zip(*map(astuple, records), strict=True)


def _insert(sql: Sql, table: str, records: Sequence[Struct]) -> None:
    """Leave out the columns that are null in every row: to bind a null costs the most of all."""
    if records:
        nulls = (None,) * len(records)
        columns = zip(records[0].__struct_fields__, _by_column(records), strict=True)
        provided = {name: values for name, values in columns if values != nulls}
        sql.insert(table, tuple(provided), list(zip(*provided.values(), strict=True)))


def _update(sql: Sql, pairs: list[tuple[TaskRecord, TaskRecord]]) -> None:
    """Set only the columns that change in some row, which spares the others' indexes too."""
    before, after = zip(*pairs, strict=True)
    columns = zip(_COLUMNS, _by_column(before), _by_column(after), strict=True)
    if changed := {name: new for name, old, new in columns if old != new}:
        rows = zip(*changed.values(), (task.seq for task in after), strict=True)
        sql.update("tasks", tuple(changed), ("seq",), list(rows))


def _delete(sql: Sql, tasks: list[TaskRecord]) -> None:
    seqs = [task.seq for task in tasks]
    for table in ("tasks", "task_inputs", "task_results"):
        sql.execute(f"DELETE FROM {table} WHERE seq IN ??", seqs)
    for table in ("events", "steps", "dependencies"):
        sql.execute(f"DELETE FROM {table} WHERE task_seq IN ??", seqs)
    delete_dead_letters(sql, [task.id for task in tasks])


def delete_dead_letters(sql: Sql, task_ids: list[str]) -> None:
    sql.execute("DELETE FROM dead_letters WHERE task_id IN ?? AND task_seq IS NOT NULL", task_ids)


def _count(sql: Sql, counts: dict[tuple[str, str, str], int]) -> None:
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
