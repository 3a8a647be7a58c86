"""One server from start to stop: the store, the engine, the broker, the queue and the API."""

import asyncio
import gc
import os
import signal
import socket
import time
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING, Any

from synthorg.broker.connection import BrokerConnection
from synthorg.broker.embedded import EmbeddedBroker
from synthorg.config import Settings
from synthorg.config.addresses import local_url
from synthorg.config.loading import load_rules
from synthorg.engine.engine import TaskEngine
from synthorg.errors import ConfigError, StartupError
from synthorg.execution.launch import Launch
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg.store.location import database_for, postgres_url
from synthorg_api import startup
from synthorg_api.access import AccessControl
from synthorg_api.app import create_app, end_streams, route_services
from synthorg_api.fast_path import FastPath
from synthorg_api.http import HttpServer
from synthorg_api.leader_services import DistributedServices, LeaderServices, SingleProcessServices
from synthorg_api.services import Services

if TYPE_CHECKING:
    from synthorg.single_process.worker import LocalWorker

log = get_logger(__name__)

_BROKER_TIMEOUT = 2.0
#: A stopping writer lets requests finish for this long before it makes way for another.
_HANDOVER_TIMEOUT = 0.5


class Server:
    def __init__(self, settings: Settings, launch: Launch) -> None:
        self._settings = settings
        self._launch = launch
        self._tasks: list[asyncio.Task[Any]] = []
        self._stopping = asyncio.Event()
        self._ended = asyncio.Event()

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT. If one of its parts dies, so does the server."""
        settings, loop = self._settings, asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._on_signal)
        loop.add_signal_handler(signal.SIGHUP, lambda: None)
        startup.check_exposure(settings)
        engine = TaskEngine(database_for(settings), settings)
        async with AsyncExitStack() as stack:
            startup.lock_data_dir(stack, settings)
            listener = startup.listen(settings.server.host, settings.server.port)
            stack.enter_context(listener)
            address = _address(settings, listener)
            services = Services(settings, engine, AccessControl(settings.auth))
            app, cluster = FastPath(create_app(services)), None
            if postgres_url(settings):
                from synthorg_api.cluster import Cluster

                cluster = Cluster(services, app)
            http = HttpServer(cluster.app if cluster else app, settings.server.tls)
            await stack.enter_async_context(engine)
            self._start(stack, engine.watch())
            loop.add_signal_handler(signal.SIGHUP, self._reload_rules, engine)
            await self._start_broker(stack, services)
            await stack.enter_async_context(route_services(services))
            leader_services = await self._make_leader_services(stack, services, address)
            services.broker_error = leader_services.last_error
            term = await stack.enter_async_context(AsyncExitStack())
            if cluster:
                term.push_async_callback(cluster.close)
                self._start(term, cluster.run(listener.getsockname()[1], leader_services))
            else:
                self._start(term, leader_services.run())
            await self._wait_for(
                lambda: services.has_writer and leader_services.last_error() is None
            )
            if cluster:
                cluster.check_broker()
            await self._provide_channels(stack, services)
            serving = self._start(stack, http.serve([listener]))
            # What is loaded by now stays, and need not be walked by every collection.
            gc.freeze()
            gc.set_threshold(20_000, 20, 20)
            log.info(f"listening on {address}", data=settings.server.data_dir)
            await self._until_stopped(stack)
            await leader_services.finish()
            engine.reads.stop_waiting()
            end_streams(services)
            http.should_exit = True
            if cluster:
                await asyncio.wait([serving], timeout=_HANDOVER_TIMEOUT)
                await term.aclose()
            await serving
        log.info("stopped")

    async def _until_stopped(self, stack: AsyncExitStack) -> None:
        self._start(stack, self._stopping.wait())
        await self._ended.wait()
        for task in self._tasks:
            if task.done():
                task.result()

    def _start(self, stack: AsyncExitStack, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._tasks.append(task)
        task.add_done_callback(lambda _: self._ended.set())
        stack.push_async_callback(cancel_and_wait, task)
        return task

    async def _start_broker(self, stack: AsyncExitStack, services: Services) -> None:
        settings = self._settings
        if settings.uses_nats and not settings.nats.urls:
            server = settings.server
            broker = EmbeddedBroker(server.data_dir, settings.nats, server.host, server.tls)
            stack.push_async_callback(broker.stop)
            await broker.start()
            self._start(stack, broker.supervise())
            services.embedded = broker

    async def _provide_channels(self, stack: AsyncExitStack, services: Services) -> None:
        bus = self._settings.communication.message_bus
        if self._settings.uses_nats and (bus.channels or bus.retention.model_fields_set):
            from synthorg_api.channels import Channels

            channels = Channels(services)
            self._start(stack, channels.keep())
            await self._wait_for(lambda: channels.provided or bool(services.broker_error()))

    async def _make_leader_services(
        self, stack: AsyncExitStack, services: Services, address: str
    ) -> LeaderServices:
        if not self._settings.uses_workers:
            return await self._in_this_process(stack, services, address)
        connection = BrokerConnection(
            services.nats, name="synthorg server", tls=services.nats_tls()
        )
        stack.push_async_callback(connection.stop)
        connection.start()
        # A broker that is merely away is waited for, while tasks are accepted into the store.
        await self._wait_for(lambda: connection.is_connected or connection.was_refused)
        if connection.was_refused:
            raise StartupError(f"the broker refused the connection: {connection.last_error}")
        return DistributedServices(services.engine, connection)

    async def _in_this_process(
        self, stack: AsyncExitStack, services: Services, address: str
    ) -> LeaderServices:
        from synthorg_api.single_process import local_worker

        # The app may be loaded late, when this server first writes, and still ends in its turn.
        own = await stack.enter_async_context(AsyncExitStack())

        async def start_worker() -> "LocalWorker":
            worker = await own.enter_async_context(local_worker(services, self._launch, address))
            self._start(own, worker.run())
            return worker

        leader_services = SingleProcessServices(services.engine, start_worker)
        if services.engine.is_writer:
            await leader_services.prepare()
        return leader_services

    @staticmethod
    async def _wait_for(condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _BROKER_TIMEOUT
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
    port = listener.getsockname()[1]
    return local_url(settings.server.host, port, has_tls=bool(settings.server.tls.cert_file))
