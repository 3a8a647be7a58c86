"""The handlers that workers have announced, and the names whose tasks are held for one."""

from collections.abc import Iterable, Iterator, Mapping

from synthorg.tasks.protocol import HandlerSpec
from synthorg.tasks.submission import Options


class HandlerRegistry:
    """`announced` has each handler with the time at which it was announced so."""

    def __init__(self, announced: Mapping[str, tuple[HandlerSpec, float]], held: Iterable[str]):
        self._announced = dict(announced)
        self._held = set(held)

    def __contains__(self, name: str) -> bool:
        return name in self._announced

    def __iter__(self) -> Iterator[tuple[HandlerSpec, float]]:
        return (self._announced[name] for name in sorted(self._announced))

    def options(self, name: str) -> Options | None:
        known = self._announced.get(name)
        return known[0].options if known else None

    def changed(self, specs: Iterable[HandlerSpec]) -> list[HandlerSpec]:
        """Return those that are new, or differ from what is known."""
        return [spec for spec in specs if self._announced.get(spec.name, (None,))[0] != spec]

    def update(self, specs: Iterable[HandlerSpec], now: float) -> None:
        self._announced.update({spec.name: (spec, now) for spec in specs})

    def can_route(self, name: str) -> bool:
        """Whether a task of this name may go ahead: not while older ones are being released."""
        return name in self._announced and self._announced.keys().isdisjoint(self._held)

    def hold(self, names: Iterable[str]) -> None:
        """Note that tasks of these names are held."""
        self._held.update(names)

    def releasable(self) -> list[str]:
        """Return the announced names that still have held tasks."""
        return sorted(self._held & self._announced.keys())

    def release(self, names: Iterable[str]) -> None:
        self._held.difference_update(names)
