"""The `communication` settings: the broker, the bus, the transport and the spool."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self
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
    wait_for_ack: bool = True


class DurableSettings(Section):
    """Durable subscriptions of the NATS transport. The limits apply to streams that it makes."""

    create_streams: bool = True
    max_messages: Annotated[int, Field(ge=1, le=10**15)] = 1_000_000
    max_age_seconds: Annotated[Seconds, Field(ge=1)] = 7 * 86400.0
    duplicate_window_seconds: Annotated[Seconds, Field(ge=1)] = 3600.0
    ack_wait_seconds: Annotated[Seconds, Field(ge=0.2)] = 30.0
    max_attempts: Annotated[int, Field(ge=1)] = 5


class ZmqSettings(Section):
    """Where the ZeroMQ proxy is, who runs it, and the CURVE certificates."""

    publish_url: str = "tcp://127.0.0.1:3004"
    subscribe_url: str = "tcp://127.0.0.1:3005"
    start_proxy: bool | None = None
    curve_key_file: Path | None = None
    curve_proxy_file: Path | None = None
    curve_clients_dir: Path | None = None

    @field_validator("publish_url", "subscribe_url")
    @classmethod
    def _check_url(cls, value: str) -> str:
        try:
            parts = urlsplit(value)
            valid = parts.hostname and parts.port and value == f"tcp://{parts.netloc}"
        except ValueError:
            valid = False
        if not valid:
            raise ValueError("expected tcp://HOST:PORT")
        return value

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.publish_url == self.subscribe_url:
            raise ValueError("publish_url and subscribe_url must differ")
        if (self.curve_proxy_file or self.curve_clients_dir) and not self.curve_key_file:
            raise ValueError("curve_proxy_file and curve_clients_dir need curve_key_file")
        return self


class BreakerSettings(Section):
    """When a transport with a spool stops trying a broker that is connected but failing."""

    failures: Annotated[int, Field(ge=1)] = 3
    reset_seconds: Seconds = 5.0


class TransportSettings(Section):
    type: str | None = None
    serializer: Literal["json", "msgpack"] = "json"
    buffer_size: Annotated[int, Field(ge=1)] = 256
    connect_timeout_seconds: Seconds | None = None
    confirm_timeout_seconds: Seconds = 2.0
    grace_seconds: Seconds = 5.0
    durable: DurableSettings = DurableSettings()
    zmq: ZmqSettings = ZmqSettings()
    breaker: BreakerSettings = BreakerSettings()
    options: dict[str, Any] = Field(default_factory=dict, repr=False)


class SpoolSettings(Section):
    """The file that holds events through an outage, and its cap for each destination."""

    file_path: Path | None = None
    max_events: Annotated[int, Field(ge=1)] = 10_000
    on_full: Literal["raise", "drop_oldest"] = "raise"


class CommunicationSettings(Section):
    message_bus: MessageBusSettings = MessageBusSettings()
    transport: TransportSettings = TransportSettings()
    spool: SpoolSettings = SpoolSettings()
