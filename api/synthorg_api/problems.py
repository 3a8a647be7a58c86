"""Errors as RFC 9457 problem documents."""

from http import HTTPStatus

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from msgspec import Struct
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from synthorg.errors import RequestError

MEDIA_TYPE = "application/problem+json"

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Problem(Struct, omit_defaults=True):
    """`code` is stable. `field` names the part of the input at fault, if one is."""

    type: str
    title: str
    status: int
    code: str
    detail: str
    field: str | None = None


def problem(status: int, code: str, detail: str, field: str | None = None) -> Response:
    detail = detail.encode(errors="backslashreplace").decode()
    field = field and field.encode(errors="backslashreplace").decode()
    body = Problem("about:blank", HTTPStatus(status).phrase, status, code, detail, field)
    return Response(msgspec.json.encode(body), status, _HEADERS.get(status), MEDIA_TYPE)


def problem_for(error: Exception) -> Response:
    if isinstance(error, RequestError):
        return problem(error.status, error.code, str(error), error.field)
    if isinstance(error, ClientDisconnect):
        return problem(400, "incomplete_request", "the connection closed before the body's end")
    return problem(500, "internal_error", "the server failed; its log has the cause")


def install(app: FastAPI) -> None:
    @app.exception_handler(RequestError)
    @app.exception_handler(ClientDisconnect)
    @app.exception_handler(Exception)
    async def failed(_request: Request, error: Exception) -> Response:
        return problem_for(error)

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(_request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        field = str(first["loc"][1] if len(first["loc"]) > 1 else first["loc"][0])
        return problem(422, "invalid_request", f"{field}: {first['msg']}", field)

    @app.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        code = HTTPStatus(error.status_code).name.lower()
        detail = f"{request.method} {request.scope['path'][:200]}: {error.detail}"
        response = problem(error.status_code, code, f"{detail}; /openapi.json lists the routes")
        response.headers.update(error.headers or {})
        return response
