"""Which app a worker belongs to, and which version of that app's schedules is in force."""

import itertools
from collections.abc import Callable, Collection, Iterable, Set
from typing import NamedTuple

from synthorg.dispatch.fleet import WorkerInfo
from synthorg.store.schedules import Revision

#: An older revision that returns after it was pruned counts as a new one.
_REVISIONS_KEPT = 20
#: Of the apps that have neither a live worker nor a schedule.
_IDLE_APPS_KEPT = 100


def app_of(worker: WorkerInfo) -> str:
    return worker.announcement.app or ""


def is_named(app: str) -> bool:
    """An app without a name goes by its MODULE:ATTR, and a name has no colon."""
    return ":" not in app


def without_number(app: str) -> str:
    return app.rpartition(" #")[0] or app


def _mostly_shared(one: Set[str], other: Set[str]) -> bool:
    return not (one and other) or 2 * len(one & other) > min(len(one), len(other))


class LiveApp(NamedTuple):
    #: One for each revision that is live, newest first.
    workers: tuple[WorkerInfo, ...]
    #: False while a newer revision is in force, whose workers may only be restarting.
    is_settled: bool


class AppRevisions:
    """The revision that was first seen last wins at once, so old workers that restart during a
    rolling deploy change nothing. An older one wins again, as after a rollback, when no worker
    has declared the one in force for two leases, or when the app's whole fleet was replaced.
    """

    def __init__(self, revisions: Iterable[Revision]) -> None:
        self._apps: dict[str, dict[str, Revision]] = {}
        self._unseen_since: dict[str, float] = {}
        #: Each app's workers, when one of them last declared the revision that is in force.
        self._fleets: dict[str, list[str]] = {}
        self.update(revisions)

    def __contains__(self, app: str) -> bool:
        return app in self._apps

    def update(self, revisions: Iterable[Revision]) -> None:
        for each in revisions:
            self._apps.setdefault(each.app, {})[each.revision] = each

    def forget(self, revisions: Iterable[Revision]) -> None:
        for each in revisions:
            known = self._apps.get(each.app, {})
            known.pop(each.revision, None)
            if not known:
                self._apps.pop(each.app, None)
                self._fleets.pop(each.app, None)

    def resembles(self, app: str, handlers: Set[str]) -> bool:
        """Say whether these are mostly the handlers of the app's revision in force."""
        revision = self._in_force(app)
        return revision is not None and _mostly_shared(set(revision.handlers.split()), handlers)

    def live_apps(
        self,
        workers: Iterable[WorkerInfo],
        has_departed: Callable[[str], bool],
        now: float,
        lease_seconds: float,
    ) -> dict[str, LiveApp]:
        """Group the workers by app. `now` is by the leases' clock."""
        by_seq: dict[str, dict[int, WorkerInfo]] = {}
        fleets: dict[str, list[str]] = {}
        for worker in workers:
            if revision := self._apps.get(app_of(worker), {}).get(worker.revision):
                by_seq.setdefault(revision.app, {}).setdefault(revision.seq, worker)
                fleets.setdefault(revision.app, []).append(worker.id)
        apps, unseen_since = {}, {}
        for app, own in by_seq.items():
            in_force, is_settled = self._in_force(app), True
            if in_force is not None and max(own) < in_force.seq:
                since = unseen_since[app] = self._unseen_since.get(app, now)
                former = self._fleets.get(app)
                replaced = former is not None and all(map(has_departed, former))
                is_settled = replaced or now - since > 2 * lease_seconds
            else:
                self._fleets[app] = fleets[app]
            apps[app] = LiveApp(tuple(own[seq] for seq in sorted(own, reverse=True)), is_settled)
        self._unseen_since = unseen_since
        return apps

    def _in_force(self, app: str) -> Revision | None:
        return next((each for each in self._apps.get(app, {}).values() if each.applied), None)


def identify(
    reference: str, handlers: Set[str], known: Iterable[Revision], live: Collection[str]
) -> str:
    """Return the app that a worker with no app name belongs to.

    Many projects are `tasks:app`, and only their handlers tell them apart. Most in common mean
    another release of one project, and none mean another project, which gets a number. A few in
    common mean another project if the first is still running.
    """
    namesakes = [each for each in known if reference in (each.app, without_number(each.app))]
    matches = []
    for each in namesakes:
        theirs = set(each.handlers.split())
        shared, is_clear = len(handlers & theirs), _mostly_shared(handlers, theirs)
        if is_clear or (shared and each.app not in live):
            matches.append((is_clear, shared / (len(handlers | theirs) or 1), each.seq, each.app))
    if matches:
        return max(matches)[-1]
    taken = {each.app for each in namesakes}
    numbered = (f"{reference} #{number}" for number in itertools.count(2))
    return next(app for app in itertools.chain([reference], numbered) if app not in taken)


def obsolete(
    known: Iterable[Revision], workers: Iterable[WorkerInfo], owners: Set[str]
) -> list[Revision]:
    """Return the revisions to prune. `owners` are the apps that have a stored schedule."""
    live = {(app_of(worker), worker.revision) for worker in workers}
    by_app: dict[str, list[Revision]] = {}
    for each in sorted(known, key=lambda each: -each.seq):
        by_app.setdefault(each.app, []).append(each)
    in_use = owners | {app for app, _ in live}
    idle = [app for app in by_app if app not in in_use]
    found = [each for app in idle[_IDLE_APPS_KEPT:] for each in by_app.pop(app)]
    return found + [
        each
        for own in by_app.values()
        for each in own[_REVISIONS_KEPT:]
        if not each.applied and (each.app, each.revision) not in live
    ]
