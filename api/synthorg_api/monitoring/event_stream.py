"""The event stream. Each reader follows the store at its own pace; a commit only wakes it.

Nothing is queued for a reader, so a slow one holds one page of events and misses none.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator

import msgspec
from fastapi import Response
from starlette.types import Receive, Scope, Send

from synthorg.engine.observers import Commit
from synthorg.engine.views import event_view
from synthorg.errors import Unavailable
from synthorg.runtime.wakeup import Wakeup, cancel_and_wait
from synthorg.store import events
from synthorg.store.database import Database

MEDIA_TYPE = "text/event-stream"

_PAGE = 200
#: A busy server commits a thousand times a second, and a reader need not look after each.
_SHORTEST_PAUSE = 0.02
#: Another server may be the writer, whose commits need not be heard of here.
_LONGEST_PAUSE = 1.0
_KEEP_ALIVE = 15.0
_CLOSE_TIMEOUT = 1.0

_encode = msgspec.json.Encoder().encode


class EventFeed:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._wakeups: set[Wakeup] = set()
        self.closed = asyncio.Event()

    def on_commit(self, commit: Commit) -> None:
        if commit.events or commit.missed:
            for wakeup in self._wakeups:
                wakeup.set()

    async def chunks(self, after: int) -> AsyncGenerator[bytes, None]:
        self._wakeups.add(wakeup := Wakeup())
        try:
            # With this id, a reader that is cut off before the first event resumes without a gap.
            yield b"retry: 1000\nid: %d\n\n" % after
            sent_at = time.monotonic()
            while True:
                chunk, after, is_full = await self._page(after)
                if chunk or time.monotonic() - sent_at > _KEEP_ALIVE:
                    yield chunk or b": keep-alive\n\n"
                    sent_at = time.monotonic()
                await asyncio.sleep(0 if is_full else _SHORTEST_PAUSE)
                if not is_full:
                    await wakeup.wait(_LONGEST_PAUSE)
        finally:
            self._wakeups.discard(wakeup)

    async def _page(self, after: int) -> tuple[bytes, int, bool]:
        try:
            found = await self._database.read(events.events_after, after, _PAGE)
        except Unavailable:
            found = []
        chunk = b"".join(
            b"id: %d\ndata: %s\n\n" % (event.id, _encode(event_view(task_id, event)))
            for task_id, event in found
        )
        return chunk, found[-1][1].id if found else after, len(found) == _PAGE


class EventStream(Response):
    """Sends until the reader leaves or the feed is closed."""

    def __init__(self, source: EventFeed, after: int) -> None:
        self._feed = source
        self._after = after
        self.background = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = [
            (b"content-type", MEDIA_TYPE.encode()),
            (b"cache-control", b"no-store"),
            (b"x-accel-buffering", b"no"),
        ]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        works = (self._send_all(send), _disconnect(receive), self._feed.closed.wait())
        tasks = [asyncio.create_task(work) for work in works]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            await cancel_and_wait(*tasks)
        for task in done:
            task.result()
        # A reader that has stalled has no room even for the end.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_TIMEOUT):
                await send({"type": "http.response.body"})

    async def _send_all(self, send: Send) -> None:
        async with contextlib.aclosing(self._feed.chunks(self._after)) as chunks:
            async for chunk in chunks:
                await send({"type": "http.response.body", "body": chunk, "more_body": True})


async def _disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
