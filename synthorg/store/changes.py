"""Write all that a batch has staged, with one statement for each kind of row."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from synthorg.store import events
from synthorg.store.database import Sql
from synthorg.tasks.record import (
    FINAL,
    DeadLetterRecord,
    EventGroup,
    OutboxMessage,
    TaskInput,
    TaskRecord,
)

_COLUMNS = TaskRecord.__struct_fields__
_MANY_ROWS = 8
_counted_by = attrgetter("status", "queue", "name")

_Group = tuple[str, str, str]
_Column = Sequence[object]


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
    events: list[EventGroup] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)
    letters: list[DeadLetterRecord] = field(default_factory=list)
    outbox: list[OutboxMessage] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.tasks or self.letters or self.outbox)


def write(sql: Sql, changes: Changes) -> bool:
    """Return whether the changes left dependencies to be looked at."""
    inserted: list[TaskRecord] = []
    deleted: list[TaskRecord] = []
    moves: defaultdict[tuple[str, str], list[tuple[TaskRecord, TaskRecord]]] = defaultdict(list)
    for old, new in changes.tasks.values():
        if old is None:
            inserted += [new] if new else []
        elif new is None:
            deleted.append(old)
        else:
            moves[old.status, new.status].append((old, new))

    counts: defaultdict[_Group, int] = defaultdict(int)
    _add_counts(counts, inserted, +1)
    ended = [task.seq for task in inserted if task.status in FINAL]
    _insert(sql, "tasks", inserted)
    for (old_status, new_status), pairs in moves.items():
        before, after = zip(*pairs, strict=True)
        _update(sql, before, after)
        _add_counts(counts, before, -1)
        _add_counts(counts, after, +1)
        if (old_status in FINAL) != (new_status in FINAL):
            ended += [task.seq for task in after]
    sql.insert("task_results", ("seq", "result"), changes.results)
    sql.insert("dependencies", Edge._fields, changes.edges)
    _insert(sql, "task_inputs", changes.inputs)
    events.add(sql, changes.events)
    _insert(sql, "dead_letters", changes.letters)
    _insert(sql, "notices", changes.outbox)
    if deleted:
        _add_counts(counts, deleted, -1)
        _delete(sql, deleted)
    _count(sql, counts)
    woken = ended and sql.execute("UPDATE dependencies SET due = 1 WHERE needs_seq IN ??", ended)
    return bool(woken) or any(edge.due for edge in changes.edges)


def _add_counts(counts: defaultdict[_Group, int], tasks: Sequence[TaskRecord], sign: int) -> None:
    groups = list(map(_counted_by, tasks))
    if groups and groups.count(groups[0]) == len(groups):
        counts[groups[0]] += sign * len(groups)
    else:
        for group in groups:
            counts[group] += sign


def _by_column(records: Sequence[Struct]) -> Iterable[_Column]:
    """Slices of one flat list are several times as fast as `zip` over many rows."""
    if len(records) < _MANY_ROWS:
        return zip(*map(astuple, records), strict=True)
    flat: list[object] = []
    for row in map(astuple, records):
        flat += row
    width = len(flat) // len(records)
    return [flat[column::width] for column in range(width)]


def _take_shared(columns: dict[str, _Column], rows: int) -> dict[str, object]:
    """Take out the columns that have one value in all of many rows, to be bound only once."""
    if rows < _MANY_ROWS:
        return {}
    alike = [
        name
        for name, values in columns.items()
        if values[0] == values[-1] and values.count(values[0]) == rows
    ]
    return {name: columns.pop(name)[0] for name in alike}


def _insert(sql: Sql, table: str, records: Sequence[Struct]) -> None:
    """Leave out the columns that are null in every row: to bind a null costs the most of all."""
    if rows := len(records):
        columns = zip(records[0].__struct_fields__, _by_column(records), strict=True)
        own = {
            name: values
            for name, values in columns
            if values[0] is not None or values.count(None) < rows
        }
        shared = _take_shared(own, rows)
        sql.insert(table, tuple(own), list(zip(*own.values(), strict=True)), shared=shared)


def _update(sql: Sql, before: Sequence[TaskRecord], after: Sequence[TaskRecord]) -> None:
    """Set only the columns that change in some row, which spares the others' indexes too."""
    columns = zip(_COLUMNS, _by_column(before), _by_column(after), strict=True)
    if changed := {name: new for name, old, new in columns if old != new}:
        shared = _take_shared(changed, len(after))
        rows = zip(*changed.values(), [task.seq for task in after], strict=True)
        sql.update("tasks", tuple(changed), ("seq",), list(rows), shared)


def _delete(sql: Sql, tasks: list[TaskRecord]) -> None:
    seqs = [task.seq for task in tasks]
    for table in ("tasks", "task_inputs", "task_results"):
        sql.execute(f"DELETE FROM {table} WHERE seq IN ??", seqs)
    events.delete_of(sql, tasks)
    for table in ("steps", "dependencies"):
        sql.execute(f"DELETE FROM {table} WHERE task_seq IN ??", seqs)
    delete_dead_letters(sql, [task.id for task in tasks])


def delete_dead_letters(sql: Sql, task_ids: list[str]) -> None:
    sql.execute("DELETE FROM dead_letters WHERE task_id IN ?? AND task_seq IS NOT NULL", task_ids)


def _count(sql: Sql, counts: dict[_Group, int]) -> None:
    sql.insert(
        "task_counts",
        ("status", "queue", "name", "count"),
        sorted([(*group, change) for group, change in counts.items() if change]),
        "ON CONFLICT (status, queue, name)"
        " DO UPDATE SET count = task_counts.count + excluded.count",
    )
    # By status and name, so that the index is searched only for groups that have changed.
    fewer: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for (status, queue, name), change in counts.items():
        if change < 0:
            fewer[status, name].append(queue)
    for (status, name), queues in fewer.items():
        sql.execute(
            "DELETE FROM task_counts WHERE status = ? AND queue IN ?? AND name = ? AND count = 0",
            status,
            queues,
            name,
        )


def counters(sql: Sql) -> Counters:
    (row,) = sql.rows("SELECT next_seq, next_event, commits FROM counters")
    return Counters(*row)


def save_counters(sql: Sql, values: Counters) -> None:
    sql.execute("UPDATE counters SET next_seq = ?, next_event = ?, commits = ?", *values)
