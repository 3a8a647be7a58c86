"""One of several servers on a PostgreSQL database."""

from starlette.types import ASGIApp

from synthorg.config.addresses import join_address, reachable
from synthorg.engine.leader_election import LeaderElection
from synthorg.logs import get_logger
from synthorg.store.postgres.database import PostgresDatabase
from synthorg_api.forwarding import Forwarder
from synthorg_api.leader_services import LeaderServices
from synthorg_api.services import Services

log = get_logger(__name__)


class Cluster:
    """Make it before the engine starts. `app` is the API, with forwarding in front of it."""

    def __init__(self, services: Services, app: ASGIApp) -> None:
        engine, server = services.engine, services.settings.server
        assert isinstance(engine.database, PostgresDatabase)
        self._services = services
        self._election = LeaderElection(engine, engine.database, server.writer_lease_seconds)
        self.app = Forwarder(app, engine, self._election)
        services.election = self._election

    async def run(self, port: int, leader_services: LeaderServices) -> None:
        """Lead or follow until cancelled."""
        await self._election.run(await self._address(port), leader_services.run)

    async def close(self) -> None:
        await self._election.resign()
        await self.app.close()

    def check_broker(self) -> None:
        if self._services.embedded and self._election.writer_address:
            log.warning(
                "this server runs a broker of its own, and the writer another; "
                "give all servers the same --nats-url"
            )

    async def _address(self, port: int) -> str:
        """Where the other servers reach this one."""
        server = self._services.settings.server
        if server.advertise_url:
            return server.advertise_url.rstrip("/")
        host = reachable(server.host)
        if host != server.host:
            # It listens on every address, and the others are likely on the database's network.
            host = await self._election.lease.own_host() or host
        return f"{'https' if server.tls.cert_file else 'http'}://{join_address(host, port)}"
