"""Flags that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter
from cyclopts.validators import Number

if TYPE_CHECKING:
    from synthorg.client import Client

ApiUrl = Annotated[str | None, Parameter(help="The API's address (http://127.0.0.1:3001).")]
Json = Annotated[bool, Parameter(help="Print JSON, for programs.")]
Yes = Annotated[bool, Parameter(alias="-y", help="Ask no question. SYNTHORG_YES does the same.")]
Limit = Annotated[int, Parameter(help="Show at most this many.", validator=Number(gte=1))]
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
        The seconds that one attempt may take.
    backoff
        The seconds before the first retry.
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
    max_attempts: int | None = None
    timeout: float | None = None
    backoff: float | None = None
    concurrency_key: str | None = None
    concurrency_limit: int | None = None
    tenant: str | None = None
    tokens: int | None = None
    metadata: str | None = None

    def to_options(self) -> dict[str, Any]:
        import msgspec

        from synthorg.cli.arguments import json_text

        fields = {key: value for key, value in vars(self).items() if value is not None}
        if self.metadata is not None:
            fields["metadata"] = msgspec.json.decode(json_text(self.metadata, "--metadata"))
        return fields
