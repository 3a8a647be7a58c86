"""The single writer: take all that is waiting, apply it in order, commit once, then answer."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.observers import Commit
from synthorg.engine.state import EngineState
from synthorg.errors import SynthOrgError, Unavailable
from synthorg.logs import get_logger
from synthorg.store import changes
from synthorg.store.database import Database
from synthorg.tasks.validation import MIB

log = get_logger(__name__)

T = TypeVar("T")

_BATCH_WEIGHT = 5000
_WAITING_WEIGHT = 100_000
_BATCH_BYTES = 16 * MIB
_WAITING_BYTES = 128 * MIB
_PROBE_SECONDS = 0.5


def not_the_writer() -> Unavailable:
    return Unavailable("this server is not the writer just now; try again", code="not_writer")


class _Probe(Mutation[None]):
    """The smallest write that shows whether the database works."""

    async def apply(self, batch: Batch) -> None:
        batch.next_seq()


@dataclass(slots=True)
class _Request:
    mutation: Mutation[Any]
    future: asyncio.Future[Any]

    def resolve(self, outcome: object) -> None:
        if self.future.done():
            return
        if isinstance(outcome, Exception):
            self.future.set_exception(outcome)
        else:
            self.future.set_result(outcome)


class Writer:
    def __init__(
        self, database: Database, state: EngineState, on_commit: Callable[[Commit], None]
    ) -> None:
        self._database = database
        self._state = state
        self._on_commit = on_commit
        self._capacity = state.settings.server.max_pending_mutations
        self._waiting: deque[_Request] = deque()
        self._weight = self._size = 0
        self._wake = asyncio.Event()
        self._closed = False
        #: Held for a whole batch. Whoever holds it sees memory and SQL agree.
        self.lock = asyncio.Lock()
        #: Why the last batch could not be committed, until one is.
        self.last_error: str | None = None
        #: As of the last commit.
        self.counters = changes.Counters(0, 0, 0)

    @property
    def depth(self) -> int:
        return len(self._waiting)

    async def restore(self, *, writes: bool) -> None:
        """Load the committed state. No batch may be under way."""
        counters = await self._database.on_writer(changes.counters)
        await self._state.restore(self._database, writes=writes)
        self.counters = counters

    def enqueue(self, mutation: Mutation[T]) -> asyncio.Future[T]:
        if self._closed:
            raise Unavailable("the server is stopping", code="stopping")
        if not self._state.role.is_writer:
            raise not_the_writer()
        share = 1 if mutation.is_new_work else 2
        if (
            len(self._waiting) >= self._capacity * share
            or self._weight >= _WAITING_WEIGHT * share
            or self._size >= _WAITING_BYTES * share
        ):
            raise Unavailable("the mutation queue is full; try again shortly", code="queue_full")
        request = _Request(mutation, asyncio.get_running_loop().create_future())
        self._waiting.append(request)
        self._weight += mutation.weight
        self._size += mutation.size
        self._wake.set()
        return request.future

    async def drained(self) -> None:
        """Return once nothing is waiting or being committed."""
        while True:
            async with self.lock:
                if not self._waiting:
                    return
            await asyncio.sleep(0)

    def close(self) -> None:
        """Refuse new mutations. `run` returns when those that are waiting are answered."""
        self._closed = True
        self._wake.set()

    async def run(self) -> None:
        requests: list[_Request] = []
        try:
            while self._waiting or not self._closed:
                if not self._waiting:
                    await self._idle()
                    continue
                async with self.lock:
                    await self._process(requests := self._take())
                requests = []
                # Let the callers answer before the next batch takes the loop.
                await asyncio.sleep(0)
        finally:
            self._closed = True
            for request in (*requests, *self._waiting):
                request.resolve(Unavailable("the writer has stopped", code="stopping"))

    async def _idle(self) -> None:
        self._wake.clear()
        try:
            async with asyncio.timeout(None if self.last_error is None else _PROBE_SECONDS):
                await self._wake.wait()
        except TimeoutError:
            # Recovery must not wait for the next request: none may come to an unready server.
            with contextlib.suppress(Unavailable):
                self.enqueue(_Probe()).cancel()

    def _take(self) -> list[_Request]:
        taken, weight, rest = [], 0, self._size - _BATCH_BYTES
        while self._waiting and weight < _BATCH_WEIGHT and self._size > rest:
            request = self._waiting.popleft()
            taken.append(request)
            weight += request.mutation.weight
            self._size -= request.mutation.size
        self._weight -= weight
        return taken

    async def _process(self, requests: list[_Request]) -> None:
        batch = None
        try:
            batch = await self._begin()
            outcomes = await self._apply(batch, requests)
            counters = await batch.finish()
            await self._database.commit()
        except Exception as error:
            with contextlib.suppress(Unavailable):
                await self._database.rollback()
            if batch is not None:
                batch.conclude(committed=False)
                # Queues may have been parked for runs that never began.
                self._state.selector.wake_all()
            await self._fail_batch(requests, error)
            return
        if self.last_error is not None and batch.edits:
            log.info("the database works again")
            self.last_error = None
        committed = batch.changes()
        self.counters = counters
        self._state.apply_commit(committed)
        batch.conclude(committed=True)
        for request, outcome in zip(requests, outcomes, strict=True):
            request.resolve(outcome)
        self._on_commit(Commit(committed, batch.events, batch.letters, batch.has_outbox_messages))

    async def _begin(self) -> Batch:
        await self._database.begin()
        # A commit that reported failure may have happened all the same.
        if self.last_error and await self._database.on_writer(changes.counters) != self.counters:
            await self.restore(writes=True)
            self._on_commit(Commit(missed=True))
        return Batch(self._database, self._state, self.counters)

    @staticmethod
    async def _apply(batch: Batch, requests: list[_Request]) -> list[object]:
        await batch.load(each for request in requests for each in request.mutation.task_ids())
        outcomes: list[object] = []
        for request in requests:
            edits = batch.edits
            try:
                outcomes.append(await request.mutation.apply(batch))
            except SynthOrgError as error:
                if isinstance(error, Unavailable) or batch.edits != edits:
                    raise
                outcomes.append(error)
        return outcomes

    async def _fail_batch(self, requests: list[_Request], error: Exception) -> None:
        """Fail the whole batch if the database is at fault, and else only the bad mutation."""
        if isinstance(error, Unavailable):
            if self.last_error is None:
                log.error("cannot commit; requests get 503 until it passes", cause=str(error))
            self.last_error = str(error)
            for request in requests:
                request.resolve(Unavailable(str(error), code=error.code))
        elif len(requests) == 1:
            requests[0].resolve(error)
        else:
            half = len(requests) // 2
            await self._process(requests[:half])
            await self._process(requests[half:])
