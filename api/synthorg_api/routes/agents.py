"""Agents: who is there, asking one, and restarting one."""

import contextlib
from collections.abc import AsyncIterator, Iterator
from typing import Annotated, Any

from fastapi import Request, Response
from msgspec import Meta, Raw, Struct

from synthorg.config import NatsSettings
from synthorg.errors import RequestError, Unavailable
from synthorg.messaging.agents.models import check_name
from synthorg.messaging.agents.registry import Agent, Registry
from synthorg.messaging.agents.request import ask
from synthorg.messaging.errors import AgentNotFound, NoReply, NotRunning
from synthorg.messaging.factory import build_transport
from synthorg.tasks import validation
from synthorg.tasks.names import new_id
from synthorg.tasks.views import Page
from synthorg_api.routes.base import Text, new_router, read_json, reply, spec
from synthorg_api.services import Services, services_of

router = new_router()

_COMPONENT = "agents"


class Question(Struct, forbid_unknown_fields=True):
    """`timeout` is how many seconds to wait for the reply. The agent gets the `headers`."""

    payload: Raw = validation.json_field()
    timeout: Annotated[float, Meta(gt=0, le=86400)] = 30.0
    correlation_id: Annotated[str, Meta(min_length=1, max_length=200)] | None = None
    headers: dict[str, str] | None = None


class Reply(Struct):
    reply: Any
    agent: str
    correlation_id: str


class _AgentTimeout(RequestError):
    status = 504
    default_code = "agent_timeout"


@contextlib.asynccontextmanager
async def serve_agents(services: Services) -> AsyncIterator[None]:
    """Keep the registry for the routes. It does not wait for the broker."""

    async def locate() -> NatsSettings:
        return services.nats

    transport = build_transport(services.settings, locate, tls=services.nats_tls())
    await transport.start(wait=False)
    registry = Registry(transport, services.settings.queue.heartbeat_interval)
    async with transport, registry.running():
        services.components[_COMPONENT] = registry
        try:
            yield
        finally:
            del services.components[_COMPONENT]


@contextlib.contextmanager
def _as_http_errors() -> Iterator[None]:
    try:
        yield
    except NoReply as error:
        raise _AgentTimeout(str(error)) from None
    except NotRunning:
        raise Unavailable("the server is stopping") from None


def _registry(request: Request) -> Registry:
    registry = services_of(request).components.get(_COMPONENT)
    if not isinstance(registry, Registry):
        raise Unavailable("the agent registry is not running")
    return registry


@router.get("/agents", **spec("read", Page[Agent]))
async def list_agents(request: Request, capability: Text = None) -> Response:
    """The agents that live workers host, in the order of their names."""
    return reply(Page(_registry(request).agents(capability)))


@router.post("/agents/{name}/ask", **spec("submit", Reply, body=Question))
async def ask_agent(request: Request, name: str) -> Response:
    """Ask an agent, once. 502 if it crashes or refuses, and 504 if it does not reply in time."""
    try:
        return await _ask(request, name, None)
    except AgentNotFound:
        raise _registry(request).not_found_error(name) from None


@router.post("/capabilities/{capability}/ask", **spec("submit", Reply, body=Question))
async def ask_by_capability(request: Request, capability: str) -> Response:
    """Ask any one agent that has the capability."""
    return await _ask(request, None, capability)


async def _ask(request: Request, name: str | None, capability: str | None) -> Response:
    question = await read_json(request, Question, optional=True)
    _, payload = validation.check_value(question.payload, "payload")
    registry = _registry(request)
    with _as_http_errors():
        if not registry.transport.is_connected:
            await registry.transport.wait_ready(2.0)
        try:
            answer = await ask(
                registry.transport,
                name,
                payload,
                capability=capability,
                timeout=question.timeout,
                correlation_id=question.correlation_id or new_id(),
                headers=question.headers,
            )
        except NoReply:
            # The transport cannot always tell that nobody listens, or not within the timeout.
            if not any(name in (None, agent.name) for agent in registry.agents(capability)):
                raise AgentNotFound(f"no running agent can {capability!r:.120}") from None
            raise
    return reply(Reply(answer.payload, answer.agent, answer.correlation_id))


@router.post("/agents/{name}/restart", **spec("admin", Agent))
async def restart_agent(request: Request, name: str) -> Response:
    """Start every instance anew. Its state is lost, and what it is working on is cancelled."""
    check_name(name, "name")
    with _as_http_errors():
        return reply(await _registry(request).restart(name))
