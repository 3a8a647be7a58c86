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
    from synthorg.single_process.worker import LocalQueue


class Duties(Protocol):
    def trouble(self) -> str | None:
        """Say why tasks could not be got to run just now."""

    async def run(self) -> None:
        """Run until cancelled. It runs again if this server becomes the writer again."""

    async def finish(self) -> None:
        """Return once the runs in this process have ended."""


class WithWorkers:
    def __init__(self, engine: TaskEngine, connection: BrokerConnection) -> None:
        self._engine = engine
        self._connection = connection
        self._queue = JetStreamQueue(engine, connection)

    def trouble(self) -> str | None:
        if self._engine.memory.is_writing:
            return self._queue.trouble
        return None if self._connection.is_connected else "not connected"

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._queue.run())
            group.create_task(self._engine.maintenance.run(self._queue.can_hear))

    async def finish(self) -> None:
        """The runs are in other processes, and go on."""


class InThisProcess:
    """`start_queue` loads the app, announces it and leaves it running for the life of the process,
    so that runs outlast an outage of the database."""

    def __init__(
        self, engine: TaskEngine, start_queue: Callable[[], Awaitable["LocalQueue"]]
    ) -> None:
        self._engine = engine
        self._start_queue = start_queue
        self._queue: LocalQueue | None = None

    def trouble(self) -> str | None:
        starting = self._queue is None and self._engine.memory.is_writing
        return "the app is starting" if starting else None

    async def prepare(self) -> "LocalQueue":
        if self._queue is None:
            self._queue = await self._start_queue()
        elif self._queue.worker_id not in self._engine.memory.fleet.members:
            await self._queue.announce()
        return self._queue

    async def run(self) -> None:
        await self._engine.maintenance.run((await self.prepare()).can_hear)

    async def finish(self) -> None:
        if self._queue is not None:
            # If they cannot be handed back, their leases expire.
            with contextlib.suppress(Unavailable):
                await self._queue.finish(self._engine.memory.settings.worker.grace_seconds)
