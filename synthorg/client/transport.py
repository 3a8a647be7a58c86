"""A light HTTP/1.1 transport for httpx, whose own costs several times as much CPU a request.

An exchange is a generator that yields whenever its socket is not ready. One driver blocks on it
and one awaits it, so a connection belongs to no thread and no event loop.
"""

import asyncio
import contextlib
import os
import select
import socket
import ssl
import time
from collections import deque
from collections.abc import Generator, Sequence
from typing import Any, TypeVar

import httptools
import httpx

T = TypeVar("T")

#: A socket, and whether it must become writable rather than readable.
_Steps = Generator[tuple[socket.socket, bool], None, T]
_Address = tuple[int, int, int, str, Any]

_MAX_IDLE = 32
# Routers drop idle connections silently, and a request on one would only time out.
_IDLE_SECONDS = 50.0
_CHUNK = 128 * 1024
_BLOCKED = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class LightTransport(httpx.BaseTransport, httpx.AsyncBaseTransport):
    """Keep-alive connections to one server. Bodies are held in memory whole."""

    def __init__(self, host: str, port: int, tls: ssl.SSLContext | None) -> None:
        self._host, self._port, self._tls = host, port, tls
        self._idle: deque[tuple[socket.socket, int, float]] = deque()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        timeouts = request.extensions["timeout"]
        if (connection := self._reuse()) is None:
            try:
                addresses = socket.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
                connection = _run_blocking(self._connect(addresses), timeouts["connect"])
            except OSError as error:
                raise httpx.ConnectError(_describe(error)) from error
        try:
            return _run_blocking(self._exchange(connection, request), timeouts["read"])
        except OSError as error:
            raise httpx.ReadError(_describe(error)) from error

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        timeouts = request.extensions["timeout"]
        if (connection := self._reuse()) is None:
            try:
                connection = await _run_async(
                    self._connect(await self._resolve()), timeouts["connect"]
                )
            except OSError as error:
                raise httpx.ConnectError(_describe(error)) from error
        try:
            return await _run_async(self._exchange(connection, request), timeouts["read"])
        except OSError as error:
            raise httpx.ReadError(_describe(error)) from error

    def close(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop()[0].close()

    def __del__(self) -> None:
        self.close()

    async def _resolve(self) -> Sequence[_Address]:
        # A name is looked up on the loop's threads, which handlers may keep busy.
        with contextlib.suppress(socket.gaierror):
            return socket.getaddrinfo(
                self._host, self._port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST
            )
        loop = asyncio.get_running_loop()
        return await loop.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)

    def _reuse(self) -> socket.socket | None:
        while True:
            try:
                connection, pid, since = self._idle.pop()
            except IndexError:
                return None
            # A forked child leaves its parent's connections alone, and one that is readable
            # while idle has been closed by the server.
            fresh = pid == os.getpid() and time.monotonic() - since < _IDLE_SECONDS
            if fresh and not _ready(connection, False, 0):
                return connection
            connection.close()

    def _connect(self, addresses: Sequence[_Address]) -> _Steps[socket.socket]:
        for address in addresses[:-1]:
            with contextlib.suppress(OSError):
                return (yield from self._connect_to(address))
        return (yield from self._connect_to(addresses[-1]))

    def _connect_to(self, address: _Address) -> _Steps[socket.socket]:
        connection = socket.socket(*address[:3])
        try:
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with contextlib.suppress(BlockingIOError):
                connection.connect(address[4])
            yield connection, True
            if code := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, os.strerror(code))
            if self._tls is None:
                return connection
            connection = secure = self._tls.wrap_socket(
                connection, server_hostname=self._host, do_handshake_on_connect=False
            )
            while True:
                try:
                    secure.do_handshake()
                    return secure
                except _BLOCKED as blocked:
                    yield secure, isinstance(blocked, ssl.SSLWantWriteError)
        except BaseException:
            connection.close()
            raise

    def _exchange(
        self, connection: socket.socket, request: httpx.Request
    ) -> _Steps[httpx.Response]:
        reusable = False
        try:
            sent = yield from _write(connection, _serialise(request))
            response = yield from _read(connection)
            reusable = sent and response.keep_alive and len(self._idle) < _MAX_IDLE
        finally:
            if reusable:
                self._idle.append((connection, os.getpid(), time.monotonic()))
            else:
                connection.close()
        body = httpx.ByteStream(b"".join(response.body))
        return httpx.Response(response.status, headers=response.headers, stream=body)


class _ResponseParser:
    """What httptools finds in a response."""

    def __init__(self) -> None:
        self.parser = httptools.HttpResponseParser(self)  # type: ignore[arg-type,unused-ignore]
        self.status = 0
        self.headers: list[tuple[bytes, bytes]] = []
        self.body: list[bytes] = []
        self.keep_alive = self.complete = False

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_headers_complete(self) -> None:
        self.status = self.parser.get_status_code()
        self.keep_alive = self.parser.should_keep_alive()

    def on_body(self, part: bytes) -> None:
        self.body.append(part)

    def on_message_complete(self) -> None:
        self.complete = self.status >= 200

    @property
    def ends_at_close(self) -> bool:
        framing = (b"content-length", b"transfer-encoding")
        return self.status >= 200 and not any(name.lower() in framing for name, _ in self.headers)


def _serialise(request: httpx.Request) -> bytes:
    line = b"%b %b HTTP/1.1\r\n" % (request.method.encode(), request.url.raw_path)
    headers = [b"%b: %b\r\n" % pair for pair in request.headers.raw]
    return b"".join([line, *headers, b"\r\n", request.content])


def _write(connection: socket.socket, data: bytes) -> _Steps[bool]:
    unsent = memoryview(data)
    while unsent:
        try:
            unsent = unsent[connection.send(unsent[:_CHUNK]) :]
        except _BLOCKED as blocked:
            yield connection, not isinstance(blocked, ssl.SSLWantReadError)
        except (ConnectionError, ssl.SSLEOFError):
            # A server may refuse a request without reading it all. Its answer says why.
            return False
    return True


def _read(connection: socket.socket) -> _Steps[_ResponseParser]:
    response = _ResponseParser()
    try:
        yield connection, False
        while not response.complete:
            try:
                data = connection.recv(_CHUNK)
            except _BLOCKED as blocked:
                yield connection, isinstance(blocked, ssl.SSLWantWriteError)
                continue
            if data:
                response.parser.feed_data(data)
            elif response.ends_at_close:
                break
            else:
                raise ConnectionError("the connection was closed before the answer was complete")
    except (httptools.HttpParserError, httptools.HttpParserUpgrade):
        raise ConnectionError("the answer is not HTTP") from None
    finally:
        # The two refer to each other, which would keep the body until the next collection.
        del response.parser
    return response


def _ready(connection: socket.socket, writable: bool, timeout: float) -> bool:
    poll = select.poll()
    poll.register(connection, select.POLLOUT if writable else select.POLLIN)
    return bool(poll.poll(timeout * 1000))


def _run_blocking(steps: _Steps[T], timeout: float) -> T:
    try:
        awaited = next(steps)
        while True:
            awaited = (
                next(steps) if _ready(*awaited, timeout) else steps.throw(_timeout_error(timeout))
            )
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
    finally:
        steps.close()


async def _run_async(steps: _Steps[T], timeout: float) -> T:
    try:
        awaited = next(steps)
        while True:
            # A loop that was blocked past the timeout may have the answer waiting.
            ready = await _until_ready(*awaited, timeout) or _ready(*awaited, 0)
            awaited = next(steps) if ready else steps.throw(_timeout_error(timeout))
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
    finally:
        steps.close()


async def _until_ready(connection: socket.socket, writable: bool, timeout: float) -> bool:
    loop, descriptor = asyncio.get_running_loop(), connection.fileno()
    outcome: asyncio.Future[bool] = loop.create_future()
    (loop.add_writer if writable else loop.add_reader)(descriptor, _set_ready, outcome, True)
    timer = loop.call_later(timeout, _set_ready, outcome, False)
    try:
        return await outcome
    finally:
        timer.cancel()
        (loop.remove_writer if writable else loop.remove_reader)(descriptor)


def _set_ready(outcome: "asyncio.Future[bool]", ready: bool) -> None:
    if not outcome.done():
        outcome.set_result(ready)


def _timeout_error(timeout: float) -> TimeoutError:
    return TimeoutError(f"no answer in {timeout:.3g} s")


def _describe(error: OSError) -> str:
    return error.strerror or str(error)
