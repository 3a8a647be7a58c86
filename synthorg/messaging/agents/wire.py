"""The subjects that agents use, and what travels on them."""

from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import quote

import msgspec
from msgspec import Meta, Struct

from synthorg.logs import get_logger
from synthorg.messaging.transport.message import TransportMessage

log = get_logger(__name__)

T = TypeVar("T")

_ROOT = "synthorg.agents"
HEARTBEATS = f"{_ROOT}.announce"
HEARTBEAT_REQUESTS = f"{_ROOT}.roll-call"
QUEUE_GROUP = "agents"

#: A host counts as dead after this many heartbeats have not come.
MISSED_HEARTBEATS = 6

Status = Literal["starting", "running", "failed"]
ErrorKind = Literal["failed", "refused", "busy"]
_Interval = Annotated[float, Meta(ge=0.01, le=86400)]
_Time = Annotated[float, Meta(ge=0, le=1e11)]


def by_name(name: str) -> str:
    return f"{_ROOT}.name.{_token(name)}"


def by_capability(capability: str) -> str:
    return f"{_ROOT}.capability.{_token(capability)}"


def to_instance(host_id: str, name: str) -> str:
    return f"{_ROOT}.instance.{host_id}.{_token(name)}"


def to_restart(host_id: str, name: str) -> str:
    return f"{_ROOT}.restart.{host_id}.{_token(name)}"


def path_of(name: str) -> str:
    """The agent's path in the HTTP API."""
    return f"/agents/{quote(name)}"


def ask_path(name: str | None, capability: str | None) -> str:
    return f"{path_of(name)}/ask" if name else f"/capabilities/{quote(capability or '')}/ask"


def _token(name: str) -> str:
    return name.replace(".", "~")


class AskRequest(Struct, omit_defaults=True):
    """`timeout` is how long the caller waits. A question is `forwarded` at most once."""

    correlation_id: str
    timeout: Annotated[float, Meta(gt=0)]
    payload: Any = None
    sender: str | None = None
    forwarded: bool = False


class AskResponse(Struct, omit_defaults=True):
    """With a `fault`, the payload is the text that explains it."""

    agent: str
    correlation_id: str
    payload: Any = None
    fault: ErrorKind | None = None


class AgentState(Struct):
    """One agent in one process. Of an exclusive agent, the one with the lowest `since` serves."""

    name: str
    status: Status
    since: _Time
    capabilities: dict[str, dict[str, Any]] = {}
    metadata: dict[str, Any] = {}
    description: str | None = None
    exclusive: bool = False
    restarts: int = 0
    answered: int = 0
    error: str | None = None


class HostHeartbeat(Struct):
    """A registration and a heartbeat in one. With no agents, it deregisters the host."""

    host_id: Annotated[str, Meta(pattern=r"^[0-9a-z]{1,40}\Z")]
    worker_id: str
    host: str
    pid: int
    interval: _Interval
    agents: list[AgentState]


class HeartbeatRequest(Struct):
    """Asks every host for a heartbeat now, and from then on at least this often."""

    interval: _Interval | None = None


def read(message: TransportMessage, shape: type[T]) -> T | None:
    """Return the payload in its shape, or log that it has another."""
    try:
        return msgspec.convert(message.payload, shape)
    except msgspec.ValidationError as error:
        log.warning("skipped a malformed message", subject=message.subject, error=str(error))
        return None
