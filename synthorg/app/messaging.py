"""The messaging side of an `App`. It loads nothing of `synthorg.messaging` until it is used."""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, overload

from synthorg.client.inputs import Duration, as_seconds
from synthorg.errors import ConfigError, RequestError, Unavailable

if TYPE_CHECKING:
    from pathlib import Path

    from synthorg.client import AsyncClient
    from synthorg.config import NatsSettings, Settings
    from synthorg.messaging import AgentReply, MessageBus, Transport
    from synthorg.messaging.agents.client import AgentClient
    from synthorg.messaging.agents.models import AgentDefinition, Capabilities

A = TypeVar("A", bound=Callable[..., Any])


class AppMessaging:
    """Transports, the bus and agents, set up from the app's settings."""

    if TYPE_CHECKING:

        @property
        def settings(self) -> Settings: ...
        @property
        def aclient(self) -> AsyncClient: ...
        @property
        def spool_path(self) -> Path | None: ...
        @property
        def namespace(self) -> str | None: ...

    def __init__(self) -> None:
        #: The app's agents, by full name.
        self.agents: dict[str, AgentDefinition] = {}
        self._hosts: list[str] = []
        self._agent_client: AgentClient | None = None
        self._broker_settings: NatsSettings | None = None

    def transport(self) -> Transport:
        """Return a new transport for publish, subscribe and request. Use it with `async with`."""
        from synthorg.messaging import open_transport

        return open_transport(self.settings, locate=self._locate, spool=self.spool_path)

    def bus(self) -> MessageBus:
        """Return a new connection to the channel bus. Use it with `async with`."""
        from synthorg.messaging import open_bus

        return open_bus(self.settings, locate=self._locate)

    @overload
    def agent(self, name: A, /) -> A: ...

    @overload
    def agent(
        self,
        name: str | None = None,
        *,
        capabilities: Capabilities = (),
        metadata: Mapping[str, Any] | None = None,
        max_restarts: int | None = 3,
        concurrency: int | None = None,
        exclusive: bool | None = None,
    ) -> Callable[[A], A]: ...

    def agent(
        self,
        name: Any = None,
        *,
        capabilities: Capabilities = (),
        metadata: Mapping[str, Any] | None = None,
        max_restarts: int | None = 3,
        concurrency: int | None = None,
        exclusive: bool | None = None,
    ) -> Any:
        """Make an agent of a function of one message, or of a class with `handle(message)`.

        Every worker process hosts it. A function's questions are shared among them, 16 at a time
        in each. A class keeps state, so it is `exclusive`: one process answers, one question at
        a time, and the others stand by.
        """
        from synthorg.messaging.agents.models import define

        def register(target: A) -> A:
            short = name if name is not None else getattr(target, "__name__", "")
            definition = define(
                target,
                f"{self.namespace}.{short}" if self.namespace and isinstance(short, str) else short,
                capabilities=capabilities,
                metadata=metadata,
                max_restarts=max_restarts,
                concurrency=concurrency,
                exclusive=exclusive,
            )
            if definition.name in self.agents:
                raise ConfigError(f"this app already has an agent named {definition.name!r}")
            self.agents[definition.name] = definition
            return target

        if callable(name):
            target, name = name, None
            return register(target)
        return register

    async def ask(
        self,
        name: str | None = None,
        payload: object = None,
        timeout: Duration = 30.0,
        *,
        capability: str | None = None,
        correlation_id: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Any:
        """Ask the agent of this name, or any one with this capability, and return its reply.

        Raises `AgentNotFound` at once, `AgentFailed`, or `NoReply`, which is a `TimeoutError`.
        """
        reply = await self._get_agent_client().ask(
            self._full_name(name), payload, capability, as_seconds(timeout), correlation_id, headers
        )
        return reply.payload

    async def ask_many(
        self,
        questions: Mapping[str, object] | Iterable[tuple[str, object]],
        timeout: Duration = 30.0,
        *,
        headers: Mapping[str, str] | None = None,
    ) -> list[AgentReply]:
        """Ask several agents at once, each by name with its payload.

        The replies are in the order of the questions. One that failed has an `error`.
        """
        pairs = questions.items() if isinstance(questions, Mapping) else questions
        named = [(self._full_name(name), payload) for name, payload in pairs]
        return await self._get_agent_client().ask_many(named, as_seconds(timeout), headers)

    @contextlib.asynccontextmanager
    async def host_agents(self, worker_id: str) -> AsyncIterator[None]:
        """Run the app's agents in this process, as workers do. It does not wait for the broker."""
        async with contextlib.AsyncExitStack() as stack:
            self._hosts.append(worker_id)
            stack.callback(self._hosts.remove, worker_id)
            stack.push_async_callback(self._close_agent_client)
            await self._close_agent_client()
            if self.agents:
                from synthorg.messaging.agents.host import hosting

                agents = list(self.agents.values())
                await stack.enter_async_context(
                    hosting(agents, worker_id, self.settings, self._locate)
                )
            yield

    def _full_name(self, name: Any) -> Any:
        """A name with a dot is taken as it is, unless this app has an agent of that short name."""
        if not (self.namespace and isinstance(name, str)):
            return name
        full = f"{self.namespace}.{name}"
        return full if "." not in name or full in self.agents else name

    def _get_agent_client(self) -> AgentClient:
        if self._agent_client is None:
            from synthorg.messaging.agents.client import AgentClient

            self._agent_client = AgentClient(
                self.settings, self._locate, lambda: self.aclient, bool(self._hosts)
            )
        return self._agent_client

    async def _close_agent_client(self) -> None:
        client, self._agent_client = self._agent_client, None
        if client is not None:
            await client.close()

    async def _locate(self) -> NatsSettings:
        """The server knows the prefix and the login. With a NATS URL, an app can do without."""
        from synthorg.broker.discovery import broker_settings
        from synthorg.tasks.protocol import Connection

        settings = self.settings
        if settings.nats.urls and not (self._hosts or "api_url" in settings.model_fields_set):
            return settings.nats
        try:
            connection = await self.aclient.request(
                "GET", "/connection", shape=Connection, timeout=3, retry=False
            )
        except RequestError as error:
            if self._broker_settings is not None and isinstance(error, Unavailable):
                return self._broker_settings
            if settings.nats.urls:
                return settings.nats
            problem = f"cannot ask the server where its broker is: {error}"
            raise type(error)(problem, code=error.code) from None
        self._broker_settings = broker_settings(connection, settings)
        return self._broker_settings
