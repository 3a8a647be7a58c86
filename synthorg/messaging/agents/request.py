"""Asking an agent over a transport."""

import math
import time
from collections.abc import Mapping
from contextvars import ContextVar

from synthorg.errors import InvalidRequest, SynthOrgError, Unavailable
from synthorg.messaging.agents import wire
from synthorg.messaging.agents.models import AgentReply, check_name
from synthorg.messaging.errors import AgentFailed, AgentNotFound, NoReply, NoResponders
from synthorg.messaging.transport.base import Transport

#: The agent whose handler is running, which becomes the sender of what it asks.
current_agent: ContextVar[str | None] = ContextVar("current_agent", default=None)

#: How long hosts have to respond, on a transport that cannot tell that nobody listens.
_SEARCH_SECONDS = 1.0


def check_request(
    name: str | None, capability: str | None, timeout: float, correlation_id: str = "any"
) -> None:
    if (name is None) == (capability is None):
        raise InvalidRequest("ask an agent either by name or by capability", field="name")
    if name is not None:
        check_name(name, "name")
    if capability is not None:
        check_name(capability, "capability")
    if not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
        raise InvalidRequest(f"timeout takes seconds above 0; got {timeout!r}", field="timeout")
    if not (isinstance(correlation_id, str) and 0 < len(correlation_id) <= 200):
        raise InvalidRequest("correlation_id takes 1 to 200 characters", field="correlation_id")


async def ask(
    transport: Transport,
    name: str | None,
    payload: object,
    *,
    capability: str | None,
    timeout: float,
    correlation_id: str,
    headers: Mapping[str, str] | None,
) -> AgentReply:
    """Return the agent's reply, or raise. The question is sent once, and never spooled."""
    check_request(name, capability, timeout, correlation_id)
    subject = wire.by_name(name) if name else wire.by_capability(capability or "")
    target = f"agent {name!r}" if name else f"agent with the capability {capability!r}"
    request = wire.AskRequest(correlation_id, timeout, payload, current_agent.get())
    try:
        started = time.monotonic()
        if not transport.has_queue_groups:
            subject = await _find_host(transport, subject, timeout)
        remaining = max(0.001, timeout - (time.monotonic() - started))
        reply = await transport.request(subject, request, remaining, headers=headers)
    except NoResponders:
        raise AgentNotFound(
            f"no {target} is running; `synthorg agent list` shows those that workers host"
        ) from None
    except NoReply:
        raise NoReply(f"the {target} did not reply within {timeout:g} s") from None
    if (response := wire.read(reply, wire.AskResponse)) is None:
        raise AgentFailed(f"the reply of the {target} is malformed")
    if response.fault is not None:
        raise _error(response)
    return AgentReply(response.agent, response.correlation_id, response.payload)


async def _find_host(transport: Transport, subject: str, timeout: float) -> str:
    """Every host offers its own address, and the first offer is taken."""
    try:
        response = await transport.request(subject, None, min(timeout, _SEARCH_SECONDS))
    except NoReply:
        raise NoResponders(subject) from None
    return str(response.payload)


def _error(response: wire.AskResponse) -> SynthOrgError:
    text = f"the agent {response.agent!r} {response.payload}"
    if response.fault == "busy":
        return Unavailable(text, code="agent_busy")
    return AgentFailed(text, code=f"agent_{response.fault}")
