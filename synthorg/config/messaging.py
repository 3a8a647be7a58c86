"""The `communication` settings: the broker, the bus and the transport."""

from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from synthorg.config.section import Seconds, Section


class NatsTls(Section):
    """TLS towards NATS. With any of these set, a connection without TLS is refused."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None


class NatsSettings(Section):
    """How to reach NATS. Without `url`, the server runs its own and tells clients of it."""

    url: str | list[str] | None = Field(default=None, repr=False)
    port: Annotated[int, Field(ge=0, le=65535)] | None = None
    server_binary: Path | None = None
    credentials_path: Path | None = None
    nkey_seed_path: Path | None = None
    token: SecretStr | None = None
    user: str | None = None
    password: SecretStr | None = None
    tls: NatsTls = NatsTls()
    stream_name_prefix: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,31}$")] = "SYNTHORG"
    replicas: Annotated[int, Field(ge=1, le=5)] = 1
    connect_timeout_seconds: Seconds = 10.0
    reconnect_time_wait_seconds: Seconds = 2.0

    @property
    def urls(self) -> list[str]:
        """The servers to try; empty for the embedded broker."""
        return _split_urls(self.url)

    @field_validator("url")
    @classmethod
    def _check_urls(cls, value: str | list[str] | None) -> str | list[str] | None:
        for url in _split_urls(value):
            try:
                parts = urlsplit(url)
                valid = parts.scheme in ("nats", "tls") and parts.hostname and parts.port != 0
            except ValueError:
                valid = False
            if not valid:
                raise ValueError("expected nats://HOST:PORT or tls://HOST:PORT")
        return value

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if (self.user is None) != (self.password is None):
            raise ValueError("user and password go together")
        return self


def _split_urls(value: str | list[str] | None) -> list[str]:
    listed = value.split(",") if isinstance(value, str) else value or []
    urls = [url.strip() for url in listed if url.strip()]
    return [url if "://" in url else f"nats://{url}" for url in urls]


class BusRetention(Section):
    max_messages_per_channel: Annotated[int, Field(ge=1)] = 1000


class MessageBusSettings(Section):
    backend: Literal["nats", "internal"] = "nats"
    nats: NatsSettings = NatsSettings()
    channels: list[str] = Field(default_factory=list)
    retention: BusRetention = BusRetention()


class TransportSettings(Section):
    type: str | None = None


class CommunicationSettings(Section):
    message_bus: MessageBusSettings = MessageBusSettings()
    transport: TransportSettings = TransportSettings()
