"""Schedules that are declared in code, as versions of that code come and go."""

import hashlib

import msgspec

from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.mutations.schedules import save_schedule
from synthorg.engine.revisions import app_of, identify, obsolete
from synthorg.logs import get_logger
from synthorg.store import schedules
from synthorg.store.schedules import Revision
from synthorg.tasks.protocol import Announcement

log = get_logger("synthorg.engine.deploys")


async def record_revision(batch: Batch, announced: Announcement) -> Revision | None:
    """Record which set of schedules a worker declares, and for which app."""
    if announced.app is None:
        return None
    state, known = batch.state, await batch.read(schedules.revisions)
    encoded = msgspec.json.encode(announced.schedules, order="sorted")
    digest = hashlib.blake2b(encoded, digest_size=12).hexdigest()
    names = {spec.name for spec in announced.handlers}
    # Those that were first seen in this batch have not joined the fleet yet.
    live = {app_of(worker) for worker in state.fleet.workers.values()}
    live |= {each.app for each in known if each.app not in state.revisions}
    app = announced.app if announced.named else identify(announced.app, names, known, live)
    seen = next((each for each in known if (each.app, each.revision) == (app, digest)), None)
    revision = seen or Revision(app, digest, batch.next_seq(), 0, "")
    revision = revision._replace(handlers=" ".join(sorted(names)))
    if revision != seen:
        await batch.write(schedules.save_revision, revision)

    def committed() -> None:
        state.revisions.update([revision])
        for name in state.declarations.note_announced(app, announced.schedules):
            log.warning("a removed schedule is declared again, and returns", schedule=name, app=app)

    batch.after_commit(committed)
    return revision


class SyncSchedules(Mutation[int]):
    """Bring the stored schedules in line with what is declared. Returns how many changed."""

    async def apply(self, batch: Batch) -> int:
        declarations = batch.state.declarations
        version = declarations.version
        found = await batch.read(schedules.declared_or_named, declarations.names)
        stored = {record.name: record for record in found}
        changes, stopped, saved = declarations.plan(stored), [], []
        for name, worker in changes.items():
            if worker is None:
                await batch.write(schedules.delete_schedule, name)
                stopped.append(stored.pop(name))
            else:
                old = stored.get(name) or declarations.recently_stopped(name)
                spec = worker.announcement.schedules[name]
                stored[name] = await save_schedule(batch, name, spec, app_of(worker), old)
                saved.append((old, stored[name]))
        await _update_revisions(batch, {record.app for record in stored.values() if record.app})

        def committed() -> None:
            for record in stopped:
                declarations.note_stopped(record)
                log.info("a schedule is no longer declared, and stops", schedule=record.name)
            for old, new in saved:
                if old is not None and old.app != new.app:
                    log.info(
                        "a schedule has a new app", schedule=new.name, app=new.app, was=old.app
                    )
            for name, text in declarations.note_synced(version, stored.values()).items():
                log.warning("a schedule is in conflict", schedule=name, conflict=text)

        batch.after_commit(committed)
        return len(changes)


async def _update_revisions(batch: Batch, owners: set[str]) -> None:
    """Mark the revisions that are now in force, and prune old ones."""
    state, known = batch.state, await batch.read(schedules.revisions)
    apps = state.declarations.apps
    in_force = {name: app.workers[0].revision for name, app in apps.items() if app.is_settled}
    changed = [
        each._replace(applied=1 - each.applied)
        for each in known
        if each.app in in_force and each.applied != (each.revision == in_force[each.app])
    ]
    for revision in changed:
        await batch.write(schedules.save_revision, revision)
    pruned = obsolete(known, state.fleet.workers.values(), owners)
    for revision in pruned:
        await batch.write(schedules.delete_revision, revision)
    batch.after_commit(lambda: state.revisions.update(changed))
    batch.after_commit(lambda: state.revisions.forget(pruned))
