"""Concurrent submissions share requests."""

import asyncio
import contextvars
import copy
import itertools
import re
from collections import deque

from synthorg.client.entries import batches
from synthorg.client.target import Entry, Target
from synthorg.errors import Conflict, InvalidRequest, RequestError, TooLarge, Unavailable

#: Errors with which one entry can fail a whole batch.
ENTRY_ERRORS = (Conflict, InvalidRequest, TooLarge)

_Pending = tuple[Entry, "asyncio.Future[str]"]
_INDEX_PREFIX = re.compile(r"tasks\[(\d+)\](?:\.|: |$)")


def split_batch_error(error: RequestError) -> tuple[int | None, RequestError]:
    """Return which entry a batch's error is about, if it says, and the error as that one's own."""
    match = _INDEX_PREFIX.match(error.field or "")
    if match is None:
        return None, error
    message, field = (_INDEX_PREFIX.sub("", text, count=1) for text in (str(error), match.string))
    return int(match[1]), type(error)(message, code=error.code, field=field or None)


class Batcher:
    """Sends all that is waiting whenever the last request has been answered.

    One request at a time keeps the order of submission, which concurrency keys rely on.
    """

    def __init__(self, target: Target) -> None:
        self._target = target
        self._waiting: deque[_Pending] = deque()
        self._sender: asyncio.Task[None] | None = None

    def submit(self, entry: Entry) -> "asyncio.Future[str]":
        loop = asyncio.get_running_loop()
        future: asyncio.Future[str] = loop.create_future()
        self._waiting.append((entry, future))
        if self._sender is None or self._sender.done():
            # It works for many callers, and must not log as the first of them.
            self._sender = loop.create_task(self._run(), context=contextvars.Context())
        return future

    async def _run(self) -> None:
        batch: list[_Pending] = []
        try:
            while self._waiting:
                count = len(next(batches(entry for entry, _ in self._waiting)))
                batch = [self._waiting.popleft() for _ in range(count)]
                queued = len(self._waiting)
                try:
                    await self._send(batch)
                except Exception as error:
                    if isinstance(error, Unavailable):
                        # These have waited through the same outage, for as long.
                        batch += [self._waiting.popleft() for _ in range(queued)]
                    _fail(batch, error)
        except BaseException:
            for _, future in itertools.chain(batch, self._waiting):
                future.cancel()
            self._waiting.clear()
            raise

    async def _send(self, batch: list[_Pending]) -> None:
        batch = [pending for pending in batch if not pending[1].done()]
        if not batch:
            return
        try:
            ids = await self._target.asubmit([entry for entry, _ in batch])
        except ENTRY_ERRORS as error:
            index, entry_error = split_batch_error(error)
            if index is not None or len(batch) == 1:
                _fail([batch[index or 0]], entry_error)
            # Halves, so that a batch of many bad ones is not sent whole for each of them.
            await self._send(batch[: len(batch) // 2])
            await self._send(batch[len(batch) // 2 :])
        else:
            for (_, future), task_id in zip(batch, ids, strict=True):
                if not future.done():
                    future.set_result(task_id)


def _fail(batch: list[_Pending], error: Exception) -> None:
    for _, future in batch:
        if not future.done():
            future.set_exception(copy_error(error))


def copy_error(error: Exception) -> Exception:
    """Copy a request's error, whose traceback would grow with every caller that raised it."""
    return copy.copy(error) if isinstance(error, RequestError) else error
