"""What live workers declare, and what that means for each stored schedule. No I/O."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import msgspec

from synthorg.dispatch.fleet import Fleet, WorkerInfo
from synthorg.engine.revisions import AppRevisions, LiveApp, app_of, is_named, without_number
from synthorg.store.schedules import ScheduleRecord

#: A schedule that is declared again within this time goes on from the tick at which it stopped.
_RESUMES_WITHIN = 600.0


class _LastSeen(NamedTuple):
    at: float
    #: The workers of every app at that time.
    beside: frozenset[str]


def _spec_of(worker: WorkerInfo, name: str) -> str:
    return msgspec.json.encode(worker.announcement.schedules[name]).decode()


class Declarations:
    """A schedule belongs to the person or the app that made it, and no one else changes it.

    Times are by the leases' clock, since a worker that cannot be heard has not left.
    """

    def __init__(self, revisions: AppRevisions, *, has_remote_workers: bool) -> None:
        self.apps: dict[str, LiveApp] = {}
        #: Grows whenever the stored schedules may have to change.
        self.version = 1
        self._synced = 0
        self._revisions = revisions
        self._declarers: dict[str, list[WorkerInfo]] = {}
        self._last_seen: dict[str, _LastSeen] = {}
        self._now = 0.0
        self._started_at: float | None = None
        #: Until a lease has passed, workers from before a restart may not have announced again.
        self._has_heard_all = not has_remote_workers
        self._declared_so_far: set[str] = set()
        #: The app whose schedule a person has removed, by the schedule's name.
        self._removed: dict[str, str] = {}
        self._stopped: dict[str, tuple[float, ScheduleRecord]] = {}
        self._conflicts: dict[str, str] = {}

    def observe(self, fleet: Fleet, now: float, lease_seconds: float) -> bool:
        """Take note of the live workers. Say whether the stored schedules need a look."""
        self._now = now
        if self._started_at is None:
            self._started_at = now
        if not self._has_heard_all and now - self._started_at > lease_seconds:
            self._has_heard_all = True
            self._declared_so_far.clear()
            self.version += 1
        workers = fleet.workers.values()
        apps = self._revisions.live_apps(workers, fleet.has_departed, now, lease_seconds)
        self._last_seen |= dict.fromkeys(apps, _LastSeen(now, frozenset(fleet.workers)))
        for app, seen in list(self._last_seen.items()):
            if now - seen.at > 2 * lease_seconds:
                del self._last_seen[app]
                self.version += 1
        if apps != self.apps:
            self._index(apps)
        return self.version != self._synced

    def _index(self, apps: dict[str, LiveApp]) -> None:
        self.apps, self._declarers = apps, {}
        for app in apps.values():
            for worker in app.workers:
                for name in worker.announcement.schedules:
                    self._declarers.setdefault(name, []).append(worker)
        if not self._has_heard_all:
            self._declared_so_far.update(self._declarers)
        self._removed = {n: app for n, app in self._removed.items() if n in self._declarers}
        self.version += 1

    @property
    def names(self) -> list[str]:
        return list(self._declarers)

    def plan(self, stored: Mapping[str, ScheduleRecord]) -> dict[str, WorkerInfo | None]:
        """Return the schedules to change: to what a worker declares, or with None to nothing."""
        changes: dict[str, WorkerInfo | None] = {}
        renamed = set()
        for name, declarers in self._declarers.items():
            allowed = [each for each in declarers if app_of(each) != self._removed.get(name)]
            if name not in stored and allowed:
                changes[name] = allowed[0]
        for name, record in stored.items():
            if record.app is None:
                continue
            declarers, owner = self._declarers.get(name, []), self.apps.get(record.app)
            own = next((each for each in declarers if app_of(each) == record.app), None)
            if own is not None:
                if owner and owner.is_settled and _spec_of(own, name) != record.spec:
                    changes[name] = own
            elif owner is not None:
                if owner.is_settled and (self._has_heard_all or name in self._declared_so_far):
                    changes[name] = next(iter(declarers), None)
            elif heir := next((each for each in declarers if self._inherits(each, record)), None):
                changes[name] = heir
                if self._is_renamed(record.app, heir):
                    renamed.add(record.app)
        for name, record in stored.items():
            if record.app in renamed and name not in changes:
                changes[name] = next(iter(self._declarers.get(name, [])), None)
        return changes

    def _inherits(self, worker: WorkerInfo, record: ScheduleRecord) -> bool:
        """Say whether a worker's app takes over a schedule whose own app has no worker."""
        owner = record.app or ""
        seen = self._last_seen.get(owner)
        if seen is None and not self._has_heard_all:
            return False
        if is_named(owner) and not self._revisions.resembles(owner, worker.handlers.keys()):
            return False
        # If the two ran side by side until just now, the owner may only be restarting.
        is_successor = seen is None or worker.id not in seen.beside
        return is_successor or _spec_of(worker, record.name) == record.spec

    def _is_renamed(self, app: str, worker: WorkerInfo) -> bool:
        """Say whether a worker runs this app, after it got a name or a rollback took that away."""
        has_one_name = is_named(app) != is_named(app_of(worker))
        return has_one_name and self._revisions.resembles(app, worker.handlers.keys())

    def conflict(self, record: ScheduleRecord) -> str | None:
        """Say how a stored schedule differs from what live workers declare, if it does."""
        name, owner = record.name, record.app
        declarers = self._declarers.get(name, [])
        if owner is None:
            if not declarers:
                return None
            return (
                f"{app_of(declarers[0])} declares it too, which has no effect because this one "
                "was saved by hand; remove this one to use the declared one"
            )
        for worker in declarers:
            is_same = _spec_of(worker, name) == record.spec
            if app_of(worker) != owner and not (is_same and self._is_renamed(owner, worker)):
                return (
                    f"{app_of(worker)} declares it too, which has no effect because this one "
                    f"belongs to {owner}; rename one of them, or remove this one"
                )
        if (app := self.apps.get(owner)) is None:
            namesakes = (a for a in self.apps if without_number(a) == without_number(owner))
            if declarers or (other := next(namesakes, None)) is None:
                return None
            return (
                f"{owner} has no live worker, and {other} is taken for another project; "
                "if it is the same one, remove this schedule"
            )
        hint = "" if is_named(owner) else "; if they are two projects, give each App(name=...)"
        for worker in declarers:
            if _spec_of(worker, name) != record.spec:
                return f"worker {worker.id} runs a version that declares it differently{hint}"
        if declarers and app.workers[0] not in declarers:
            return (
                f"the newest version of {owner} does not declare it, so it stops with the last "
                f"worker that does, such as {declarers[0].id}{hint}"
            )
        return None

    def note_synced(self, version: int, stored: Iterable[ScheduleRecord]) -> dict[str, str]:
        """Record that the store follows this version. Return the conflicts that are new."""
        self._synced, before = version, self._conflicts
        self._conflicts = {each.name: text for each in stored if (text := self.conflict(each))}
        self._stopped = {
            name: stopped
            for name, stopped in self._stopped.items()
            if self._now - stopped[0] < _RESUMES_WITHIN
        }
        return {name: text for name, text in self._conflicts.items() if before.get(name) != text}

    def note_stopped(self, record: ScheduleRecord) -> None:
        """Its worker may only be restarting, which must not lose a tick or starve an interval."""
        self._stopped[record.name] = (self._now, record)

    def recently_stopped(self, name: str) -> ScheduleRecord | None:
        at, record = self._stopped.get(name, (0.0, None))
        return record if self._now - at < _RESUMES_WITHIN else None

    def note_saved(self, name: str) -> None:
        self._stopped.pop(name, None)
        self.version += 1

    def note_removed(self, record: ScheduleRecord) -> bool:
        """Keep a schedule from coming straight back. Say whether its app still declares it."""
        self.version += 1
        if not any(app_of(each) == record.app for each in self._declarers.get(record.name, [])):
            return False
        self._removed[record.name] = record.app or ""
        return True

    def note_announced(self, app: str, names: Iterable[str]) -> list[str]:
        """Return those of an app's schedules that a person had removed, and that now come back."""
        returning = [name for name in names if self._removed.get(name) == app]
        for name in returning:
            del self._removed[name]
            self.version += 1
        return returning
