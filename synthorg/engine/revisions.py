"""The known versions of each app's declared schedules."""

from collections.abc import Iterable

from synthorg.store.schedules import Revision


class AppRevisions:
    def __init__(self, revisions: Iterable[Revision]) -> None:
        self._revisions: dict[tuple[str, str], Revision] = {}
        self.update(revisions)

    def get(self, app: str, digest: str) -> Revision | None:
        return self._revisions.get((app, digest))

    def in_force(self) -> dict[str, int]:
        """Return, for each app, the `seq` of the revision whose schedules are stored."""
        return {each.app: each.seq for each in self._revisions.values() if each.applied}

    def update(self, revisions: Iterable[Revision]) -> None:
        self._revisions.update({(each.app, each.revision): each for each in revisions})
