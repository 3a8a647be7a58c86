"""The handlers that workers have announced, and the names whose tasks are held for one.

A handler's options follow its live workers. If they disagree, as during a deploy, the version that
came up last counts, except that `max_attempts=1` in any of them wins.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from synthorg.tasks.protocol import HandlerSpec
from synthorg.tasks.submission import Options


@dataclass
class LiveVersion:
    spec: HandlerSpec
    workers: int = 0


class HandlerRegistry:
    def __init__(self) -> None:
        #: What counts for each name, and since when. It outlasts the name's last worker.
        self._current: dict[str, tuple[HandlerSpec, float]] = {}
        #: Each name's versions, in the order in which they came up.
        self._live: dict[str, list[LiveVersion]] = {}
        self._held: set[str] = set()
        self._unsaved: set[str] = set()

    def restore(
        self, stored: Mapping[str, tuple[HandlerSpec, float]], held: Iterable[str], now: float
    ) -> None:
        self._current, self._held = dict(stored), set(held)
        self._choose(list(self._live), now)

    def __contains__(self, name: str) -> bool:
        return name in self._current

    def __iter__(self) -> Iterator[tuple[HandlerSpec, float]]:
        return (self._current[name] for name in sorted(self._current))

    def options(self, name: str) -> Options | None:
        known = self._current.get(name)
        return known[0].options if known else None

    def live_names(self) -> list[str]:
        return list(self._live)

    def versions(self, name: str) -> list[LiveVersion]:
        return self._live.get(name, [])

    def disagreement(self, name: str) -> str | None:
        """Say in which options the name's live workers differ, if they do."""
        versions, parts = self.versions(name), []
        for option in Options.__struct_fields__ if len(versions) > 1 else ():
            values = dict.fromkeys(getattr(each.spec.options, option) for each in versions)
            if len(values) > 1:
                chosen = getattr(self.options(name), option)
                listed = " and ".join(map(_shown, values))
                parts.append(f"{option} is {listed}, and new tasks get {_shown(chosen)}")
        return "; ".join(parts) or None

    def add_worker(self, specs: Iterable[HandlerSpec], now: float) -> list[str]:
        """Return the names of which it brings a further version."""
        further, names = [], []
        for spec in specs:
            versions = self._live.setdefault(spec.name, [])
            if (version := next((each for each in versions if each.spec == spec), None)) is None:
                further += [spec.name] if versions else []
                versions.append(version := LiveVersion(spec))
            version.workers += 1
            names.append(spec.name)
        self._choose(names, now)
        return further

    def remove_worker(self, specs: Iterable[HandlerSpec], now: float) -> None:
        names = []
        for spec in specs:
            versions = self._live[spec.name]
            version = next(each for each in versions if each.spec == spec)
            version.workers -= 1
            if not version.workers:
                versions.remove(version)
                names.append(spec.name)
            if not versions:
                del self._live[spec.name]
        self._choose([name for name in names if name in self._live], now)

    def forget(self, names: Iterable[str]) -> None:
        """Drop these names, unless a worker has come up for them meanwhile."""
        for name in names:
            if name in self._live:
                self._unsaved.add(name)
            else:
                self._current.pop(name, None)

    def take_unsaved(self) -> list[tuple[HandlerSpec, float]]:
        names, self._unsaved = self._unsaved, set()
        return [self._current[name] for name in names if name in self._current]

    def mark_unsaved(self, names: Iterable[str]) -> None:
        self._unsaved.update(names)

    def can_route(self, name: str, *, has_key: bool) -> bool:
        """Whether a task may go ahead: not while older ones that it follows are being released.

        Those are its handler's, and under a concurrency key any handler's.
        """
        if name not in self._current or name in self._held:
            return False
        return not (has_key and self._held and self.releasable())

    def hold(self, names: Iterable[str]) -> None:
        """Note that tasks of these names are held."""
        self._held.update(names)

    def releasable(self) -> list[str]:
        """Return the announced names that still have held tasks."""
        return sorted(self._held & self._current.keys())

    def release(self, names: Iterable[str]) -> None:
        self._held.difference_update(names)

    def _choose(self, names: Iterable[str], now: float) -> None:
        for name in names:
            versions = self._live[name]
            spec = versions[-1].spec
            if any(each.spec.options.max_attempts == 1 for each in versions):
                spec = replace(spec, options=replace(spec.options, max_attempts=1))
            if self._current.get(name, (None,))[0] != spec:
                self._current[name] = spec, now
                self._unsaved.add(name)


def _shown(value: object) -> str:
    if value is None:
        return "the default"
    return f"{value:g}" if isinstance(value, float) else str(value)
