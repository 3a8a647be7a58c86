"""What the routes work with."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fastapi import Request

from synthorg.broker.embedded import EmbeddedBroker
from synthorg.config import NatsSettings, Settings
from synthorg.engine.engine import TaskEngine
from synthorg_api.access import Access


@dataclass
class Services:
    settings: Settings
    engine: TaskEngine
    access: Access
    #: The broker that this server runs as its child, if it does.
    embedded: EmbeddedBroker | None = None
    #: Says why tasks cannot be published just now, or None if they can.
    broker_trouble: Callable[[], str | None] = lambda: None
    #: What other parts of the server keep while it runs, by name.
    parts: dict[str, object] = field(default_factory=dict)

    @property
    def nats(self) -> NatsSettings:
        """How this process reaches the broker."""
        return self.embedded.client_settings() if self.embedded else self.settings.nats


def services_of(request: Request) -> Services:
    services: Services = request.scope["app"].state.services
    return services
