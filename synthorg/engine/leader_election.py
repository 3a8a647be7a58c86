"""Which of the servers that share a PostgreSQL database is the writer.

Safety rests on the epoch, which every transaction checks. The lease only decides when the next
server may try, and when a writer that cannot renew it stops speaking to workers.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import Awaitable, Callable

from synthorg.engine.engine import TaskEngine
from synthorg.errors import Unavailable
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import Wakeup, cancel_and_wait
from synthorg.store.postgres.database import PostgresDatabase
from synthorg.store.postgres.lease import HANDOVER, Term, WriterLease

log = get_logger("synthorg.engine.leadership")

_RETRY_DELAY = 0.25
#: A follower tells its observers of the writer's commits no more often than this.
_NOTIFY_INTERVAL = 0.01
_RELEASE_TIMEOUT = 2.0


class LeaderElection:
    """Make it before the engine starts, which then starts as a follower."""

    def __init__(self, engine: TaskEngine, database: PostgresDatabase, seconds: float) -> None:
        self._engine = engine
        self._database = database
        self.lease = WriterLease(database.url, seconds)
        self.term = Term(0, "", None, 0)
        #: The epoch that this server holds, and until when by its own clock.
        self._epoch: int | None = None
        self._until = 0.0
        self._wakeup = Wakeup()
        self._changed = asyncio.Event()
        engine.role.give_up()

    @property
    def has_leader(self) -> bool:
        """Whether this server writes, or knows of another that does."""
        return self._engine.is_writer or self.writer_address is not None

    @property
    def writer_address(self) -> str | None:
        """Where the writer is, if that is another server."""
        return self.term.address if self._epoch is None else None

    async def wait_for(self, condition: Callable[[], bool]) -> None:
        """Return once a condition on the term or on this server's role is true."""
        while not condition():
            await self._changed.wait()

    async def run(self, address: str, leader_services: Callable[[], Awaitable[None]]) -> None:
        """Run until cancelled. `leader_services` runs whenever this server is the writer."""
        parts = [
            asyncio.create_task(each)
            for each in (self._campaign(address), self._apply_role(leader_services))
        ]
        try:
            done, _ = await asyncio.wait(parts, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            await cancel_and_wait(*parts)

    async def resign(self) -> None:
        """After `run`: commit what is waiting, and let another server take over at once."""
        self._engine.role.give_up()
        with contextlib.suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_RELEASE_TIMEOUT):
                if self._epoch is not None:
                    await self._engine.writer.drained()
                    await self.lease.release(self._epoch)
        await self.lease.close()

    async def _campaign(self, address: str) -> None:
        holder = f"{socket.gethostname()} {self._engine.settings.server.port} {address}"
        while True:
            try:
                asked_at, known = time.monotonic(), self.term
                term = self.term = await self.lease.claim(holder, address, self._epoch)
                self._record_epoch(term.epoch if term.holder == holder else None, asked_at)
                if self._epoch is not None:
                    await asyncio.sleep(self.lease.seconds / 5)
                    continue
                if term.address and (term.epoch, term.address) != (known.epoch, known.address):
                    log.info("following the writer", writer=term.address, epoch=term.epoch)
                # In case a notification was lost with a connection.
                if term.commits != known.commits:
                    self._engine.note_foreign_commit()
                await self._follow(self.lease.seconds / 10)
            except Unavailable:
                await asyncio.sleep(_RETRY_DELAY)

    def _record_epoch(self, epoch: int | None, asked_at: float) -> None:
        role = self._engine.role
        if epoch != self._epoch:
            role.give_up()
        self._epoch = epoch
        self._until = 0.0 if epoch is None else asked_at + self.lease.seconds
        role.extend(self._until)
        self._wakeup.set()
        self._notify_waiters()

    async def _follow(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            notifications = await self.lease.notifications(left)
            if HANDOVER in notifications:
                return
            if notifications:
                self._engine.note_foreign_commit()
                await asyncio.sleep(_NOTIFY_INTERVAL)

    async def _apply_role(self, leader_services: Callable[[], Awaitable[None]]) -> None:
        loaded = None
        while True:
            try:
                if (epoch := self._epoch) != loaded:
                    await self._change_role(epoch)
                    loaded = epoch
                elif self._until > time.monotonic():
                    await self._lead(leader_services)
                else:
                    await self._wakeup.wait()
            except Unavailable:
                await asyncio.sleep(_RETRY_DELAY)

    async def _change_role(self, epoch: int | None) -> None:
        if epoch is not None:
            while not await self.lease.fence(epoch):
                log.warning("a former writer is in a transaction; ending it")
        async with self._engine.changing_role(writes=epoch is not None):
            self._database.epoch = epoch or 0

    async def _lead(self, leader_services: Callable[[], Awaitable[None]]) -> None:
        role = self._engine.role
        role.assume(self._until)
        self._notify_waiters()
        log.info("this server is the writer", epoch=self._epoch)
        work = asyncio.ensure_future(leader_services())
        work.add_done_callback(lambda _: self._wakeup.set())
        try:
            while role.is_writer and not work.done():
                await self._wakeup.wait(role.seconds_left)
            if work.done():
                work.result()
            log.warning("the writer's lease could not be renewed in time; no longer writing")
            role.give_up()
        finally:
            await cancel_and_wait(work)

    def _notify_waiters(self) -> None:
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()
