"""State that belongs to an event loop, inside objects that outlive loops."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class PerLoop(Generic[T]):
    """One value for each event loop, made on first use."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        # Weak keys would not help, since the values refer to their loops.
        self._values: dict[asyncio.AbstractEventLoop, T] = {}

    def get(self) -> T:
        loop = asyncio.get_running_loop()
        if (value := self._values.get(loop)) is None:
            for old in list(self._values):
                if old.is_closed():
                    self._values.pop(old, None)
            value = self._values[loop] = self._make()
        return value
