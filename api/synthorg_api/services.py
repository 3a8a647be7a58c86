"""What the routes work with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from ssl import SSLContext
from typing import TYPE_CHECKING

from fastapi import Request

from synthorg.broker.embedded import EmbeddedBroker
from synthorg.config import NatsSettings, Settings
from synthorg.engine.engine import TaskEngine
from synthorg_api.access import AccessControl
from synthorg_api.budget import Budgets

if TYPE_CHECKING:
    from synthorg.engine.leader_election import LeaderElection


@dataclass
class Services:
    settings: Settings
    engine: TaskEngine
    access: AccessControl
    #: The broker that this server runs as its child, if it does.
    embedded: EmbeddedBroker | None = None
    #: Says why tasks cannot be published just now, or None if they can.
    broker_error: Callable[[], str | None] = lambda: None
    #: What other parts of the server keep while it runs, by name.
    components: dict[str, object] = field(default_factory=dict)
    #: On PostgreSQL, where other servers may share the database.
    election: "LeaderElection | None" = None
    budgets: Budgets = field(default_factory=Budgets)

    @property
    def has_writer(self) -> bool:
        """Whether this server is the writer, or knows which is."""
        return self.election is None or self.election.has_leader

    @property
    def nats(self) -> NatsSettings:
        """How this process reaches the broker."""
        return self.embedded.client_settings() if self.embedded else self.settings.nats

    def nats_tls(self) -> SSLContext | None:
        """How to trust the embedded broker. For any other, the settings say."""
        return self.embedded.client_tls() if self.embedded else None


def services_of(request: Request) -> Services:
    services: Services = request.scope["app"].state.services
    return services
