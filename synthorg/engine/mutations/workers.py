"""Workers coming and going, and what becomes of their leases."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from synthorg.dispatch.fleet import Member
from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.mutations import finalize
from synthorg.engine.mutations.schedule_sync import note_revision
from synthorg.errors import RequestError
from synthorg.store import handlers, tasks
from synthorg.tasks.protocol import PROTOCOL, Announcement, Departure
from synthorg.tasks.record import TaskRecord
from synthorg.tasks.schedules import check_schedule
from synthorg.tasks.validation import invalid, within
from synthorg.tasks.views import ErrorInfo


class Announce(Mutation[None]):
    def __init__(self, worker_id: str, announcement: Announcement) -> None:
        self._worker_id = worker_id
        self._announcement = announcement

    async def apply(self, batch: Batch) -> None:
        memory, said = batch.memory, self._announcement
        self._check(batch)
        changed = [
            spec for spec in said.handlers if memory.handlers.get(spec.name, (None,))[0] != spec
        ]
        if changed:
            await batch.write(handlers.save_handlers, changed, batch.now)
        digest = ""
        if revision := await note_revision(batch, said):
            said, digest = replace(said, app=revision.app), revision.revision
        names = frozenset(spec.name for spec in said.handlers)
        member = Member(self._worker_id, said, names, digest, batch.now, memory.heard)

        def join() -> None:
            memory.handlers.update({spec.name: (spec, batch.now) for spec in changed})
            memory.fleet.join(member)
            memory.wake("handlers")

        batch.after_commit(join)

    def _check(self, batch: Batch) -> None:
        said, router = self._announcement, batch.memory.router
        if said.protocol > PROTOCOL:
            problem = f"the worker speaks {said.protocol} and this server {PROTOCOL}"
            raise invalid("protocol", f"{problem}; upgrade the server first", "protocol_too_new")
        place = "tiers"
        try:
            for tier in said.tiers or ():
                router.check_tier(tier)
            for spec in said.handlers:
                place = f"handlers.{spec.name}"
                if spec.name not in router.rules.tier_overrides:
                    router.check_tier(spec.options.tier)
            for name, schedule in said.schedules.items():
                place = f"schedules.{name}"
                check_schedule(schedule, batch.now)
        except RequestError as error:
            raise (error if place == "tiers" else within(place, error)) from None


class Depart(Mutation[int]):
    """A process has ended, so its runs have. Returns how many leases it had."""

    def __init__(self, worker_id: str, departure: Departure) -> None:
        self._worker_id = worker_id
        self._departure = departure

    async def apply(self, batch: Batch) -> int:
        memory, departure = batch.memory, self._departure
        member = memory.fleet.depart(self._worker_id)
        if member is not None and departure.crashed:
            # It may have pulled messages that it never claimed.
            for lane in memory.fleet.lanes_of(member):
                memory.window.withdraw(memory.window.lane(lane).offered.values())
        # From SQL rather than memory, to include claims that came earlier in this batch.
        held = [t for t in await batch.find(tasks.leased) if t.worker_id == self._worker_id]
        for task in held:
            timed_out = task.lease in departure.timed_out
            task = finalize.release(batch, task, None)
            if task.status == "cancelled":
                batch.put(task)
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
        leases, count = batch.memory.leases, 0
        still = {task.lease for task in leases.expired(batch.memory.heard)}
        for candidate in self._expired:
            task = batch.get(candidate.id)
            if task is None or task.lease != candidate.lease or task.lease not in still:
                continue
            count += 1
            task = finalize.release(batch, task, None)
            if task.status == "cancelled":
                batch.put(task)
            else:
                silence = f"worker {task.worker_id} sent no heartbeat for {leases.seconds:g} s"
                error = ErrorInfo("LeaseExpired", silence)
                finalize.fail_attempt(batch, task, error, "lease_expired", 0.0)
        return count
