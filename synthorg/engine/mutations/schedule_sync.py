"""Schedules that are declared in code, as versions of that code come and go."""

import hashlib

import msgspec

from synthorg.dispatch.fleet import WorkerInfo
from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.mutations.schedules import save_schedule
from synthorg.engine.state import EngineState
from synthorg.logs import get_logger
from synthorg.store import schedules
from synthorg.store.schedules import Revision
from synthorg.tasks.protocol import Announcement

log = get_logger("synthorg.engine.deploys")


async def record_revision(batch: Batch, announced: Announcement) -> Revision | None:
    """Record which set of schedules a worker declares, and for which app."""
    if announced.app is None:
        return None
    encoded = msgspec.json.encode(announced.schedules, order="sorted")
    digest = hashlib.blake2b(encoded, digest_size=12).hexdigest()
    known, names = (
        await batch.read(schedules.revisions),
        {spec.name for spec in announced.handlers},
    )
    app = _identify(announced.app, names, known)
    seen = next((each for each in known if (each.app, each.revision) == (app, digest)), None)
    revision = seen or Revision(app, digest, batch.next_seq(), 0, "")
    revision = revision._replace(handlers=" ".join(sorted(names.union(revision.handlers.split()))))
    if revision != seen:
        await batch.write(schedules.save_revision, revision)
        batch.after_commit(lambda: batch.state.revisions.update([revision]))
    if revision.applied:
        # Put back those that someone has deleted.
        for name, spec in announced.schedules.items():
            if await batch.read(schedules.schedule, name) is None:
                await save_schedule(batch, name, spec, app)
    return revision


def _identify(name: str, handlers: set[str], known: list[Revision]) -> str:
    """Many projects are called `tasks:app`. Those that have no handler in common are different
    apps, which must not delete each other's schedules, and the later ones get a number."""
    namesakes = [each for each in known if name in (each.app, each.app.rpartition(" #")[0])]
    for each in sorted(namesakes, key=lambda each: -each.seq):
        if not (handlers and each.handlers and handlers.isdisjoint(each.handlers.split())):
            return each.app
    return f"{name} #{len({each.app for each in namesakes}) + 1}" if namesakes else name


class ScheduleSync:
    """Decides whose word counts when the workers of one app declare different schedules.

    The set that was first seen last wins at once, and old workers that restart during a rolling
    deploy change nothing. An older set wins again, as after a rollback, when no worker has
    declared the one in force for two leases, or when the app's whole fleet has been replaced.
    """

    def __init__(self, state: EngineState) -> None:
        self._state = state
        self._unseen_since: dict[str, float] = {}
        #: Each app's workers, when one of them last declared the set that is in force.
        self._fleets: dict[str, list[str]] = {}

    def to_apply(self) -> list[WorkerInfo]:
        state = self._state
        live: dict[str, dict[int, WorkerInfo]] = {}
        fleets: dict[str, list[str]] = {}
        for worker in state.fleet.workers.values():
            if revision := state.revisions.get(worker.announcement.app or "", worker.revision):
                live.setdefault(revision.app, {})[revision.seq] = worker
                fleets.setdefault(revision.app, []).append(worker.id)
        in_force = state.revisions.in_force()
        winners, unseen_since = [], {}
        for app, workers in live.items():
            newest, current = max(workers), in_force.get(app, 0)
            if newest < current:
                since = unseen_since[app] = self._unseen_since.get(app, state.leases.time)
                former = self._fleets.get(app)
                replaced = former and all(map(state.fleet.has_departed, former))
                if replaced or state.leases.time - since > 2 * state.leases.seconds:
                    winners.append(workers[newest])
            else:
                self._fleets[app] = fleets[app]
                if newest > current:
                    winners.append(workers[newest])
        self._unseen_since = unseen_since
        return winners


class ApplyDeclaredSchedules(Mutation[int]):
    """Make an app's stored schedules those that one of its workers declares."""

    def __init__(self, worker: WorkerInfo) -> None:
        self._worker = worker

    async def apply(self, batch: Batch) -> int:
        declared, app = self._worker.announcement.schedules, self._worker.announcement.app or ""
        for record in await batch.read(schedules.schedules_of, app):
            if record.name not in declared:
                log.info("a schedule is no longer declared, and stops", schedule=record.name)
                await batch.write(schedules.delete_schedule, record.name)
        for name, spec in declared.items():
            await save_schedule(batch, name, spec, app)
        revisions = [
            each._replace(applied=int(each.revision == self._worker.revision))
            for each in await batch.read(schedules.revisions)
            if each.app == app and (each.applied or each.revision == self._worker.revision)
        ]
        for revision in revisions:
            await batch.write(schedules.save_revision, revision)
        batch.after_commit(lambda: batch.state.revisions.update(revisions))
        return len(declared)
