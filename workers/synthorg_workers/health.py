"""A worker's health over HTTP, for orchestrators: `/healthz` and `/readyz`."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from synthorg.errors import StartupError


@contextlib.asynccontextmanager
async def serve(
    address: tuple[str, int] | None, is_ready: Callable[[], bool]
) -> AsyncIterator[None]:
    if address is None:
        yield
        return

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        failures = (OSError, EOFError, TimeoutError, IndexError, asyncio.LimitOverrunError)
        with contextlib.closing(writer), contextlib.suppress(*failures):
            async with asyncio.timeout(5):
                path = (await reader.readuntil(b"\r\n\r\n")).split()[1]
            if path not in (b"/healthz", b"/readyz"):
                status = b"404 Not Found"
            elif path == b"/healthz" or is_ready():
                status = b"200 OK"
            else:
                status = b"503 Service Unavailable"
            head = b"HTTP/1.1 %s\r\nConnection: close\r\nContent-Length: %d\r\n\r\n"
            writer.write(head % (status, len(status) + 1) + status + b"\n")

    try:
        server = await asyncio.start_server(answer, *address)
    except OSError as error:
        raise StartupError(
            f"cannot listen on --health-port {address[1]}: {error.strerror}"
        ) from None
    with contextlib.closing(server):
        yield
