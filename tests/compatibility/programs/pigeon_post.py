"""A transport plug-in as it was written for the first release. Do not adapt it to later code."""

from fnmatch import fnmatchcase

from synthorg.config import Settings
from synthorg.messaging import Driver, Packet

CARRIED = []


class PigeonDriver(Driver):
    has_queue_groups = False

    def __init__(self, settings: Settings):
        super().__init__()
        self.options = settings.communication.transport.options
        self.routes = []

    async def start(self):
        self.set_connected(True)

    async def stop(self):
        self.set_connected(False)

    async def send(self, packet):
        CARRIED.append(packet.subject)
        for pattern, deliver in list(self.routes):
            if fnmatchcase(packet.subject, pattern.replace(">", "*")):
                await deliver(Packet(packet.subject, packet.data, packet.headers, packet.reply))

    async def flush(self):
        """`send` has delivered by the time it returns."""

    async def subscribe(self, pattern, queue_group, deliver):
        self.routes.append((pattern, deliver))

        async def detach():
            self.routes.remove((pattern, deliver))

        return detach
