"""What an agent is, what it is given, and what its caller gets back."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from synthorg.errors import ConfigError, InvalidRequest, RequestError, SynthOrgError
from synthorg.messaging.encoding import JSON, encode

_NAME = re.compile(r"\w[\w.:-]{0,99}")
_MAX_METADATA_BYTES = 16 * 1024

Capabilities = Iterable[str] | Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class AgentMessage:
    """A question to `agent`. `sender` names the agent that asked, if one did."""

    payload: Any
    agent: str = ""
    correlation_id: str = ""
    sender: str | None = None
    headers: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class AgentReply:
    """The outcome of one question. With an `error`, there is no payload."""

    agent: str
    correlation_id: str
    payload: Any = None
    error: SynthOrgError | None = None


@dataclass(frozen=True)
class AgentDefinition:
    """What `@app.agent` records. `capabilities` maps each one to its metadata."""

    name: str
    target: Callable[..., Any]
    capabilities: dict[str, dict[str, Any]]
    metadata: dict[str, Any]
    description: str | None
    max_restarts: int | None
    concurrency: int
    exclusive: bool


def define(
    target: Callable[..., Any],
    name: str,
    *,
    capabilities: Capabilities,
    metadata: Mapping[str, Any] | None,
    max_restarts: int | None,
    concurrency: int | None,
    exclusive: bool | None,
) -> AgentDefinition:
    """Check an agent now, so that a mistake stops the import and not the first question."""
    keeps_state = inspect.isclass(target)
    try:
        check_name(name, "name")
        _check_target(target)
        if not (max_restarts is None or (type(max_restarts) is int and max_restarts >= 0)):
            raise InvalidRequest(f"max_restarts takes 0 or more, or None; got {max_restarts!r}")
        if not (concurrency is None or (type(concurrency) is int and concurrency >= 1)):
            raise InvalidRequest(f"concurrency takes 1 or more; got {concurrency!r}")
        capability_metadata, plain_metadata = _describe(capabilities, metadata or {})
    except RequestError as error:
        raise ConfigError(f"agent {name!r:.100}: {error}") from None
    return AgentDefinition(
        name,
        target,
        capability_metadata,
        plain_metadata,
        inspect.cleandoc(target.__doc__ or "").partition("\n\n")[0][:2000] or None,
        max_restarts,
        concurrency or (1 if keeps_state else 16),
        keeps_state if exclusive is None else exclusive,
    )


def check_name(name: str, what: str) -> None:
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise InvalidRequest(
            f"an agent's {what} takes 1 to 100 letters, digits, '_', '-', '.' or ':', "
            f"starting with a letter or digit; got {name!r:.120}",
            field=what,
        )


def _check_target(target: Callable[..., Any]) -> None:
    if not inspect.isclass(target):
        _check_arity(target, 1, "it must be a function of one argument, the message, or a class")
        return
    if not any("handle" in vars(each) or "__call__" in vars(each) for each in target.__mro__):
        raise InvalidRequest("a class needs a method handle(self, message) or __call__")
    _check_arity(target, 0, "its class must take no arguments")


def _check_arity(target: Callable[..., Any], count: int, problem: str) -> None:
    try:
        inspect.signature(target).bind(*[None] * count)
    except TypeError:
        raise InvalidRequest(problem) from None
    except ValueError:  # it has no signature to go by
        pass


def _describe(
    capabilities: Capabilities, metadata: Mapping[str, Any]
) -> tuple[dict[str, dict[str, Any]], dict[str, Any]]:
    if isinstance(capabilities, str) or not isinstance(capabilities, Iterable):
        raise InvalidRequest("capabilities are a list of names, or a mapping of names to metadata")
    names = list(capabilities)
    for name in names:
        check_name(name, "capability")
    capability_metadata = (
        dict(capabilities) if isinstance(capabilities, Mapping) else {n: {} for n in names}
    )
    try:
        data = encode((capability_metadata, metadata), JSON)
        plain = msgspec.json.decode(data, type=tuple[dict[str, dict[str, Any]], dict[str, Any]])
    except (RequestError, msgspec.ValidationError):
        raise InvalidRequest("metadata must be a dict that JSON can carry") from None
    if len(data) > _MAX_METADATA_BYTES:
        raise InvalidRequest(
            "capabilities and metadata go into every heartbeat; the limit is 16 KiB"
        )
    return plain
