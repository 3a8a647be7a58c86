"""Carrying the fate of a task to those that depend on it, a bounded step at a time."""

import contextlib

from msgspec.structs import replace

from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.mutations import finalize
from synthorg.engine.mutations.submit import enqueue_or_hold, rerouted
from synthorg.errors import InvalidRequest
from synthorg.store import changes, dependencies, tasks
from synthorg.store.changes import Edge
from synthorg.store.dependencies import EdgeWithStatus
from synthorg.tasks import lifecycle
from synthorg.tasks.record import Status, TaskRecord
from synthorg.tasks.views import ErrorInfo

REASON = dependencies.DEPENDENCY_FAILED

_EDGES_PER_RUN = 500


def _state(status: Status | None) -> str:
    if status == "completed":
        return "met"
    return "broken" if status in ("failed", "cancelled", None) else "open"


def recount(
    task: TaskRecord, edges: list[EdgeWithStatus]
) -> tuple[TaskRecord, list[Edge], str | None]:
    """Bring a task's counts up to date with these edges, and word the first broken one.

    Each edge remembers what was last counted, so looking at it again changes nothing.
    """
    unmet, broken, cause, seen = task.unmet, task.broken, None, []
    for edge, status in edges:
        state = _state(status)
        unmet -= (state == "met") - (edge.seen == "met")
        broken += (state == "broken") - (edge.seen == "broken")
        seen.append(edge._replace(seen=state))
        if state == "broken" and cause is None:
            fate = "failed" if status == "failed" else f"was {status or 'deleted'}"
            cause = f"task {edge.needs_id}, which it depends on, {fate}"
    return replace(task, unmet=unmet, broken=broken), seen, cause


class ResolveDependencies(Mutation[int]):
    """Returns the number of edges looked at."""

    async def apply(self, batch: Batch) -> int:
        due = await batch.read(dependencies.due_edges, _EDGES_PER_RUN)
        if not due:
            return 0
        moved = await _apply_edges(batch, due)
        # Along a chain only one edge is due at a time, so look further down it at once.
        for downstream, status in (
            (dependencies.failure_edges, "failed"),
            (dependencies.revival_edges, "waiting"),
        ):
            if seqs := [task.seq for task in moved if task.status == status]:
                await _apply_edges(batch, await batch.read(downstream, seqs, _EDGES_PER_RUN))
        batch.after_commit(lambda: batch.state.timers.wake("dependencies"))
        return len(due)


async def _apply_edges(batch: Batch, edges: list[EdgeWithStatus]) -> list[TaskRecord]:
    """Count these edges, and return the tasks that they failed or revived."""
    by_task: dict[int, list[EdgeWithStatus]] = {}
    for edge in edges:
        by_task.setdefault(edge[0].task_seq, []).append(edge)
    dependants = {task.seq: task for task in await batch.find(tasks.by_seq, list(by_task))}
    counted = [recount(dependants[seq], own) for seq, own in by_task.items()]
    # Marked before any task moves, since a move makes edges due again.
    await batch.write(dependencies.mark_seen, [edge for _, seen, _ in counted for edge in seen])
    moved = [each for task, _, cause in counted if (each := _advance(batch, task, cause))]
    if revived := [task.id for task in moved if task.status != "failed"]:
        await batch.write(changes.delete_dead_letters, revived)
    return moved


def _advance(batch: Batch, task: TaskRecord, cause: str | None) -> TaskRecord | None:
    """Move a task as its counts demand. Return it if it failed or was revived."""
    if task.status == "waiting" and cause is not None:
        return finalize.fail(batch, task, REASON, ErrorInfo("DependencyFailed", cause))
    if task.reason == REASON and not task.broken:
        # Its handler may have been unknown when it failed. If today's rules refuse it, it keeps
        # its old route, as it would have done had it been waiting all along.
        with contextlib.suppress(InvalidRequest):
            task = rerouted(batch, task)
        return batch.put(enqueue_or_hold(batch, task, revive=True), "revived")
    if task.hold == "dependency" and not task.unmet:
        task = lifecycle.enqueue_or_hold(task, batch.now)
        batch.put(task, task.status)
    elif task != batch.get(task.id):
        batch.put(task)
    return None
