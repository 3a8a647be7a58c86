"""One NATS connection that comes back by itself. The queue, the bus and the transport share it."""

import asyncio
import contextlib
import itertools
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from tenacity import AsyncRetrying, retry_if_exception_type, wait_exponential

from synthorg.config.messaging import NatsSettings, NatsTls
from synthorg.errors import ConfigError, Unavailable
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import cancel_and_wait

log = get_logger(__name__)

#: What a call to the broker raises when the broker is away, slow or not ready.
BROKER_ERRORS = (nats.errors.Error, OSError, TimeoutError, Unavailable)

SettingsResolver = Callable[[], Awaitable[NatsSettings]]


@dataclass(eq=False)
class PersistentSubscription:
    """A subscription that is made again on every new connection."""

    subject: str
    callback: Callable[[Msg], Awaitable[None]]
    queue_group: str
    active: Subscription | None = None


class _NatsClient(Client):
    async def _process_op_err(self, e: Exception) -> None:
        # nats-py would write these to the dead socket, raise, and leave its tasks running.
        self._pending, self._pending_data_size = [], 0
        await super()._process_op_err(e)


class BrokerConnection:
    """Keeps a connection open from `start` to `stop`.

    Reconnecting is done here, with a new client each time, and not by nats-py: its own loop
    cannot learn a new address or token, stops for good after a protocol error, and buffers
    publishes in memory. Here a publish without a connection raises `Unavailable`.

    `settings` is either fixed, or a function that is asked before every attempt.
    """

    def __init__(
        self,
        settings: NatsSettings | SettingsResolver,
        *,
        name: str,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._settings = settings
        self._name = name
        self._tls = tls
        self._client: Client | None = None
        self._subscriptions: list[PersistentSubscription] = []
        self._listeners: list[Callable[[bool], None]] = []
        self._connected = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._attempts = itertools.count()
        self._max_backoff = 2.0
        self._outage_logged = False
        self.last_error = ""
        #: Whether the last attempt failed on a login or a certificate, which a retry cannot fix.
        self.was_refused = False

    @property
    def is_connected(self) -> bool:
        return self._client is not None and self._client.is_connected

    @property
    def client(self) -> Client:
        """The present client. Do not keep it: a reconnect replaces it."""
        if self._client is None or not self._client.is_connected:
            raise Unavailable("the broker is not connected", code="broker_unavailable")
        return self._client

    def on_change(self, listener: Callable[[bool], None]) -> None:
        """Call `listener(True)` after every connect and `listener(False)` after every loss."""
        self._listeners.append(listener)

    def start(self) -> None:
        """Begin connecting, and return at once."""
        if self._task is None:
            self._task = asyncio.create_task(
                self._reconnect_loop(), name=f"{self._name} connection"
            )

    async def wait_connected(self, timeout: float | None = None) -> None:
        try:
            async with asyncio.timeout(timeout):
                await self._connected.wait()
        except TimeoutError:
            raise Unavailable(
                f"cannot connect to NATS: {self.last_error or 'no answer'}",
                code="broker_unavailable",
            ) from None

    async def stop(self) -> None:
        """Send what is pending, if the broker is there, and close."""
        task, self._task = self._task, None
        if task is None:
            return
        with contextlib.suppress(*BROKER_ERRORS):
            async with asyncio.timeout(2):
                await self.client.flush()
        if task.cancelling():
            # It is already closing its client, and a second cancellation would cut that short.
            await asyncio.wait([task], timeout=1.5)
        await cancel_and_wait(task)

    async def subscribe(
        self, subject: str, callback: Callable[[Msg], Awaitable[None]], queue_group: str = ""
    ) -> PersistentSubscription:
        subscription = PersistentSubscription(subject, callback, queue_group)
        self._subscriptions.append(subscription)
        with contextlib.suppress(*BROKER_ERRORS):
            subscription.active = await self.client.subscribe(subject, queue_group, callback)
        return subscription

    async def unsubscribe(
        self, subscription: PersistentSubscription, *, drain: bool = False
    ) -> None:
        """With `drain`, messages that the broker has already sent still reach the callback."""
        if subscription in self._subscriptions:
            self._subscriptions.remove(subscription)
            if subscription.active is not None:
                with contextlib.suppress(*BROKER_ERRORS):
                    async with asyncio.timeout(1):
                        if drain:
                            await subscription.active.drain()  # type: ignore[no-untyped-call]
                        else:
                            await subscription.active.unsubscribe()

    async def _reconnect_loop(self) -> None:
        backoff = wait_exponential(multiplier=0.05)
        client: Client
        closed: asyncio.Event
        while True:
            client, closed = await AsyncRetrying(
                retry=retry_if_exception_type(Exception),
                wait=lambda state: min(backoff(state), self._max_backoff),
            )(self._connect)
            try:
                self._client = client
                self._connected.set()
                if self._outage_logged:
                    log.info("connected to the broker", client=self._name)
                self._outage_logged = False
                self._notify_listeners(True)
                # The client's close can fail on a reset socket before it calls back.
                while client.is_connected:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(1):
                            await closed.wait()
            finally:
                self._client = None
                self._connected.clear()
                await _close(client)
            self._record_outage("the connection was lost")
            self._notify_listeners(False)

    async def _connect(self) -> tuple[Client, asyncio.Event]:
        client, closed, error_prefix = _NatsClient(), asyncio.Event(), ""

        async def on_closed() -> None:
            closed.set()

        try:
            source = self._settings
            settings = source if isinstance(source, NatsSettings) else await source()
            self._max_backoff = settings.reconnect_time_wait_seconds
            url = settings.urls[next(self._attempts) % len(settings.urls)]
            error_prefix = f"{without_credentials(url)}: "
            tls = self._tls or client_tls(settings.tls, required=url.startswith("tls:"))
            async with asyncio.timeout(5):
                await client.connect(
                    url,
                    name=self._name,
                    allow_reconnect=False,
                    # Even so, it tries a refused address again, by default for two minutes.
                    max_reconnect_attempts=1,
                    reconnect_time_wait=0,
                    pending_size=0,
                    ping_interval=2,
                    max_outstanding_pings=5,
                    closed_cb=on_closed,
                    error_cb=self._on_error,
                    tls=tls,
                    **_credentials(settings),
                )
                # A subscription may be added or removed while this waits.
                subscribed: set[PersistentSubscription] = set()
                while missing := [each for each in self._subscriptions if each not in subscribed]:
                    for each in missing:
                        each.active = await client.subscribe(
                            each.subject, each.queue_group, each.callback
                        )
                    subscribed.update(missing)
                    await client.flush()
        except BaseException as error:
            await _close(client)
            self.was_refused = isinstance(error, ssl.SSLError | ConfigError) or any(
                word in str(error).lower() for word in ("authoriz", "authentic", "secure conn")
            )
            if isinstance(error, nats.errors.NoServersError):
                self._record_outage(error_prefix + "nothing answers there")
            elif isinstance(error, Exception):
                self._record_outage(error_prefix + (str(error) or type(error).__name__))
            raise
        return client, closed

    def _record_outage(self, cause: str) -> None:
        self.last_error = cause
        if not self._outage_logged:
            self._outage_logged = True
            log.warning("no connection to the broker; retrying", client=self._name, cause=cause)

    def _notify_listeners(self, connected: bool) -> None:
        for listener in self._listeners:
            try:
                listener(connected)
            except Exception:
                log.exception("a connection listener failed", client=self._name)

    async def _on_error(self, error: Exception) -> None:
        if not isinstance(error, BROKER_ERRORS):
            log.error("a subscription failed on a message", client=self._name, exc_info=error)
        elif self.is_connected and not isinstance(error, nats.errors.UnexpectedEOF | OSError):
            log.warning("the broker reported an error", client=self._name, error=str(error))


async def _close(client: Client) -> None:
    with contextlib.suppress(Exception):
        async with asyncio.timeout(1):
            await client.close()


def _credentials(settings: NatsSettings) -> dict[str, Any]:
    if settings.credentials_path:
        return {"user_credentials": str(settings.credentials_path)}
    if settings.nkey_seed_path:
        return {"nkeys_seed": str(settings.nkey_seed_path)}
    if settings.user and settings.password:
        return {"user": settings.user, "password": settings.password.get_secret_value()}
    return {"token": settings.token.get_secret_value()} if settings.token else {}


def client_tls(tls: NatsTls, *, required: bool = False) -> ssl.SSLContext | None:
    if not required and tls == NatsTls():
        return None
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.cert_file:
            context.load_cert_chain(tls.cert_file, tls.key_file)
    except OSError as error:
        raise ConfigError(f"cannot load the TLS files for NATS: {error}") from None
    return context


def without_credentials(url: str) -> str:
    """Return the URL as it may be logged."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
