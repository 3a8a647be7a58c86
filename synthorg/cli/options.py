"""Flags that several commands share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter, Token
from cyclopts.validators import Number

from synthorg.errors import ConfigError
from synthorg.quantities import parse_count, parse_duration

if TYPE_CHECKING:
    from synthorg.client import Client


def _read_by(parse: Callable[[str], object], metavar: str) -> Parameter:
    def convert(_type: object, tokens: Sequence[Token]) -> object:
        token = tokens[-1]
        try:
            return parse(token.value)
        except ValueError as error:
            raise ConfigError(f"{token.keyword} {token.value[:80]}: {error}") from None

    return Parameter(converter=convert, metavar=metavar)


DURATION = _read_by(parse_duration, "DURATION")
# The parser's own conversion would round 50.000 and 1.5.
COUNT = _read_by(parse_count, "INT")
Duration = Annotated[float | None, DURATION]
Count = Annotated[int | None, COUNT]
ApiUrl = Annotated[
    str | None,
    Parameter(help="The API's address, if not as the settings say (http://127.0.0.1:3001)."),
]
Json = Annotated[bool, Parameter(help="Print JSON, for programs.")]
Yes = Annotated[bool, Parameter(alias="-y", help="Ask no question. SYNTHORG_YES does the same.")]
Limit = Annotated[int, COUNT, Parameter(help="Show at most this many.", validator=Number(gte=1))]
NoCheck = Annotated[
    bool, Parameter(help="Do not check the arguments against the handlers that workers have.")
]
Config = Annotated[Path | None, Parameter(help="The settings file (synthorg.yaml).")]
Priority = Literal["low", "normal", "high", "critical"]


def connect(api_url: str | None, *, retry_seconds: float = 1.5) -> "Client":
    """Return a client that gives up soon, since a person is waiting."""
    from synthorg.client import Client

    return Client(api_url, retry_seconds=retry_seconds)


@Parameter(name="*", group="Task options")
@dataclass(kw_only=True)
class TaskFlags:
    """What a submitted or a scheduled task can be given.

    Parameters
    ----------
    queue
        The queue (default).
    tier
        The tier (standard).
    priority
        Higher priorities start first (normal).
    max_attempts
        How many runs it may start.
    timeout
        How long one attempt may take, such as 90 (seconds) or 5m.
    backoff
        The wait before the first retry, such as 30s.
    concurrency_key
        Limit how many tasks with this key run at once.
    concurrency_limit
        That limit (1).
    tenant
        Whom the task is for. Tenants take turns.
    tokens
        An estimate of the model tokens that it will use.
    metadata
        A JSON object to keep with the task.
    """

    queue: str | None = None
    tier: str | None = None
    priority: Priority | None = None
    max_attempts: Count = None
    timeout: Duration = None
    backoff: Duration = None
    concurrency_key: str | None = None
    concurrency_limit: Count = None
    tenant: str | None = None
    tokens: Count = None
    metadata: str | None = None

    def to_options(self) -> dict[str, Any]:
        import msgspec

        from synthorg.cli.arguments import json_text

        fields = {key: value for key, value in vars(self).items() if value is not None}
        if self.metadata is not None:
            fields["metadata"] = msgspec.json.decode(json_text(self.metadata, "--metadata"))
        return fields
