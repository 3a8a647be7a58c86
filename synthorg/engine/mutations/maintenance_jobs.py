"""Maintenance jobs. Each does a bounded amount, and asks to be woken if more is left."""

from itertools import chain, islice

from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.mutations import finalize
from synthorg.engine.mutations.submit import rerouted
from synthorg.errors import InvalidRequest
from synthorg.store import dead_letters, dependencies, handlers, tasks
from synthorg.tasks import lifecycle
from synthorg.tasks.record import Status, TaskRecord
from synthorg.tasks.views import ErrorInfo

_ROWS_PER_RUN = 500
#: A full search for other due tasks reads them all. In between, only the newly due are searched.
_RUNS_PER_SEARCH = 10
_DAY = 86400


class ReleaseDue(Mutation[int]):
    """Queue the tasks whose delay or backoff is over, oldest first.

    When a great many are due at once, those of other queues and higher priorities go between.
    """

    def __init__(self) -> None:
        self._full_runs = 0
        self._searched_to = -1.0

    async def apply(self, batch: Batch) -> int:
        due = await batch.find(tasks.due, batch.now, _ROWS_PER_RUN)
        self._full_runs = self._full_runs + 1 if len(due) == _ROWS_PER_RUN else 0
        if self._full_runs:
            since = -1.0 if self._full_runs % _RUNS_PER_SEARCH == 1 else self._searched_to
            self._searched_to = batch.now
            queues, top = list({task.queue for task in due}), max(task.priority for task in due)
            seqs = await batch.read(
                tasks.due_elsewhere, since, batch.now, queues, top, _ROWS_PER_RUN
            )
            # A task under a concurrency key must not overtake an older one.
            others = await batch.find(tasks.by_seq, seqs)
            due += [task for task in others if task.concurrency_key is None]
        for task in due:
            batch.put(lifecycle.enqueue_or_hold(task, batch.now), "queued")
        if (soonest := await batch.read(tasks.next_due)) is not None:
            batch.after_commit(lambda: batch.state.timers.wake("time", soonest))
        return len(due)


class ReleaseForHandlers(Mutation[int]):
    """Route the tasks that waited for a handler which is now known."""

    async def apply(self, batch: Batch) -> int:
        state = batch.state
        if not (names := state.handlers.releasable()):
            return 0
        found = await batch.read(tasks.held_for_handlers, names, _ROWS_PER_RUN)
        # Oldest first over all the names, since tasks of several may share a concurrency key.
        oldest = set(sorted(chain.from_iterable(found))[:_ROWS_PER_RUN])
        # A name with few tasks need not wait for the others, but for its tasks under a key.
        few = {
            name: seqs for name, seqs in zip(names, found, strict=True) if len(seqs) < _ROWS_PER_RUN
        }
        between = islice(chain.from_iterable(few.values()), _ROWS_PER_RUN)
        released = set()
        for task in await batch.find(tasks.by_seq, list(oldest.union(between))):
            if task.seq in oldest or task.concurrency_key is None:
                self._route(batch, task)
                released.add(task.seq)
        # From here on, this batch and later ones route these names' tasks as they arrive.
        done = [name for name, seqs in few.items() if released.issuperset(seqs)]
        state.handlers.release(done)
        batch.undo.append(lambda: state.handlers.hold(done))
        if len(done) < len(names):
            batch.after_commit(lambda: state.timers.wake("handlers"))
        return len(released)

    @staticmethod
    def _route(batch: Batch, task: TaskRecord) -> None:
        try:
            routed = lifecycle.enqueue_or_hold(rerouted(batch, task), batch.now)
        except InvalidRequest as error:
            finalize.fail(batch, task, error.code, ErrorInfo("RoutingError", str(error)))
        else:
            batch.put(routed, routed.status)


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
        await _prune_handlers(batch, cutoff=batch.now - max(days.values()) * _DAY)
        again = batch.now + (0 if more else keep.interval_seconds)
        batch.after_commit(lambda: batch.state.timers.wake("prune", again))
        return deleted


async def _prune_handlers(batch: Batch, cutoff: float) -> None:
    """Forget the handlers that have no task, and have had no live worker since `cutoff`."""
    registry = batch.state.handlers
    live = set(registry.live_names())
    halfway = (cutoff + batch.now) / 2
    if seen := list(live.intersection(await batch.read(handlers.unseen_since, halfway))):
        await batch.write(handlers.mark_seen, seen, batch.now)
    old = await batch.read(handlers.unseen_since, cutoff)
    if old and (unused := list(set(old) - set(await batch.read(handlers.with_tasks, old)))):
        await batch.write(handlers.delete, unused)
        batch.after_commit(lambda: registry.forget(unused))
