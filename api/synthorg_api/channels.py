"""The bus's channels and retention, as the server's settings give them.

Other processes need only the API's address, so they may never read those settings.
"""

import asyncio

from synthorg.broker.connection import BROKER_ERRORS
from synthorg.errors import SynthOrgError
from synthorg.logs import get_logger
from synthorg.messaging.bus.jetstream import JetStreamBus
from synthorg_api.services import Services

log = get_logger(__name__)

_CHECK_SECONDS = 5.0


class Channels:
    def __init__(self, services: Services) -> None:
        settings = services.settings.communication.message_bus
        self._bus = JetStreamBus(settings, services.nats, services.nats_tls())
        #: Whether they have been made once.
        self.provided = False

    async def keep(self) -> None:
        """Run until cancelled. A bus that is in use restores what the broker has lost."""
        logged = None
        try:
            while True:
                try:
                    await (self._bus.list_channels() if self.provided else self._bus.start())
                    self.provided = True
                except (SynthOrgError, *BROKER_ERRORS) as error:
                    if not self.provided and str(error) != logged:
                        logged = str(error)
                        log.warning("cannot make the bus's channels; retrying", cause=logged)
                await asyncio.sleep(_CHECK_SECONDS)
        finally:
            await self._bus.stop()
