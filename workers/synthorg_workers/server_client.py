"""The server as workers reach it: the API, and the broker that the API names."""

from typing import TypeVar

import msgspec
from msgspec import Raw

from synthorg.broker.connection import BrokerConnection
from synthorg.broker.discovery import broker_settings
from synthorg.broker.subjects import Subjects
from synthorg.client import calls
from synthorg.client.remote import ApiAccess, Remote
from synthorg.config import NatsSettings, Settings
from synthorg.errors import RequestError, Unavailable
from synthorg.tasks.protocol import (
    Answers,
    Connection,
    Step,
    Transitions,
)
from synthorg.tasks.views import Page

T = TypeVar("T")

_MAX_TIMEOUT = 120.0

_encode = msgspec.json.Encoder().encode


class ServerClient:
    """It is also the runner's `EngineClient`. Each call is one try."""

    def __init__(self, settings: Settings, name: str) -> None:
        self._settings = settings
        self._api = Remote(lambda: ApiAccess.of(settings), max_timeout=_MAX_TIMEOUT)
        self._broker_settings: NatsSettings | None = None
        self.url = settings.api_url
        self.broker = BrokerConnection(self._locate, name=name)
        self.subjects = Subjects(settings.nats.stream_name_prefix)

    async def call(
        self, method: str, path: str, body: object, shape: type[T], timeout: float | None = None
    ) -> T:
        """Send one request. Without a `timeout`, the client's `Failover` chooses it."""
        data = None if body is None else _encode(body)
        call = calls.Call(method, path, calls.reader(shape), data, timeout or calls.TIMEOUT)
        return await self._api.asend(call, retry=False)

    async def locate_broker(self) -> Connection:
        """Ask where the broker is. It can move when the server restarts."""
        connection = await self.call("GET", "/connection", None, Connection, timeout=5)
        if connection.queue_enabled:
            self._broker_settings = broker_settings(connection, self._settings)
            self.subjects = Subjects(connection.stream_name_prefix)
        return connection

    async def close(self) -> None:
        await self.broker.stop()
        self._api.close()

    async def transition(self, request: Transitions) -> Answers:
        return await self.call("PATCH", "/tasks", request, Answers)

    async def store_step(self, task_id: str, step: Step) -> None:
        await self.call("POST", f"/tasks/{task_id}/steps", step, type(None))

    async def steps(self, task_id: str) -> dict[str, Raw]:
        steps = await self._all(f"/tasks/{task_id}/steps", Page[Step])
        return {step.name: step.result for step in steps}

    async def dependency_results(self, task_id: str) -> list[Raw]:
        return await self._all(f"/tasks/{task_id}/dependency-results", Page[Raw])

    async def _all(self, path: str, shape: type[Page[T]]) -> list[T]:
        path += "?wrapped=true"
        items = (page := await self.call("GET", path, None, shape)).items
        while page.next_cursor is not None:
            page = await self.call("GET", f"{path}&cursor={page.next_cursor}", None, shape)
            items += page.items
        return items

    async def _locate(self) -> NatsSettings:
        try:
            await self.locate_broker()
        except RequestError:
            if self._broker_settings is None:
                raise
        if self._broker_settings is None:
            raise Unavailable("the server's queue is not enabled")
        return self._broker_settings
