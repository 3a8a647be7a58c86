"""Ready messages for a worker in the engine's own process. There is no broker."""

from collections import deque
from collections.abc import Callable, Sequence

from synthorg.dispatch.window import DispatchedTask
from synthorg.tasks.names import Lane
from synthorg.tasks.protocol import Ready


class InProcessQueue:
    """`on_message` is called whenever there may be a message to take."""

    def __init__(self, on_message: Callable[[], None]) -> None:
        self._messages: deque[Ready] = deque()
        self._on_message = on_message

    def __bool__(self) -> bool:
        return bool(self._messages)

    def take(self) -> Ready:
        return self._messages.popleft()

    def put(self, messages: Sequence[Ready]) -> None:
        self._messages.extend(messages)
        self._on_message()

    async def open_lane(self, lane: Lane) -> None:
        """All lanes share the one queue."""

    async def request_heartbeats(self) -> None:
        """Its one worker takes from every lane, and hears of every commit."""

    async def publish(self, offers: Sequence[DispatchedTask]) -> None:
        self.put([Ready(each.task.id, each.generation) for each in offers])
