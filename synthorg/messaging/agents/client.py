"""Asking agents: over a transport where the process has one, and otherwise through the API."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextvars import Context
from typing import TYPE_CHECKING, Any, Protocol

from synthorg import tracing
from synthorg.errors import RequestError, SynthOrgError, Unavailable
from synthorg.messaging.agents import request, wire
from synthorg.messaging.agents.models import AgentReply
from synthorg.messaging.encoding import JSON, encode
from synthorg.messaging.errors import AgentFailed, AgentNotFound, NoReply
from synthorg.messaging.factory import build_transport, transport_kind
from synthorg.messaging.transport.base import Transport
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg.tasks.names import new_id

if TYPE_CHECKING:
    from synthorg.broker.connection import SettingsResolver
    from synthorg.config import Settings

#: Below the size of an inbox, so that one `ask_many` cannot overflow it.
_MAX_CONCURRENT_REQUESTS = 100


class ApiRequester(Protocol):
    """The part of the HTTP client that asking through the server needs."""

    async def request(
        self,
        method: str,
        path: str,
        body: bytes,
        *,
        shape: type[dict[str, Any]],
        timeout: float,
        retry: bool,
    ) -> dict[str, Any]: ...


class AgentClient:
    """Asks agents, from any thread's event loop.

    A producer that knows only the API asks through it: its token may not be allowed to learn
    where the broker is, and the server may have none.
    """

    def __init__(
        self,
        settings: "Settings",
        locate: "SettingsResolver",
        client: Callable[[], ApiRequester],
        is_host: bool,
    ) -> None:
        kind = transport_kind(settings)
        self._direct = is_host or (settings.nats.urls if kind == "nats" else kind != "in_process")
        self._settings = settings
        self._locate = locate
        self._client = client
        self._transports: dict[asyncio.AbstractEventLoop, _LoopTransport] = {}

    async def ask(
        self,
        name: str | None,
        payload: object,
        capability: str | None,
        timeout: float,
        correlation_id: str | None,
        headers: Mapping[str, str] | None,
    ) -> AgentReply:
        correlation_id = new_id() if correlation_id is None else correlation_id
        request.check_request(name, capability, timeout, correlation_id)
        headers = tracing.with_trace(headers)
        if not self._direct:
            body = {"payload": payload, "correlation_id": correlation_id, "headers": headers}
            return await self._ask_server(wire.ask_path(name, capability), body, timeout)
        return await request.ask(
            await self._transport(timeout),
            name,
            payload,
            capability=capability,
            timeout=timeout,
            correlation_id=correlation_id,
            headers=headers,
        )

    async def ask_many(
        self,
        questions: Sequence[tuple[str, object]],
        timeout: float,
        headers: Mapping[str, str] | None,
    ) -> list[AgentReply]:
        semaphore = asyncio.Semaphore(_MAX_CONCURRENT_REQUESTS)

        async def ask(name: str, payload: object) -> AgentReply:
            correlation_id = new_id()
            try:
                async with semaphore:
                    return await self.ask(name, payload, None, timeout, correlation_id, headers)
            except SynthOrgError as error:
                return AgentReply(name, correlation_id, error=error)

        for name, _ in questions:
            request.check_request(name, None, timeout)
        return await asyncio.gather(*(ask(*question) for question in questions))

    async def close(self) -> None:
        """Close this loop's connection. Those of other loops end with their loops."""
        if entry := self._transports.get(asyncio.get_running_loop()):
            await cancel_and_wait(entry.task)

    async def _ask_server(self, path: str, body: dict[str, Any], timeout: float) -> AgentReply:
        data = encode({**body, "timeout": timeout}, JSON)
        try:
            response = await self._client().request(
                "POST", path, data, shape=dict[str, Any], timeout=timeout + 5, retry=False
            )
        except RequestError as error:
            if error.code == "agent_not_found":
                raise AgentNotFound(str(error)) from None
            if error.code in ("agent_failed", "agent_refused"):
                raise AgentFailed(str(error), code=error.code) from None
            if error.code == "agent_timeout":
                raise NoReply(str(error)) from None
            raise
        return AgentReply(response["agent"], response["correlation_id"], response["reply"])

    async def _transport(self, timeout: float) -> Transport:
        loop = asyncio.get_running_loop()
        if loop not in self._transports or self._transports[loop].task.done():
            for other in list(self._transports):
                if other.is_closed():
                    self._transports.pop(other, None)
            self._transports[loop] = _LoopTransport(build_transport(self._settings, self._locate))
        return await self._transports[loop].connected(timeout)


class _LoopTransport:
    """A transport that stays open until its task is cancelled, as at the end of `asyncio.run`."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._started = asyncio.Event()
        # It serves every caller, so its logs must not carry the first one's task or agent.
        self.task = asyncio.create_task(self._run(), name="agent client", context=Context())

    async def _run(self) -> None:
        try:
            await self._transport.start(wait=False)
            self._started.set()
            await asyncio.Event().wait()
        finally:
            self._started.set()
            # At the end of a loop the connection's tasks are cancelled too. Once they have
            # noticed, stopping does not wait for a broker that can no longer be heard.
            await asyncio.sleep(0)
            await self._transport.stop()

    async def connected(self, timeout: float) -> Transport:
        await self._started.wait()
        if not self._transport.is_running:
            await asyncio.wait([self.task])
            cause = None if self.task.cancelled() else self.task.exception()
            raise cause or Unavailable("the connection to the agents was closed")
        if not self._transport.is_connected:
            await self._transport.wait_ready(min(timeout, self._transport._connect_timeout))
        return self._transport
