"""Finding the broker from what the server says, and what is set here."""

from pydantic import SecretStr

from synthorg.config import NatsSettings, Settings
from synthorg.config.messaging import NatsTls
from synthorg.errors import ConfigError
from synthorg.tasks.protocol import Connection


def broker_settings(connection: Connection, settings: Settings) -> NatsSettings:
    """A local address or login wins over the server's. The prefix is always the server's."""
    local = settings.nats
    url = local.url or connection.nats_url
    if not url:
        raise ConfigError(
            "the server has no broker; set communication.message_bus.backend: nats in its settings"
        )
    changes: dict[str, object] = {"url": url, "stream_name_prefix": connection.stream_name_prefix}
    if not (local.token or local.user or local.credentials_path or local.nkey_seed_path):
        if connection.nats_token:
            changes["token"] = SecretStr(connection.nats_token)
        if connection.nats_user and connection.nats_password:
            changes |= {
                "user": connection.nats_user,
                "password": SecretStr(connection.nats_password),
            }
    if local.tls == NatsTls() and settings.ca_file and str(url).startswith("tls:"):
        # The embedded broker shows the API's certificate.
        changes["tls"] = NatsTls(ca_file=settings.ca_file)
    return local.model_copy(update=changes)
