"""On a server that is not the writer: answer what the database can, and pass on the rest."""

import asyncio
import contextlib
import re
import ssl
from collections.abc import AsyncIterator, Coroutine
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, urlencode

import httpx
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from synthorg.engine.engine import TaskEngine
from synthorg.errors import ConfigError
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg_api.problems import problem

if TYPE_CHECKING:
    from synthorg.engine.leader_election import LeaderElection

_FROM_THE_DATABASE = re.compile(
    r"GET /(healthz|readyz|openapi\.json|static/.*)?"
    r"|GET /api/v1/((tasks|events|dead-letters)(/.*)?|stats|me)"
    r"|POST /api/v1/tasks/outcomes"
)
_EXPLAINED_BY_THE_WRITER = re.compile(r"GET /api/v1/(tasks|schedules)(/[^/]+)?")
_LACKS_EXPLANATION = re.compile(rb'"status":"queued","waiting_on":null|"conflict":null')
_EXPLANATION_TIMEOUT = 0.5
_LARGEST_KEPT = 256 * 1024

_FORWARDED = b"x-synthorg-forwarded"
_OF_ONE_HOP = frozenset({b"connection", b"keep-alive", b"transfer-encoding", b"expect", b"date"})
_TIMEOUTS = {"timeout": httpx.Timeout(None, connect=1).as_dict()}
_RETRY_PAUSE = 0.2


class _Exchange:
    """A request that is passed on as it arrives. It can be tried again until its body is read."""

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self.scope = scope
        self.receive = receive
        self._send = send
        self.is_untouched = True
        self.has_answer = False

    async def body(self) -> AsyncIterator[bytes]:
        self.is_untouched = False
        async for chunk in Request(self.scope, self.receive).stream():
            yield chunk

    async def send(self, message: Message) -> None:
        self.is_untouched, self.has_answer = False, True
        await self._send(message)


class _KeptAnswer:
    """An answer that is held back, unless it is too large to keep outside the budgets."""

    def __init__(self) -> None:
        self.status = 0
        self.is_whole = True
        self._messages: list[Message] = []

    @property
    def may_lack_explanation(self) -> bool:
        body = b"".join(each.get("body", b"") for each in self._messages)
        return not self.is_whole or _LACKS_EXPLANATION.search(body) is not None

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = message["status"]
            self.is_whole = int(dict(message["headers"]).get(b"content-length", 0)) <= _LARGEST_KEPT
        if self.is_whole:
            self._messages.append(message)

    async def pass_on(self, send: Send) -> None:
        for message in self._messages:
            await send(message)


class Forwarder:
    """ASGI middleware. The writer sees the caller's own headers, and checks them itself."""

    def __init__(self, app: ASGIApp, engine: TaskEngine, election: "LeaderElection") -> None:
        self._app = app
        self._engine = engine
        self._election = election
        trust = ssl.create_default_context()
        if ca_file := engine.settings.ca_file:
            try:
                trust.load_verify_locations(ca_file)
            except OSError as error:
                raise ConfigError(f"ca_file: cannot load {ca_file}: {error}") from None
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=20)
        self._transport = httpx.AsyncHTTPTransport(verify=trust, limits=limits)

    async def close(self) -> None:
        await self._transport.aclose()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._engine.is_writer or scope["type"] != "http":
            await self._app(scope, receive, send)
        elif _EXPLAINED_BY_THE_WRITER.fullmatch(line := f"{scope['method']} {scope['path']}"):
            await self._show(scope, receive, send)
        elif _FROM_THE_DATABASE.fullmatch(line):
            await self._app(scope, receive, send)
        else:
            with contextlib.suppress(ClientDisconnect):
                await self._forward(_Exchange(scope, receive, send))

    async def _show(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Only the writer knows why a task waits or a schedule conflicts: ask, if it is quick."""
        own, original = _KeptAnswer(), dict(scope)
        try:
            await self._app(scope, receive, own.send)
        except Exception:
            await own.pass_on(send)
            raise
        asked = parse_qsl(scope["query_string"].decode("latin-1"))
        query = urlencode([pair for pair in asked if pair[0] != "wait"]).encode()
        scope = {**original, "query_string": query}
        address = self._address_for(scope) if own.may_lack_explanation else None
        if address and await self._ask_writer(scope, receive, send, address):
            return
        if own.is_whole:
            await own.pass_on(send)
        else:
            await self._app(scope, receive, send)

    async def _ask_writer(self, scope: Scope, receive: Receive, send: Send, address: str) -> bool:
        """Pass on the writer's answer, if it is quick and a success. Say whether it was."""
        theirs, has_begun = _KeptAnswer(), False

        async def pass_on(message: Message) -> None:
            nonlocal has_begun
            await theirs.send(message)
            # One that is too large to keep goes out as it comes, at its reader's pace.
            if theirs.status == 200 and not theirs.is_whole:
                if not has_begun and timeout.expired():
                    raise TimeoutError
                has_begun = True
                timeout.reschedule(None)
                await send(message)

        with contextlib.suppress(httpx.TransportError, TimeoutError, ClientDisconnect):
            async with asyncio.timeout(_EXPLANATION_TIMEOUT) as timeout:
                relay = self._relay(_Exchange(scope, receive, pass_on), address)
                await self._until_writer_changes(relay)
            if theirs.status == 200 and theirs.is_whole:
                await theirs.pass_on(send)
                return True
        return has_begun

    async def _forward(self, exchange: _Exchange) -> None:
        """A request that finds no writer waits out a takeover."""
        loop, election = asyncio.get_running_loop(), self._election
        deadline = loop.time() + 1.5 * election.lease.seconds
        cause = "no server is the writer just now"
        while exchange.is_untouched and loop.time() < deadline:
            if self._engine.is_writer:
                await self._app(exchange.scope, exchange.receive, exchange.send)
                return
            if address := self._address_for(exchange.scope):
                try:
                    await self._until_writer_changes(self._relay(exchange, address))
                    return
                except (httpx.TransportError, TimeoutError) as error:
                    cause = f"the writer at {address} did not answer: {error or 'it was replaced'}"
            elif election.writer_address:
                break
            if exchange.is_untouched:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._next_role(), _RETRY_PAUSE)
        if not exchange.has_answer:
            # Clients repeat a request that got `no_answer` only if repeating it is harmless.
            code = "no_writer" if exchange.is_untouched else "no_answer"
            await problem(503, code, cause)(exchange.scope, exchange.receive, exchange.send)

    def _address_for(self, scope: Scope) -> str | None:
        # One hop at most, so that servers which disagree cannot pass a request round for ever.
        was_forwarded = any(name == _FORWARDED for name, _ in scope["headers"])
        return None if was_forwarded else self._election.writer_address

    async def _next_role(self) -> None:
        election, epoch = self._election, self._election.term.epoch
        await election.wait_for(lambda: self._engine.is_writer or election.term.epoch != epoch)

    async def _until_writer_changes(self, relay: Coroutine[Any, Any, None]) -> None:
        """A frozen writer never answers, so give up on it once it has been replaced."""
        work, replaced = asyncio.create_task(relay), asyncio.create_task(self._next_role())
        try:
            await asyncio.wait([work, replaced], return_when=asyncio.FIRST_COMPLETED)
            # One that resigned may still have answers on their way.
            await asyncio.wait_for(work, _RETRY_PAUSE)
        finally:
            await cancel_and_wait(work, replaced)

    async def _relay(self, exchange: _Exchange, address: str) -> None:
        scope = exchange.scope
        query = scope["query_string"]
        target = scope["raw_path"] + (b"?" + query if query else b"")
        names = {name for name, _ in scope["headers"]}
        has_body = not names.isdisjoint((b"content-length", b"transfer-encoding"))
        request = httpx.Request(
            scope["method"],
            address,
            headers=[*_end_to_end(scope["headers"]), (_FORWARDED, b"1")],
            content=exchange.body() if has_body else None,
            extensions={**_TIMEOUTS, "target": target},
        )
        try:
            response = await self._transport.handle_async_request(request)
        except BaseException as error:
            if not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
                exchange.is_untouched &= scope["method"] == "GET"
            raise
        async with contextlib.aclosing(response):
            start = {"status": response.status_code, "headers": _end_to_end(response.headers.raw)}
            await exchange.send({"type": "http.response.start", **start})
            async for chunk in response.aiter_raw():
                await exchange.send(
                    {"type": "http.response.body", "body": chunk, "more_body": True}
                )
            await exchange.send({"type": "http.response.body"})


def _end_to_end(headers: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    return [(name, value) for name, value in headers if name.lower() not in _OF_ONE_HOP]
