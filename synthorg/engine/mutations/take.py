"""A take: a worker's claim of whichever tasks are next."""

import time
from collections.abc import Callable
from itertools import takewhile

from msgspec.structs import replace

from synthorg.dispatch.fleet import WorkerGroup, WorkerInfo
from synthorg.dispatch.limits import Limiter, Load
from synthorg.dispatch.rotation import SubQueue
from synthorg.engine.batch import Batch
from synthorg.engine.mutations import claim
from synthorg.engine.ready import read_ahead
from synthorg.errors import Conflict
from synthorg.store import tasks
from synthorg.tasks import lifecycle
from synthorg.tasks.protocol import Take
from synthorg.tasks.record import TaskRecord
from synthorg.tasks.validation import MAX_BATCH

#: A task that has been started, and the seconds that its run must still wait.
Started = tuple[TaskRecord, float]


async def take_tasks(batch: Batch, take: Take, claimed: int) -> list[Started]:
    """`claimed` of the take's slots have gone to the request's other claims."""
    worker, pacing = batch.state.fleet.workers.get(take.worker_id), batch.state.pacing
    slots = max(0, take.slots - claimed)
    is_new = worker is not None and take.number > worker.last_take
    # Without a record of its last take, the server has restarted, perhaps after committing this.
    won = [] if worker and is_new and worker.last_take >= 0 else await _won_before(batch, take)
    if worker is None or take.number < worker.last_take:
        return won
    is_gathering = worker.has_caught_up and not claimed and pacing.pause(time.monotonic())
    if is_new and not won and slots + take.ahead and not is_gathering:
        won = await _Taking(batch, worker, take, slots).run()
        worker.has_caught_up = len(won) < min(slots + take.ahead, MAX_BATCH)
        if won and worker.has_caught_up:
            pacing.note_sent(time.monotonic())
    before = worker.last_take, worker.free_slots
    worker.record_take(take.number, max(0, slots - len(won)))
    batch.undo.append(lambda: worker.record_take(*before))
    return won


async def _won_before(batch: Batch, take: Take) -> list[Started]:
    """The answer was lost. The runs start only now, perhaps with others that did the same."""
    state, prefix = batch.state, f"{take.token}."
    won = {
        int(number): task
        for task in await batch.find(tasks.leased)
        if task.status == "running"
        and (number := (task.lease or "").removeprefix(prefix)).isdecimal()
        if task.lease != number
    }
    state.leases.renew_take(prefix)
    return [
        (task, state.limits.charge(state.limits.limiters(task.lane), 0, batch.now))
        for _, task in sorted(won.items())
    ]


class _Taking:
    def __init__(self, batch: Batch, worker: WorkerInfo, take: Take, slots: int) -> None:
        self._batch = batch
        self._state = batch.state
        self._worker = worker
        self._group: WorkerGroup = batch.state.fleet.group_of(worker.id)
        self._take = take
        self._slots = min(slots, MAX_BATCH)
        self._short = frozenset(take.short)
        self._won: list[Started] = []

    async def run(self) -> list[Started]:
        batch, state, won = self._batch, self._state, self._won
        self._reclaim_messages()
        taken: list[TaskRecord] = []
        batch.undo.append(lambda: state.fair_queue.put_back(taken))
        wanted = min(self._slots + self._take.ahead, MAX_BATCH)
        # Tasks that fail as they are claimed win nothing, and must not keep the batch going.
        while len(won) < wanted and len(taken) < wanted + MAX_BATCH:
            sub_queue = state.selector.next(self._group, self._load, batch.now)
            if sub_queue is None:
                break
            if not sub_queue.tasks:
                batch.undo += await read_ahead(
                    batch.database, state, sub_queue, batch.changed_ids()
                )
                continue
            if not (count := self._count_from(sub_queue, wanted)):
                break
            ready = state.selector.take(self._group, sub_queue, count)
            taken += ready
            self._start_all(await batch.adopt(ready))
        if won:
            state.stalls.note_start(self._group)
        if ahead := [task.id for task, _ in won[self._slots :]]:
            batch.after_commit(lambda: state.leases.mark_unstarted(ahead))
        return won

    def _reclaim_messages(self) -> None:
        """Tasks that have a message come first, if it was for a slot that is being filled now."""
        window, counts = self._state.window, self._state.leases.counts
        if self._slots and (offered := window.offered(self._group)):
            others = self._group.room(counts) - self._worker.room(counts)
            window.withdraw(offered[others:])

    def _load(self, limiter: Limiter) -> Load:
        running = self._batch.load_on(limiter).running
        return self._state.offers.load(limiter)._replace(running=running)

    def _count_from(self, sub_queue: SubQueue, wanted: int) -> int:
        """Say how many of the sub-queue's first tasks can be taken."""
        batch, have = self._batch, len(self._won)
        fits: Callable[[TaskRecord], bool] = _is_any
        if have < self._slots:
            wanted = self._slots
        elif (
            sub_queue.name in self._short
            and claim.allowed_attempts(batch, sub_queue.name) > 1
            and not self._state.limits.limiters(sub_queue.lane)
        ):
            fits = _can_wait_in_a_worker
        else:
            return 0
        first = sub_queue.tasks[0]
        if first.input_kib:
            return int(fits(first) and claim.has_room_for_input(batch, first))
        run = self._state.selector.run_length(self._group, sub_queue, are_short=have >= self._slots)
        most = min(wanted - have, run)
        small = takewhile(lambda task: not task.input_kib and fits(task), sub_queue.tasks[:most])
        return len(list(small))

    def _start_all(self, ready: list[TaskRecord]) -> None:
        if not ready:
            return
        batch, won, worker_id, token = self._batch, self._won, self._worker.id, self._take.token
        # They come from one sub-queue, which the selector has found to be free to go.
        is_limited = bool(self._state.limits.limiters(ready[0].lane))
        attempts = claim.allowed_attempts(batch, ready[0].name)
        for task in ready:
            lease = f"{token}.{len(won)}"
            if is_limited or task.concurrency_key or task.input_kib or task.max_attempts > attempts:
                try:
                    won.append(claim.start(batch, task, worker_id, lease))
                except Conflict:
                    # Unless it has failed or been held, the commit puts it back in its place.
                    if task.id not in batch.changed_ids():
                        batch.put(replace(task))
            else:
                started = lifecycle.start(task, worker_id, lease, batch.now)
                won.append((batch.put(started, "started"), 0.0))


def _is_any(task: TaskRecord) -> bool:
    return True


def _can_wait_in_a_worker(task: TaskRecord) -> bool:
    """If its host dies, nobody may know whether it began, and it then runs again uncounted.

    So it must allow a second run, and must not have lost a lease before.
    """
    return (
        task.max_attempts > 1
        and task.attempt == 0
        and task.concurrency_key is None
        and (task.last_lease is None or task.last_outcome is not None)
    )
