"""From settings to a transport or a bus. Back ends are imported only when they are chosen."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from synthorg.errors import ConfigError, did_you_mean
from synthorg.messaging.bus.base import MessageBus
from synthorg.messaging.bus.memory import MemoryBus
from synthorg.messaging.transport.base import Transport
from synthorg.messaging.transport.driver import Driver
from synthorg.messaging.transport.in_process import InProcessDriver
from synthorg.spool import Spool

if TYPE_CHECKING:
    from ssl import SSLContext

    from synthorg.broker.connection import SettingsResolver
    from synthorg.config import NatsSettings, Settings

_ENTRY_POINTS = "synthorg.transports"


def open_transport(
    settings: "Settings",
    *,
    locate: "SettingsResolver | None" = None,
    spool: str | Path | None = None,
) -> Transport:
    """Return the transport that the settings name, not yet started.

    `locate` finds the broker when the settings have no URL. `spool` is the file that holds
    events through an outage; it defaults to `communication.spool.file_path`.
    """
    limits = settings.communication.spool
    path = spool or limits.file_path
    store = Spool(path, max_events=limits.max_events, on_full=limits.on_full) if path else None
    return build_transport(settings, locate, store)


def build_transport(
    settings: "Settings",
    locate: "SettingsResolver | None",
    spool: Spool | None = None,
    tls: "SSLContext | None" = None,
) -> Transport:
    """Like `open_transport`, with no spool unless one is given."""
    kind = transport_kind(settings)
    return Transport(kind, _driver_factory(kind, settings, locate, tls), settings, spool)


def transport_kind(settings: "Settings") -> str:
    return settings.communication.transport.type or ("nats" if settings.uses_nats else "in_process")


def open_bus(settings: "Settings", *, locate: "SettingsResolver | None" = None) -> MessageBus:
    """Return the bus that the settings name, not yet started."""
    if not settings.uses_nats:
        return MemoryBus(settings.communication.message_bus)
    from synthorg.messaging.bus.jetstream import JetStreamBus

    return JetStreamBus(settings.communication.message_bus, _broker(settings, locate))


def _broker(
    settings: "Settings", locate: "SettingsResolver | None"
) -> "NatsSettings | SettingsResolver":
    if locate is None and not settings.nats.urls:
        raise ConfigError(
            "no broker is named: set communication.message_bus.nats.url, or open this through "
            "an App, which asks the server where its broker is"
        )
    return locate or settings.nats


def _driver_factory(
    kind: str, settings: "Settings", locate: "SettingsResolver | None", tls: "SSLContext | None"
) -> Callable[[], Driver]:
    if kind == "in_process":
        return partial(InProcessDriver, settings)
    if kind == "nats":
        from synthorg.messaging.transport.nats import NatsDriver

        return partial(NatsDriver, settings, _broker(settings, locate), tls)
    if kind == "zmq":
        try:
            from synthorg.messaging.transport.zmq import ZmqDriver
        except ImportError:
            raise ConfigError("the zmq transport needs pyzmq; install synthorg[zmq]") from None
        return partial(ZmqDriver, settings)
    return partial(_load_plugin(kind), settings)


def _load_plugin(kind: str) -> "Callable[[Settings], Driver]":
    from importlib.metadata import entry_points

    plugins = entry_points(group=_ENTRY_POINTS)
    if kind not in plugins.names:
        known = ["in_process", "nats", "zmq", *sorted(plugins.names)]
        raise ConfigError(
            f"communication.transport.type: {kind!r} is not one of {', '.join(known)}"
            + did_you_mean(kind, known)
        )
    try:
        factory: Callable[[Settings], Driver] = plugins[kind].load()
    except Exception as error:
        raise ConfigError(f"cannot load the transport {kind!r}: {error}") from error
    return factory
