"""What the supervisor tells the server: announcements, heartbeats and departures."""

import asyncio
import contextlib
import time

import msgspec
from nats.aio.msg import Msg
from tenacity import AsyncRetrying, RetryCallState, retry_if_exception, wait_exponential

from synthorg.broker.connection import BROKER_ERRORS
from synthorg.errors import (
    ConfigError,
    Forbidden,
    InvalidRequest,
    RequestError,
    Unauthorized,
    Unavailable,
)
from synthorg.logs import get_logger
from synthorg.tasks.protocol import (
    Answers,
    Connection,
    Departure,
    Heartbeat,
    HeartbeatResponse,
    Transition,
    Transitions,
)
from synthorg.tasks.validation import MAX_BATCH
from synthorg_workers.child import Child
from synthorg_workers.ipc import Hello
from synthorg_workers.server_client import ServerClient

log = get_logger("synthorg.supervisor")

_WAIT = wait_exponential(multiplier=0.05, max=0.5)


def _is_unreachable(error: BaseException) -> bool:
    return isinstance(error, Unavailable) and error.code != "untrusted_certificate"


class HeartbeatSender:
    def __init__(self, server: ServerClient) -> None:
        self.server = server
        self._children: set[Child] = set()
        self._joining = asyncio.Lock()
        self._joined = False
        self._ever_announced = False
        self._is_unreachable = False
        self._lease = 30.0
        self._interval = 1.0

    async def run(self, child: Child, hello: Hello) -> None:
        """Keep a process known to the server, until cancelled."""
        await self._join()
        self._children.add(child)
        try:
            while True:
                sent_at, pause = time.monotonic(), self._interval
                try:
                    response = await self._beat(child, hello)
                except RequestError as error:
                    self._note_outage(error)
                    child.known, pause = False, min(pause, 0.25)
                else:
                    self._lease, self._interval = response.lease_seconds, response.heartbeat_seconds
                    self._is_unreachable, pause = False, self._interval
                    child.forward_heartbeat(response, sent_at)
                await child.changed.wait(sent_at + pause - time.monotonic())
        finally:
            self._children.discard(child)

    async def report(
        self, worker_id: str, departure: Departure, final_outcomes: list[Transition]
    ) -> None:
        """Say that a process has ended, however long it takes the server to listen."""
        if not self._joined:
            return
        retrying = AsyncRetrying(retry=retry_if_exception(_is_unreachable), wait=_WAIT)
        for start in range(0, len(final_outcomes), MAX_BATCH):
            request = Transitions(final_outcomes[start : start + MAX_BATCH])
            with contextlib.suppress(RequestError):
                await retrying(self.server.transition, request)
        path = f"/workers/{worker_id}/departure"
        with contextlib.suppress(RequestError):
            await retrying(self.server.call, "POST", path, departure, type(None), 5)

    async def _join(self) -> None:
        """Wait for the server, which may not have been started yet."""
        async with self._joining:
            if self._joined:
                return
            server = self.server
            try:
                connection: Connection = await AsyncRetrying(
                    retry=retry_if_exception(_is_unreachable),
                    wait=_WAIT,
                    before_sleep=self._note_waiting,
                )(server.locate_broker)
            except (Unauthorized, Forbidden) as error:
                raise ConfigError(
                    f"the server at {server.url} refused this worker: {error}"
                ) from None
            except Unavailable as error:
                raise ConfigError(str(error)) from None
            except RequestError as error:
                raise ConfigError(f"{server.url} is not a SynthOrg server: {error}") from None
            if not connection.queue_enabled:
                has_broker = connection.nats_url is not None
                raise no_use_for_workers(f"the server at {server.url}", has_broker=has_broker)
            await server.broker.subscribe(
                server.subjects.heartbeat_request, self._on_heartbeat_request
            )
            server.broker.on_change(lambda _connected: self._beat_all())
            server.broker.start()
            self._joined = True

    async def _beat(self, child: Child, hello: Hello) -> HeartbeatResponse:
        """Announce the process first, if the server does not know it."""
        if hand_backs := child.leases.hand_backs(hello.worker_id)[:MAX_BATCH]:
            # If the API is away, the leases that remain must still be renewed over NATS.
            with contextlib.suppress(RequestError):
                await self.server.call(
                    "PATCH", "/tasks", Transitions(hand_backs), Answers, self._timeout
                )
                child.leases.forget(hand_backs)
        response = await self._send(hello.worker_id, child.heartbeat())
        if response.known:
            return response
        child.is_newly_announced = True
        try:
            path = f"/workers/{hello.worker_id}"
            await self.server.call(
                "PUT", path, hello.announcement, HeartbeatResponse, self._timeout
            )
        except InvalidRequest as error:
            if self._ever_announced:
                raise
            raise ConfigError(f"the server refused this worker: {error}") from None
        self._ever_announced = True
        return await self._send(hello.worker_id, child.heartbeat())

    async def _send(self, worker_id: str, beat: Heartbeat) -> HeartbeatResponse:
        server = self.server
        with contextlib.suppress(*BROKER_ERRORS, ValueError):
            subject, body = server.subjects.heartbeat(worker_id), msgspec.json.encode(beat)
            reply = await server.broker.client.request(subject, body, min(1.0, self._lease / 6))
            return msgspec.json.decode(reply.data, type=HeartbeatResponse)
        path = f"/workers/{worker_id}/heartbeat"
        return await server.call("POST", path, beat, HeartbeatResponse, self._timeout)

    @property
    def _timeout(self) -> float:
        return min(5.0, max(0.5, self._lease / 3))

    async def _on_heartbeat_request(self, _message: Msg) -> None:
        self._beat_all()

    def _beat_all(self) -> None:
        for child in self._children:
            child.changed.set()

    def _note_waiting(self, state: RetryCallState) -> None:
        if state.attempt_number == 1 and state.outcome is not None:
            log.info("waiting for the server", cause=str(state.outcome.exception()))

    def _note_outage(self, error: RequestError) -> None:
        if not self._is_unreachable:
            self._is_unreachable = True
            log.warning("heartbeats do not reach the server; retrying", cause=str(error))


def no_use_for_workers(server: str, *, has_broker: bool) -> ConfigError:
    setting = "queue.enabled: true" if has_broker else "communication.message_bus.backend: nats"
    return ConfigError(f"{server} runs the handlers itself; to use workers, set {setting}")
