"""Reading requests and sending answers within the server's budgets."""

from collections.abc import AsyncIterator, Awaitable, Callable

from fastapi import Request, Response
from starlette.types import Receive, Scope, Send

from synthorg.errors import TooLarge, Unavailable
from synthorg.logs import get_logger
from synthorg.tasks.validation import MAX_REQUEST_BYTES, MIB
from synthorg_api.budget import SMALL, Reservation
from synthorg_api.services import services_of

log = get_logger(__name__)

Handler = Callable[[Request], Awaitable[Response]]

#: The keys of a request's scope that are set here.
IS_REPEAT = "synthorg.is_repeat"
_BODY, _ROOM, _ROUTE = "synthorg.body", "synthorg.room", "synthorg.route"

_CHUNK = 256 * 1024


class Budgeted:
    """Runs a route's handler, and keeps the room for its body until it is done with it.

    A route that `only_reads` is run again if its answer finds no room. One that `waits` may do so
    for minutes, and so keeps its room only while its body arrives.
    """

    def __init__(self, handle: Handler, *, for_workers: bool, only_reads: bool, waits: bool):
        self.for_workers = for_workers
        self.only_reads = only_reads
        self.waits = waits
        self._handle = handle

    async def __call__(self, request: Request) -> Response:
        scope = request.scope
        scope[_ROUTE] = self
        try:
            response = await self._handle(request)
            size = len(getattr(response, "body", b""))
            if size > SMALL and self.only_reads:
                budget = services_of(request).budgets.answers.for_size(size)
                if (room := budget.try_reserve(size)) is not None:
                    scope[_ROOM] = room
                else:
                    # Its size was unknown until now, and small answers must not wait for room.
                    del response
                    scope[_ROOM], scope[IS_REPEAT] = await budget.reserve(size), True
                    response = await self._handle(request)
                    scope[_ROOM].resize(len(response.body))
            if size > SMALL and _ROOM in scope:
                return _PacedResponse(response, scope.pop(_ROOM))
            return response
        finally:
            if _ROOM in scope:
                scope.pop(_ROOM).release()


class _PacedResponse(Response):
    """Is sent no faster than it is read, and keeps its room until then."""

    def __init__(self, response: Response, room: Reservation) -> None:
        super().__init__(response.body, response.status_code)
        self.raw_headers = response.raw_headers
        self._room = room

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = {"status": self.status_code, "headers": self.raw_headers}
        try:
            async with self._room.transferring():
                await send({"type": "http.response.start", **start})
                for at in range(0, len(self.body), _CHUNK):
                    part = {"body": self.body[at : at + _CHUNK], "more_body": True}
                    await send({"type": "http.response.body", **part})
                    self._room.note_progress(_CHUNK)
                await send({"type": "http.response.body"})
        except TimeoutError:
            log.warning("cut off a slow reader, since others wait for room", path=scope["path"])
        finally:
            self.body = b""
            self._room.release()


async def read_body(request: Request) -> bytes:
    """Read the whole body once there is room, or give up as soon as it is known to be too large."""
    scope = request.scope
    if _BODY in scope:
        kept: bytes = scope[_BODY]
        return kept
    declared = request.headers.get("content-length", "")
    expected = int(declared) if declared.isdigit() and len(declared) < 30 else MAX_REQUEST_BYTES
    if expected > MAX_REQUEST_BYTES:
        raise _too_large()
    chunks, size, stream = [], 0, request.stream()
    # The start needs no room, so a sender that never begins takes none.
    async for chunk in stream:
        chunks.append(chunk)
        size += len(chunk)
        if size > SMALL:
            await _read_rest(request, stream, chunks, expected)
            break
    body = b"".join(chunks).removeprefix(b"\xef\xbb\xbf")
    if scope[_ROUTE].only_reads:
        scope[_BODY] = body
    return body


async def _read_rest(
    request: Request, stream: AsyncIterator[bytes], chunks: list[bytes], expected: int
) -> None:
    route: Budgeted = request.scope[_ROUTE]
    budgets, size = services_of(request).budgets, sum(map(len, chunks))
    own = budgets.worker_requests if route.for_workers else budgets.requests
    room = request.scope[_ROOM] = await own.for_size(expected).reserve(expected)
    try:
        async with room.transferring():
            async for chunk in stream:
                size += len(chunk)
                if size > MAX_REQUEST_BYTES:
                    raise _too_large()
                chunks.append(chunk)
                room.note_progress(len(chunk))
    except TimeoutError:
        # A 503, since that is what clients send again.
        message = "body: it came too slowly while other requests waited for room; try again"
        raise Unavailable(message, code="body_too_slow", field="body") from None
    if route.waits:
        request.scope.pop(_ROOM).release()
    else:
        room.resize(size)


def _too_large() -> TooLarge:
    limit = MAX_REQUEST_BYTES // MIB
    return TooLarge(f"body: over the limit of {limit} MiB for one request", field="body")
