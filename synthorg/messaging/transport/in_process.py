"""The driver for one process. Transports with the same prefix see each other."""

from typing import TYPE_CHECKING

from synthorg.messaging.transport.driver import Deliver, Detach, Driver, Packet
from synthorg.messaging.transport.local_router import LocalSubscriber, shared_router
from synthorg.messaging.transport.replies import no_responders

if TYPE_CHECKING:
    from synthorg.config import Settings


class InProcessDriver(Driver):
    def __init__(self, settings: "Settings") -> None:
        super().__init__()
        self._router = shared_router(settings.nats.stream_name_prefix)

    async def start(self) -> None:
        self.set_connected(True)

    async def stop(self) -> None:
        self.set_connected(False)

    async def send(self, packet: Packet) -> None:
        subscribers = self._router.select(packet.subject)
        if packet.reply and not subscribers:
            raise no_responders(packet.subject)
        for subscriber in subscribers:
            await subscriber.deliver(packet)

    async def flush(self) -> None:
        """`send` has delivered by the time it returns."""

    async def subscribe(self, pattern: str, queue_group: str, deliver: Deliver) -> Detach:
        return self._router.add(LocalSubscriber(pattern, queue_group, deliver))
