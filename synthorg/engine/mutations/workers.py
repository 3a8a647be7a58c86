"""Workers coming and going, and what becomes of their leases."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from synthorg.dispatch.fleet import WorkerInfo
from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.mutations import finalize
from synthorg.engine.mutations.schedule_sync import record_revision
from synthorg.errors import RequestError
from synthorg.logs import get_logger
from synthorg.store import tasks
from synthorg.tasks.protocol import PROTOCOL, Announcement, Departure
from synthorg.tasks.record import TaskRecord
from synthorg.tasks.schedules import check_schedule
from synthorg.tasks.validation import invalid, within
from synthorg.tasks.views import ErrorInfo

log = get_logger(__name__)


class Announce(Mutation[None]):
    def __init__(self, worker_id: str, announcement: Announcement) -> None:
        self._worker_id = worker_id
        self._announcement = announcement

    async def apply(self, batch: Batch) -> None:
        state, announced = batch.state, self._announcement
        self._check(batch)
        digest = ""
        if revision := await record_revision(batch, announced):
            announced, digest = replace(announced, app=revision.app), revision.revision
        worker = WorkerInfo(self._worker_id, announced, digest, batch.now, state.leases.time)

        def join() -> None:
            for name in state.add_worker(worker):
                if disagreement := state.handlers.disagreement(name):
                    log.warning("workers disagree on a handler", handler=name, on=disagreement)

        batch.after_commit(join)

    def _check(self, batch: Batch) -> None:
        announced, router = self._announcement, batch.state.router
        if announced.protocol > PROTOCOL:
            problem = f"the worker speaks {announced.protocol} and this server {PROTOCOL}"
            raise invalid("protocol", f"{problem}; upgrade the server first", "protocol_too_new")
        field = "tiers"
        try:
            for tier in announced.tiers or ():
                router.check_tier(tier)
            for spec in announced.handlers:
                field = f"handlers.{spec.name}"
                if spec.name not in router.rules.tier_overrides:
                    router.check_tier(spec.options.tier)
            for name, schedule in announced.schedules.items():
                field = f"schedules.{name}"
                check_schedule(schedule, batch.now)
        except RequestError as error:
            raise (error if field == "tiers" else within(field, error)) from None


class Depart(Mutation[int]):
    """A process has ended, so its runs have. Returns how many leases it had."""

    def __init__(self, worker_id: str, departure: Departure) -> None:
        self._worker_id = worker_id
        self._departure = departure

    async def apply(self, batch: Batch) -> int:
        state, departure = batch.state, self._departure
        if departure.crashed and self._worker_id in state.fleet.workers:
            # It may have pulled messages that it never claimed.
            state.window.withdraw(state.window.offered(state.fleet.group_of(self._worker_id)))
        state.remove_worker(self._worker_id)
        state.fleet.note_departure(self._worker_id)
        # From SQL rather than memory, to include claims that came earlier in this batch.
        held = [t for t in await batch.find(tasks.leased) if t.worker_id == self._worker_id]
        unanswered = tuple(f"{token}." for token in departure.unanswered)
        for task in held:
            timed_out = task.lease in departure.timed_out
            task = finalize.release(batch, task, None)
            if task.status == "cancelled":
                batch.put(task)
            elif (task.last_lease or "").startswith(unanswered):
                finalize.undo_start(batch, task)
            elif timed_out:
                message = f"the run passed its timeout of {task.timeout or 0:g} s and was killed"
                error = ErrorInfo("TimeoutError", message)
                finalize.fail_attempt(batch, replace(task, isolate=1), error, "timeout")
            elif departure.crashed:
                error = ErrorInfo("WorkerLost", f"its worker process {departure.detail or 'died'}")
                finalize.fail_attempt(batch, replace(task, isolate=1), error, "worker_lost", 0.0)
            else:
                finalize.hand_back(batch, task)
        return len(held)


class ExpireLeases(Mutation[int]):
    """Returns how many of the leases were still expired when their turn came."""

    def __init__(self, expired: Sequence[TaskRecord]) -> None:
        self._expired = expired
        self.weight = len(expired)

    def task_ids(self) -> Iterable[str]:
        return (task.id for task in self._expired)

    async def apply(self, batch: Batch) -> int:
        leases, count = batch.state.leases, 0
        still = {task.lease for task in leases.expired()}
        for candidate in self._expired:
            task = batch.get(candidate.id)
            if task is None or task.lease != candidate.lease or task.lease not in still:
                continue
            count += 1
            task = finalize.release(batch, task, None)
            if task.status == "cancelled":
                batch.put(task)
            elif leases.is_unstarted(task.id) and task.max_attempts > 1:
                finalize.undo_start(batch, task, "lease_expired")
            else:
                silence = f"worker {task.worker_id} sent no heartbeat for {leases.seconds:g} s"
                error = ErrorInfo("LeaseExpired", silence)
                finalize.fail_attempt(batch, task, error, "lease_expired", 0.0)
        return count
