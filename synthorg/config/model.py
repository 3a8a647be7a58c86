"""Every setting, with its default. docs/settings.md explains them."""

import hashlib
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from synthorg.config.messaging import CommunicationSettings, NatsSettings
from synthorg.config.routing import RoutingSettings
from synthorg.config.section import Seconds, Section

__all__ = ["NatsSettings", "Settings"]

Role = Literal["read", "submit", "worker", "admin"]
_Days = Annotated[float, Field(gt=0, le=365_000)]


class ServerTls(Section):
    cert_file: Path | None = None
    key_file: Path | None = None

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("cert_file and key_file go together")
        return self


class ServerSettings(Section):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 3001
    data_dir: Path = Path(".synthorg")
    tls: ServerTls = ServerTls()
    advertise_url: Annotated[str, Field(pattern=r"^https?://[^\s/?#@]+/?$")] | None = None
    writer_lease_seconds: Annotated[float, Field(ge=0.5, le=3600)] = 5.0
    max_pending_mutations: Annotated[int, Field(ge=1)] = 10_000


class QueueSettings(Section):
    enabled: bool | None = None
    ack_wait_seconds: Annotated[float, Field(ge=0.2, le=86400)] = 30.0
    heartbeat_interval_seconds: Seconds | None = None
    max_deliver: Annotated[int, Field(ge=1, le=1_000_000)] = 3
    backoff_seconds: Annotated[float, Field(ge=0, le=86400)] = 1.0
    max_backoff_seconds: Seconds = 600.0

    @property
    def heartbeat_interval(self) -> float:
        return self.heartbeat_interval_seconds or self.ack_wait_seconds / 6

    @model_validator(mode="after")
    def _check_heartbeat(self) -> Self:
        if self.heartbeat_interval > self.ack_wait_seconds / 2:
            raise ValueError(
                "heartbeat_interval_seconds must be at most half of ack_wait_seconds, "
                "or one late heartbeat would end a lease"
            )
        return self


class WorkerSettings(Section):
    concurrency: Annotated[int, Field(ge=1, le=100_000)] = 16
    grace_seconds: Annotated[float, Field(ge=0, le=30 * 86400)] = 25.0
    unresponsive_seconds: Seconds = 600.0


class RetentionSettings(Section):
    completed_days: _Days = 7.0
    cancelled_days: _Days = 7.0
    failed_days: _Days = 30.0
    interval_seconds: Seconds = 60.0


class TokenEntry(Section):
    token: SecretStr | None = None
    token_sha256: Annotated[str, Field(pattern="^[0-9a-fA-F]{64}$")] | None = None
    role: Role
    name: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,100}$")] | None = None

    @property
    def digest(self) -> bytes:
        if self.token is not None:
            return hashlib.sha256(self.token.get_secret_value().encode()).digest()
        return bytes.fromhex(self.token_sha256 or "")

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if bool(self.token) == bool(self.token_sha256):
            raise ValueError("give either token or token_sha256")
        return self


class AuthSettings(Section):
    tokens: list[TokenEntry] = Field(default_factory=list)


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"
    completions: bool = False


class Settings(Section):
    """All settings. `load_settings` reads them; `Settings()` is the defaults."""

    api_url: str = "http://127.0.0.1:3001"
    token: SecretStr | None = None
    ca_file: Path | None = None
    database_url: SecretStr | None = None
    server: ServerSettings = ServerSettings()
    communication: CommunicationSettings = CommunicationSettings()
    queue: QueueSettings = QueueSettings()
    routing: RoutingSettings = RoutingSettings()
    worker: WorkerSettings = WorkerSettings()
    retention: RetentionSettings = RetentionSettings()
    auth: AuthSettings = AuthSettings()
    log: LogSettings = LogSettings()

    @property
    def nats(self) -> NatsSettings:
        return self.communication.message_bus.nats

    @property
    def uses_nats(self) -> bool:
        return self.communication.message_bus.backend == "nats"

    @property
    def uses_workers(self) -> bool:
        """Whether tasks go to worker processes, rather than running in the server."""
        return self.uses_nats and self.queue.enabled is not False

    @field_validator("api_url", mode="before")
    @classmethod
    def _join_urls(cls, value: object) -> object:
        return ",".join(map(str, value)) if isinstance(value, list) else value

    @model_validator(mode="after")
    def _check_queue(self) -> Self:
        if self.queue.enabled and not self.uses_nats:
            raise ValueError("queue.enabled needs communication.message_bus.backend: nats")
        return self
