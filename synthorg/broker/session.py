"""The broker connection as the transport and the bus use it: calls end when it is lost."""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator, Callable

from nats.aio.client import Client
from nats.js.errors import NoStreamResponseError

from synthorg.broker.connection import BROKER_ERRORS, BrokerConnection, SettingsResolver
from synthorg.broker.jetstream import is_no_responders
from synthorg.config import NatsSettings
from synthorg.errors import ConfigError, Forbidden, SynthOrgError, Unauthorized, Unavailable
from synthorg.logs import get_logger

log = get_logger("synthorg.messaging.link")

_DEFAULT_PREFIX = NatsSettings().stream_name_prefix


class BrokerSession:
    """A connection, and the settings that it was last made with.

    With a resolver, the prefix in `settings` is only a guess until the first connect. `on_located`
    is called when the true one is known, before the connection subscribes to anything.
    """

    def __init__(
        self,
        settings: NatsSettings,
        source: NatsSettings | SettingsResolver,
        layer: str,
        on_located: Callable[[], None] = lambda: None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._fatal_error: SynthOrgError | None = None

        async def locate() -> NatsSettings:
            self._fatal_error = None
            try:
                self.settings = source if isinstance(source, NatsSettings) else await source()
            except (ConfigError, Forbidden, Unauthorized) as error:
                self._fatal_error = error
                raise
            on_located()
            return self.settings

        self.settings = settings
        self.connection = BrokerConnection(locate, name=f"synthorg {layer}", tls=tls)
        self.connection.on_change(self._on_connection_change)
        #: How many connections there have been. What was learnt on one may not hold on the next.
        self.generation = 0
        self._layer = layer
        # Every server and many workers have a transport, and the connection warns of an outage.
        self._log_event = log.info if layer == "bus" else log.debug
        self._deadlines: set[asyncio.Timeout] = set()

    @contextlib.asynccontextmanager
    async def call(self, timeout: float) -> AsyncIterator[Client]:
        """Yield the client. Any failure of the broker comes out as `Unavailable`."""
        client = self.connection.client
        try:
            async with asyncio.timeout(timeout) as deadline:
                self._deadlines.add(deadline)
                try:
                    yield client
                finally:
                    self._deadlines.discard(deadline)
        except Unavailable:
            raise
        except BROKER_ERRORS as error:
            cause = str(error) or "no answer" if client.is_connected else "the connection was lost"
            if is_no_responders(error) and not isinstance(error, NoStreamResponseError):
                cause = "JetStream does not answer; is it enabled (nats-server -js)?"
            raise Unavailable(f"the broker failed: {cause}", code="broker_unavailable") from error

    @property
    def events_prefix(self) -> str:
        """What comes before a transport's subjects on the wire. By default, nothing."""
        prefix = self.settings.stream_name_prefix
        return "" if prefix == _DEFAULT_PREFIX else f"{prefix.lower()}.events."

    @property
    def fatal_error(self) -> SynthOrgError | None:
        """Why the last attempt to connect failed, if a retry cannot fix it."""
        if self._fatal_error is None and self.connection.was_refused:
            return ConfigError(f"the broker refused the connection: {self.connection.last_error}")
        return self._fatal_error

    def too_large_message(self, size: int) -> str:
        limit = self.connection.client.max_payload
        return f"the message takes {size:,} bytes, and this broker's limit is {limit:,}"

    async def flush(self, timeout: float) -> None:
        async with self.call(timeout) as client:
            await round_trip(client)

    async def stop(self) -> None:
        with contextlib.suppress(Unavailable):
            await self.flush(2)
        await self.connection.stop()
        self._abort_calls()
        self._log_event(f"{self._layer} disconnected", backend="nats")

    def _on_connection_change(self, connected: bool) -> None:
        if connected:
            self.generation += 1
            self._log_event(f"{self._layer} connected", backend="nats")
        else:
            self._abort_calls()
            self._log_event(f"{self._layer} disconnected", backend="nats")
            self._log_event(f"{self._layer} reconnecting", backend="nats")

    def _abort_calls(self) -> None:
        # nats-py leaves requests and flushes waiting for their full timeout.
        for deadline in self._deadlines:
            if not deadline.expired():
                deadline.reschedule(0)


async def round_trip(client: Client) -> None:
    """Return once the server has read all that was sent before."""
    # `flush` writes its PING straight to the socket, ahead of commands that are still in the
    # client's own buffer, so the PONG confirms them only if that buffer was empty.
    await asyncio.sleep(0)
    if client.pending_data_size:
        await client.flush()
    await client.flush()
