"""Maintenance jobs. Each does a bounded amount, and asks to be woken if more is left."""

from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.mutations import finalize
from synthorg.engine.mutations.submit import rerouted
from synthorg.errors import InvalidRequest
from synthorg.store import dead_letters, dependencies, tasks
from synthorg.tasks import lifecycle
from synthorg.tasks.record import Status
from synthorg.tasks.views import ErrorInfo

_ROWS_PER_RUN = 500
_DAY = 86400


class ReleaseDue(Mutation[int]):
    """Queue the tasks whose delay or backoff is over."""

    async def apply(self, batch: Batch) -> int:
        due = await batch.find(tasks.due, batch.now, _ROWS_PER_RUN)
        for task in due:
            batch.put(lifecycle.enqueue_or_hold(task, batch.now), "queued")
        if (soonest := await batch.read(tasks.next_due)) is not None:
            batch.after_commit(lambda: batch.state.timers.wake("time", soonest))
        return len(due)


class ReleaseForHandlers(Mutation[int]):
    """Route the tasks that waited for a handler which is now known."""

    async def apply(self, batch: Batch) -> int:
        state = batch.state
        names = state.handlers.releasable()
        # Oldest first over all the names, since tasks of several may share a concurrency key.
        seqs = await batch.read(tasks.held_for_handlers, names, _ROWS_PER_RUN)
        for task in await batch.find(tasks.by_seq, seqs) if seqs else ():
            try:
                placed = lifecycle.enqueue_or_hold(rerouted(batch, task), batch.now)
            except InvalidRequest as error:
                finalize.fail(batch, task, error.code, ErrorInfo("RoutingError", str(error)))
            else:
                batch.put(placed, placed.status)
        if len(seqs) == _ROWS_PER_RUN:
            batch.after_commit(lambda: state.timers.wake("handlers"))
        else:
            # From here on, this batch and later ones route such tasks as they arrive.
            state.handlers.release(names)
            batch.undo.append(lambda: state.handlers.hold(names))
        return len(seqs)


class Prune(Mutation[int]):
    """Delete old final tasks. One instance serves all runs, and remembers where it got to."""

    def __init__(self) -> None:
        self._reached: dict[Status, tuple[float, int]] = {}

    async def apply(self, batch: Batch) -> int:
        keep = batch.state.settings.retention
        days: dict[Status, float] = {
            "completed": keep.completed_days,
            "cancelled": keep.cancelled_days,
            "failed": keep.failed_days,
        }
        cutoff = batch.now - keep.failed_days * _DAY
        letters, replays = await batch.read(dead_letters.older_than, cutoff, _ROWS_PER_RUN)
        deleted = await batch.write(dead_letters.delete, letters) if letters else 0
        deleted += await batch.write(dead_letters.delete_replays, replays) if replays else 0
        more = deleted >= _ROWS_PER_RUN
        for status, kept_for in days.items():
            cutoff, after = batch.now - kept_for * _DAY, self._reached.pop(status, (0.0, 0))
            old = await batch.find(tasks.finished_before, status, cutoff, after, _ROWS_PER_RUN)
            if not old:
                continue
            needed = await batch.read(dependencies.dependants, [task.seq for task in old])
            expired = [task for task in old if task.seq not in needed and task.lease is None]
            await batch.delete(expired)
            deleted += len(expired)
            if len(old) == _ROWS_PER_RUN:
                # Tasks that must stay would otherwise be found first for ever.
                self._reached[status] = (old[-1].finished_at or 0.0, old[-1].seq)
                more = True
        again = batch.now + (0 if more else keep.interval_seconds)
        batch.after_commit(lambda: batch.state.timers.wake("prune", again))
        return deleted
