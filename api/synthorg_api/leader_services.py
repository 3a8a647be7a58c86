"""What only the writer does: getting ready tasks run, and maintenance."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Protocol

from synthorg.broker.connection import BrokerConnection
from synthorg.engine.engine import TaskEngine
from synthorg.errors import Unavailable
from synthorg.queue.jetstream import JetStreamQueue

if TYPE_CHECKING:
    from synthorg.single_process.worker import LocalWorker


class LeaderServices(Protocol):
    def last_error(self) -> str | None:
        """Say why tasks could not be got to run just now."""

    async def run(self) -> None:
        """Run until cancelled. It runs again if this server becomes the writer again."""

    async def finish(self) -> None:
        """Return once the runs in this process have ended."""


class DistributedServices:
    def __init__(self, engine: TaskEngine, connection: BrokerConnection) -> None:
        self._engine = engine
        self._connection = connection
        self._queue = JetStreamQueue(engine, connection)

    def last_error(self) -> str | None:
        if self._engine.is_writer:
            return self._queue.last_error
        return None if self._connection.is_connected else "not connected"

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._queue.run())
            group.create_task(self._engine.maintenance.run(self._queue.can_receive_heartbeats))

    async def finish(self) -> None:
        """The runs are in other processes, and go on."""


class SingleProcessServices:
    """`start_worker` loads the app, announces it and leaves it running for the life of the process,
    so that runs outlast an outage of the database."""

    def __init__(
        self, engine: TaskEngine, start_worker: Callable[[], Awaitable["LocalWorker"]]
    ) -> None:
        self._engine = engine
        self._start_worker = start_worker
        self._queue: LocalWorker | None = None

    def last_error(self) -> str | None:
        starting = self._queue is None and self._engine.is_writer
        return "the app is starting" if starting else None

    async def prepare(self) -> "LocalWorker":
        if self._queue is None:
            self._queue = await self._start_worker()
        elif not self._engine.overview.has_worker(self._queue.worker_id):
            await self._queue.announce()
        return self._queue

    async def run(self) -> None:
        await self._engine.maintenance.run((await self.prepare()).can_receive_heartbeats)

    async def finish(self) -> None:
        if self._queue is not None:
            # If they cannot be handed back, their leases expire.
            with contextlib.suppress(Unavailable):
                await self._queue.finish(self._engine.settings.worker.grace_seconds)
