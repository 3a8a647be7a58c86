"""From an HTTP response to a call's value, or to the error that it stands for."""

from typing import TYPE_CHECKING, TypeVar

import msgspec
from msgspec import Struct

from synthorg.client.calls import Call
from synthorg.errors import (
    Conflict,
    Forbidden,
    InvalidRequest,
    NotFound,
    RequestError,
    TooLarge,
    Unauthorized,
    Unavailable,
)

if TYPE_CHECKING:
    import httpx

T = TypeVar("T")


class _ErrorBody(Struct):
    code: str
    detail: str
    field: str | None = None


_ERRORS = {
    kind.status: kind
    for kind in (Unauthorized, Forbidden, NotFound, Conflict, TooLarge, InvalidRequest, Unavailable)
}


def parse(call: Call[T], response: "httpx.Response", origin: str) -> T:
    """Return what the answer holds, or raise the error that it stands for."""
    if 200 <= response.status_code < 300:
        try:
            return call.read(response.content)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise RequestError(
                f"the answer of {origin} is not that of a SynthOrg API ({error}); check api_url",
                code="bad_answer",
            ) from None
    raise response_error(response, origin)


def response_error(response: "httpx.Response", origin: str) -> RequestError:
    status = response.status_code
    kind = _ERRORS.get(status, RequestError)
    try:
        problem = msgspec.json.decode(response.content, type=_ErrorBody)
    except (msgspec.DecodeError, UnicodeDecodeError):
        message = f"{origin} answered {status} {response.reason_phrase}"
        if status in (408, 429, 502, 503, 504):
            # The response is from a proxy in front of the server.
            return Unavailable(message, code="no_answer" if status in (502, 504) else None)
        # Another program's 404 must not be taken to mean that a task does not exist.
        kind = RequestError if kind is NotFound else kind
        return kind(f"{message}, which is not from SynthOrg; check api_url", code="bad_answer")
    return kind(problem.detail, code=problem.code, field=problem.field)
