"""The task's state machine: a table, and pure functions from one record to the next."""

from typing import Any

from msgspec.structs import replace

from synthorg.errors import Conflict
from synthorg.tasks.record import Hold, Status, TaskRecord

TRANSITIONS: dict[Status, frozenset[Status]] = {
    "waiting": frozenset({"queued", "failed", "cancelled"}),
    "queued": frozenset({"running", "waiting", "failed", "cancelled"}),
    "running": frozenset({"completed", "retrying", "failed", "cancelled", "queued"}),
    "retrying": frozenset({"queued", "running", "failed", "cancelled"}),
    "completed": frozenset(),
    "cancelled": frozenset(),
    "failed": frozenset({"queued", "waiting"}),
}

#: In these a task's options can be changed, which may leave its status as it is.
EDITABLE: frozenset[Status] = frozenset({"waiting", "queued", "retrying"})


def _check(task: TaskRecord, status: Status) -> None:
    if status not in TRANSITIONS[task.status] and not (status == task.status in EDITABLE):
        raise Conflict(
            f"task {task.id} is {task.status}, and cannot become {status}",
            code="invalid_transition",
        )


def _move(task: TaskRecord, status: Status, **changes: Any) -> TaskRecord:
    _check(task, status)
    return replace(task, status=status, version=task.version + 1, **changes)


def _queue(task: TaskRecord, now: float, **changes: Any) -> TaskRecord:
    hold = task.concurrency_key and "concurrency_key"
    since = task.queued_at if task.status == "queued" else now
    return _move(task, "queued", hold=hold, queued_at=since, **changes)


def enqueue_or_hold(task: TaskRecord, now: float, *, has_handler: bool = True) -> TaskRecord:
    """Put a task that is to run where it belongs: held for the first thing that it lacks."""
    hold: Hold
    if not has_handler:
        hold = "handler"
    elif task.unmet:
        hold = "dependency"
    elif task.run_at is not None and task.run_at > now:
        hold = "time"
    else:
        return _queue(task, now)
    return _move(task, "retrying" if task.status == "retrying" else "waiting", hold=hold)


def start(task: TaskRecord, worker_id: str, lease: str, now: float) -> TaskRecord:
    # Every task comes through here and through `complete`, so they spare the call of `_move`.
    _check(task, "running")
    return replace(
        task,
        status="running",
        version=task.version + 1,
        hold=None,
        attempt=task.attempt + 1,
        worker_id=worker_id,
        lease=lease,
        started_at=now,
        progress=None,
        tokens_used=None,
    )


def release(task: TaskRecord, reported: Status | None) -> TaskRecord:
    """End the lease. `reported` is what its holder said, or None if it was taken away."""
    return replace(task, lease=None, last_lease=task.lease, last_outcome=reported)


def complete(task: TaskRecord, now: float) -> TaskRecord:
    """Complete a task, which ends its lease."""
    _check(task, "completed")
    return replace(
        task,
        status="completed",
        version=task.version + 1,
        error=None,
        finished_at=now,
        lease=None,
        last_lease=task.lease,
        last_outcome="completed",
    )


def retry(task: TaskRecord, error: str, at: float) -> TaskRecord:
    return _move(task, "retrying", hold="time", error=error, run_at=at)


def hand_back(task: TaskRecord, now: float) -> TaskRecord:
    return _queue(task, now, forgiven=task.forgiven + 1)


def undo_start(task: TaskRecord) -> TaskRecord:
    """Queue a claimed task whose handler was never called, as if it had not been claimed."""
    started_at = task.started_at if task.attempt > 1 else None
    hold = task.concurrency_key and "concurrency_key"
    return _move(task, "queued", hold=hold, attempt=task.attempt - 1, started_at=started_at)


def fail(task: TaskRecord, reason: str, error: str, now: float) -> TaskRecord:
    return _move(task, "failed", hold=None, reason=reason, error=error, finished_at=now)


def cancel(task: TaskRecord, now: float) -> TaskRecord:
    return _move(task, "cancelled", hold=None, finished_at=now)


def revive(task: TaskRecord, now: float, *, has_handler: bool) -> TaskRecord:
    """Give a failed task fresh attempts."""
    fresh = replace(
        task,
        attempt=0,
        forgiven=0,
        isolate=0,
        unfit="",
        run_at=task.run_at if task.attempt == 0 else None,
        worker_id=None,
        progress=None,
        error=None,
        reason=None,
        started_at=None,
        finished_at=None,
    )
    return enqueue_or_hold(fresh, now, has_handler=has_handler)


def has_attempts_left(task: TaskRecord) -> bool:
    return task.attempt - task.forgiven < task.max_attempts
