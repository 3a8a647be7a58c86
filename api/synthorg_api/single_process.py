"""The server as its own worker, for the backend `internal` and for `queue.enabled: false`."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from msgspec.structs import replace

from synthorg.client.waiting import served_urls
from synthorg.errors import ConfigError, InvalidRequest, StartupError
from synthorg.execution.executor import run_hooks
from synthorg.execution.exits import contain_exits
from synthorg.execution.isolation import Isolator
from synthorg.execution.launch import Launch
from synthorg.logs import get_logger
from synthorg.single_process.worker import LocalWorker
from synthorg.store.location import postgres_url
from synthorg_api.services import Services

log = get_logger(__name__)


@contextlib.asynccontextmanager
async def local_worker(
    services: Services, launch: Launch, address: str
) -> AsyncIterator[LocalWorker]:
    # Tasks that handlers submit come back to this server, whatever the settings name.
    own = {"api_url": address, "token": services.access.own_token()}
    launch = replace(launch, flags=launch.flags | own)
    app, settings = launch.load_app()
    served_urls[asyncio.get_running_loop()] = address
    slots = settings.worker.concurrency
    isolator = Isolator(launch, settings.worker.unresponsive_seconds, pool_size=slots)
    worker = LocalWorker(services.engine, app, launch.app, slots, isolator)
    if postgres_url(services.settings) is None:
        # The data folder is locked, so the process that held these has gone.
        await worker.end_former_leases()
    contain_exits()
    try:
        await run_hooks(app.startup_hooks)
    except Exception as error:
        log.exception("a start-up hook failed")
        raise StartupError(f"a start-up hook of {launch.app} failed: {error!r}") from None
    try:
        try:
            await worker.announce()
        except InvalidRequest as error:
            raise ConfigError(f"{launch.app}: {error}") from None
        async with app.host_agents(worker.worker_id):
            yield worker
    finally:
        worker.executor.close()
        await isolator.close()
        try:
            await run_hooks(app.shutdown_hooks)
        except Exception:
            log.exception("a shutdown hook failed")
