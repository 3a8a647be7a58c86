"""Carrying the fate of a task to those that depend on it, a bounded step at a time."""

from itertools import groupby

from msgspec.structs import replace

from synthorg.engine import endings
from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.creation import place_for_handler
from synthorg.store import changes, graph, tasks
from synthorg.store.changes import Edge
from synthorg.store.graph import SeenEdge
from synthorg.tasks import lifecycle
from synthorg.tasks.record import Status, TaskRecord
from synthorg.tasks.views import ErrorInfo

REASON = "dependency_failed"

_EDGES_A_PASS = 500
#: Along a chain each round finds one edge. This many rounds take a few milliseconds.
_ROUNDS_A_PASS = 25


def _state(status: Status | None) -> str:
    if status == "completed":
        return "met"
    return "broken" if status in ("failed", "cancelled", None) else "open"


def recount(task: TaskRecord, edges: list[SeenEdge]) -> tuple[TaskRecord, list[Edge], str | None]:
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


class SettleDependencies(Mutation[int]):
    """Returns the number of edges looked at."""

    async def apply(self, batch: Batch) -> int:
        done = 0
        for _ in range(_ROUNDS_A_PASS):
            edges = await batch.query(graph.due_edges, _EDGES_A_PASS - done)
            if not edges:
                break
            done += len(edges)
            by_task = {seq: list(own) for seq, own in groupby(edges, lambda e: e[0].task_seq)}
            dependants = await batch.find(tasks.by_seq, list(by_task))
            counted = [recount(task, by_task[task.seq]) for task in dependants]
            # Marked before any task moves, since a move makes edges due again.
            await batch.write(graph.mark_seen, [edge for _, seen, _ in counted for edge in seen])
            revived = [task.id for task, _, cause in counted if _follow(batch, task, cause)]
            if revived:
                await batch.write(changes.forget_letters, revived)
        if done:
            batch.after_commit(lambda: batch.memory.wake("dependencies"))
        return done


def _follow(batch: Batch, task: TaskRecord, cause: str | None) -> bool:
    """Move a task as its counts demand. Say whether it was revived."""
    if task.status == "waiting" and cause is not None:
        endings.fail(batch, task, REASON, ErrorInfo("DependencyFailed", cause))
    elif task.hold == "dependency" and not task.unmet:
        task = lifecycle.place(task, batch.now)
        batch.put(task, task.status)
    elif task.status == "failed" and task.reason == REASON and not task.broken:
        batch.put(place_for_handler(batch, task, revive=True), "revived")
        return True
    else:
        batch.put(task)
    return False
