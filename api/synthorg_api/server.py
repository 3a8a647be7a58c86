"""One server from start to stop: the store, the engine, the broker, the queue and the API."""

import asyncio
import gc
import os
import signal
import socket
import time
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from typing import Any, Protocol

from synthorg.broker.connection import BrokerConnection
from synthorg.broker.embedded import EmbeddedBroker, join_address, reachable
from synthorg.config import Settings
from synthorg.config.loading import load_rules
from synthorg.engine.engine import TaskEngine
from synthorg.errors import ConfigError, StartupError
from synthorg.execution.launch import Launch
from synthorg.logs import get_logger
from synthorg.queue.jetstream import JetStreamQueue
from synthorg.store.location import database_for
from synthorg.store.sqlite import SqliteDatabase
from synthorg.waking import cancel_and_wait
from synthorg_api import premises
from synthorg_api.access import Access
from synthorg_api.app import create_app, route_parts
from synthorg_api.http import HttpServer
from synthorg_api.services import Services

log = get_logger(__name__)

_BROKER_PATIENCE = 2.0


class Queue(Protocol):
    """Gets ready tasks run: through JetStream and workers, or in this process."""

    trouble: str | None

    def can_hear(self) -> bool: ...

    async def run(self) -> None: ...


class Server:
    def __init__(self, settings: Settings, launch: Launch) -> None:
        self._settings = settings
        self._launch = launch
        self._parts: list[asyncio.Task[Any]] = []
        self._stopping = asyncio.Event()

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT. If one of its parts dies, so does the server."""
        settings, loop = self._settings, asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._on_signal)
        loop.add_signal_handler(signal.SIGHUP, lambda: None)
        premises.check_exposure(settings)
        database = database_for(settings)
        engine = TaskEngine(database, settings)
        async with AsyncExitStack() as stack:
            stack.enter_context(premises.data_folder(settings.server.data_dir))
            if settings.database_url and isinstance(database, SqliteDatabase) and database.path:
                lock = database.path.with_name(f"{database.path.name}.lock")
                stack.enter_context(premises.locked(lock, f"the database {database.path}"))
            listener = premises.listen(settings.server.host, settings.server.port)
            stack.enter_context(listener)
            services = Services(settings, engine, Access(settings.auth))
            http = HttpServer(create_app(services), settings.server.tls)
            await stack.enter_async_context(engine)
            self._start(stack, engine.watch())
            loop.add_signal_handler(signal.SIGHUP, self._reload_rules, engine)
            await self._start_broker(stack, services)
            await stack.enter_async_context(route_parts(services))
            queue, finish_runs = await self._make_queue(
                stack, services, _address(settings, listener)
            )
            services.broker_trouble = lambda: queue.trouble
            self._start(stack, queue.run())
            self._start(stack, engine.maintenance.run(queue.can_hear))
            await self._wait_for(lambda: queue.trouble is None)
            serving = self._start(stack, http.serve([listener]))
            # What is loaded by now stays, and need not be walked by every collection.
            gc.freeze()
            gc.set_threshold(20_000, 20, 20)
            log.info(f"listening on {_address(settings, listener)}", data=settings.server.data_dir)
            stopped = self._start(stack, self._stopping.wait())
            done, _ = await asyncio.wait(self._parts, return_when=asyncio.FIRST_COMPLETED)
            for part in done - {stopped}:
                part.result()
            await finish_runs()
            engine.reads.stop_waiting()
            http.should_exit = True
            await serving
        log.info("stopped")

    def _start(self, stack: AsyncExitStack, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        part = asyncio.create_task(work)
        self._parts.append(part)
        stack.push_async_callback(cancel_and_wait, part)
        return part

    async def _start_broker(self, stack: AsyncExitStack, services: Services) -> None:
        settings = self._settings
        if settings.uses_nats and not settings.nats.urls:
            server = settings.server
            broker = EmbeddedBroker(server.data_dir, settings.nats, server.host, server.tls)
            stack.push_async_callback(broker.stop)
            await broker.start()
            self._start(stack, broker.supervise())
            services.embedded = broker

    async def _make_queue(
        self, stack: AsyncExitStack, services: Services, address: str
    ) -> tuple[Queue, Callable[[], Coroutine[Any, Any, None]]]:
        """Return the queue, and what to await so that runs in this process have ended."""
        if not self._settings.uses_workers:
            from synthorg_api.single_process import local_queue

            local = await stack.enter_async_context(local_queue(services, self._launch, address))
            return local, lambda: local.finish(self._settings.worker.grace_seconds)
        tls = services.embedded.client_tls() if services.embedded else None
        connection = BrokerConnection(services.nats, name="synthorg server", tls=tls)
        stack.push_async_callback(connection.stop)
        connection.start()
        # A broker that is merely away is waited for, while tasks are accepted into the store.
        await self._wait_for(lambda: connection.is_connected or connection.was_refused)
        if connection.was_refused:
            raise StartupError(f"the broker refused the connection: {connection.last_error}")
        return JetStreamQueue(services.engine, connection), lambda: asyncio.sleep(0)

    @staticmethod
    async def _wait_for(condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _BROKER_PATIENCE
        while not condition() and time.monotonic() < deadline:
            await asyncio.sleep(0.005)

    def _on_signal(self) -> None:
        if self._stopping.is_set():
            # Safe at any moment: all that was answered is on disk, and children die with us.
            os._exit(0)
        self._stopping.set()

    def _reload_rules(self, engine: TaskEngine) -> None:
        try:
            engine.set_rules(load_rules(self._launch.load_settings().routing))
        except ConfigError as error:
            log.error("the routing rules were not reloaded; the old ones stay", cause=str(error))
        else:
            log.info("reloaded the routing rules")


def _address(settings: Settings, listener: socket.socket) -> str:
    scheme = "https" if settings.server.tls.cert_file else "http"
    port = listener.getsockname()[1]
    return f"{scheme}://{join_address(reachable(settings.server.host), port)}"
