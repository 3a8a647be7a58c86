"""How routes are declared: each names its role and the shapes of its JSON.

Bodies are read and written with msgspec, not through FastAPI's models, so that users' values
pass through as the text that was sent and the content type does not matter.
"""

import inspect
import re
from collections.abc import Callable, Coroutine, Mapping
from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import APIRouter, Query, Request, Response
from fastapi.routing import APIRoute
from pydantic import AfterValidator

from synthorg.config.model import Role
from synthorg.tasks import validation
from synthorg_api.access import Caller
from synthorg_api.bodies import IS_REPEAT, Budgeted
from synthorg_api.bodies import read_body as read_body
from synthorg_api.services import services_of

T = TypeVar("T")

API = "/api/v1"
LONGEST_WAIT = 300.0
LARGEST_PAGE = 1000

Limit = Annotated[
    int,
    Query(ge=1, description=f"A page has at most {LARGEST_PAGE} items."),
    AfterValidator(lambda limit: min(limit, LARGEST_PAGE)),
]
Cursor = Annotated[int | None, Query(ge=0, le=2**62, description="A page's `next_cursor`.")]
Wrapped = Annotated[
    bool, Query(description="For the Python client, which reads the notes on single values.")
]
Text = Annotated[str | None, Query(pattern=r"^[^\x00]*$")]

#: The types that the OpenAPI document must define.
shapes: list[Any] = []

_EMPTY_PARAMETER = re.compile(rb"(?<![^&])[^&=]*=(?![^&])")

_encode = msgspec.json.Encoder().encode


class GuardedRoute(APIRoute):
    """Checks the caller's role before anything else is read."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        role = (self.openapi_extra or {}).get("x-role", "admin")
        # With no parameter to resolve, FastAPI's resolver would only cost time.
        plain = list(inspect.signature(self.endpoint).parameters) == ["request"]
        only_reads = role == "read" or self.methods == {"GET"}
        handle = Budgeted(
            self.endpoint if plain else super().get_route_handler(),
            for_workers=role == "worker",
            only_reads=only_reads,
            waits=only_reads or self.path.startswith(f"{API}/agents/"),
        )

        async def guarded(request: Request) -> Response:
            request.scope["caller"] = services_of(request).access.authorize(request.scope, role)
            if query := request.scope["query_string"]:
                # Forms, and httpx for a None, send `cursor=` for what is not given.
                request.scope["query_string"] = _EMPTY_PARAMETER.sub(b"", query)
            return await handle(request)

        return guarded


def new_router(prefix: str = API) -> APIRouter:
    return APIRouter(prefix=prefix, route_class=GuardedRoute)


def spec(
    role: Role | None, returns: Any = None, *, body: Any = None, status: int = 200, also: int = 0
) -> dict[str, Any]:
    """Return the arguments for a route's decorator. `also` is a second status of success."""

    def content(shape: Any) -> dict[str, Any]:
        shapes.append(shape)
        (schema,), _ = msgspec.json.schema_components([shape], ref_template=REFERENCE)
        return {"content": {"application/json": {"schema": schema}}}

    success = {"description": "Done.", **(content(returns) if returns else {})}
    extra: dict[str, Any] = {
        "x-role": role,
        "responses": {str(code): success for code in (status, also) if code},
    }
    if body is not None:
        extra["requestBody"] = {"required": True, **content(body)}
    return {"status_code": status, "response_class": Response, "openapi_extra": extra}


REFERENCE = "#/components/schemas/{name}"


def wait_of(request: Request, asked: float) -> float:
    """Return how long a long poll waits. One that is run again has waited already."""
    return 0 if IS_REPEAT in request.scope else min(asked, LONGEST_WAIT)


async def read_json(request: Request, shape: type[T], *, optional: bool = False) -> T:
    return validation.decode(await read_body(request) or (b"{}" if optional else b""), shape)


def reply(value: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(_encode(value), status, headers, "application/json")


def actor_of(request: Request) -> str:
    """Name the caller for the audit log. Only the token's part of the name is vouched for."""
    caller: Caller = request.scope["caller"]
    claimed = "".join(filter(str.isprintable, request.headers.get("x-synthorg-actor", "")))[:100]
    if caller.name is None:
        return claimed or "local"
    return f"{caller.name} ({claimed})" if claimed else caller.name
