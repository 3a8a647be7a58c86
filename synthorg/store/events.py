"""Events: one task's history, and those of all tasks in order.

Most events are a submission, a first start or a completion that many tasks have in one commit.
Such a group is one row, which each of its tasks points to.
"""

from collections import Counter
from collections.abc import Sequence
from operator import attrgetter

import msgspec
from msgspec.structs import replace

from synthorg.store.database import Row, Sql
from synthorg.tasks.record import EventGroup, EventRecord, TaskRecord

#: For each type of event that tasks can share, their column that points to the row.
POINTERS = {name: f"{name}_event" for name in ("submitted", "started", "completed")}
MAX_GROUP = 1000

_FIELDS = (*EventRecord.__struct_fields__, "task_seqs")
_SELECT = f"SELECT {', '.join(_FIELDS)} FROM events"
_ROWS_PER_READ = 200
_pointers_of = attrgetter(*POINTERS.values())
_decode_seqs = msgspec.json.Decoder(list[int]).decode


def add(sql: Sql, groups: Sequence[EventGroup]) -> None:
    singles, shared = [], []
    for group in groups:
        first = group.tasks[0]
        common = (group.at, group.type, first.status, first.attempt, first.version, first.worker_id)
        if len(group.tasks) == 1:
            singles.append((group.id, first.seq, *common, group.detail))
        else:
            seqs = msgspec.json.encode([task.seq for task in group.tasks]).decode()
            shared.append((group.id, 0, *common, None, seqs, len(group.tasks)))
    sql.insert("events", EventRecord.__struct_fields__, singles)
    sql.insert("events", (*_FIELDS, "remaining"), shared)


def delete_of(sql: Sql, tasks: Sequence[TaskRecord]) -> None:
    """Delete these tasks' own events, and the shared rows of which they were the last tasks."""
    sql.execute("DELETE FROM events WHERE task_seq IN ??", [task.seq for task in tasks])
    gone = Counter(row for task in tasks for row in _pointers_of(task) if row is not None)
    found = list(sql.rows("SELECT id, remaining FROM events WHERE id IN ??", list(gone)))
    left = [(remaining - gone[row], row) for row, remaining in found if remaining > gone[row]]
    sql.update("events", ("remaining",), ("id",), left)
    if empty := [row for row, remaining in found if remaining <= gone[row]]:
        sql.execute("DELETE FROM events WHERE id IN ??", empty)


def history(sql: Sql, task: TaskRecord, before: int, limit: int) -> list[EventRecord]:
    """Return a task's events, newest first."""
    own = f"{_SELECT} WHERE task_seq = ? AND id < ? ORDER BY id DESC LIMIT ?"
    found = [EventRecord(*row[:-1]) for row in sql.rows(own, task.seq, before, limit)]
    pointers = [row for row in _pointers_of(task) if row is not None]
    for row in list(sql.rows(f"{_SELECT} WHERE id IN ??", pointers)):
        if row[-1] is not None:
            event_id = row[0] + _decode_seqs(row[-1]).index(task.seq)
            found += [EventRecord(event_id, task.seq, *row[2:-1])] if event_id < before else []
    return sorted(found, key=lambda event: -event.id)[:limit]


def events_after(sql: Sql, event_id: int, limit: int) -> list[tuple[str, EventRecord]]:
    """Return events in order, each with its task's id.

    The single writer numbers events as it commits them, so none can appear behind a reader.
    """
    found: list[tuple[str, EventRecord]] = []
    while len(found) < limit:
        candidates = _stored_after(sql, event_id, limit)
        if not candidates:
            break
        seqs = list({event.task_seq for event in candidates})
        ids: dict[int, str] = dict(sql.rows("SELECT seq, id FROM tasks WHERE seq IN ??", seqs))
        found += [(ids[each.task_seq], each) for each in candidates if each.task_seq in ids]
        event_id = candidates[-1].id
    return found[:limit]


def _stored_after(sql: Sql, event_id: int, limit: int) -> list[EventRecord]:
    """Shared rows still name the tasks that have been deleted."""
    rows = list(sql.rows(f"{_SELECT} WHERE id <= ? ORDER BY id DESC LIMIT 1", event_id))
    rows += sql.rows(f"{_SELECT} WHERE id > ? ORDER BY id LIMIT ?", event_id, _ROWS_PER_READ)
    found: list[EventRecord] = []
    for row in rows:
        if len(found) < limit:
            found += _expand(row, event_id, limit - len(found))
    return found


def _expand(row: Row, after: int, limit: int) -> list[EventRecord]:
    first = EventRecord(*row[:-1])
    seqs = [first.task_seq] if row[-1] is None else _decode_seqs(row[-1])
    skipped = max(0, after + 1 - first.id)
    numbered = enumerate(seqs[skipped : skipped + limit], first.id + skipped)
    return [replace(first, id=event_id, task_seq=seq) for event_id, seq in numbered]
