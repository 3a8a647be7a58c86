"""`synthorg serve`."""

from pathlib import Path

from synthorg.cli.options import Count


def serve(
    *,
    host: str | None = None,
    port: Count = None,
    data_dir: Path | None = None,
    config: Path | None = None,
    database_url: str | None = None,
    nats_url: str | None = None,
    nats_port: Count = None,
    app: str | None = None,
    log_level: str | None = None,
    log_format: str | None = None,
) -> None:
    """Run the server: the API, the dashboard, the store and, unless one is named, the broker.

    Parameters
    ----------
    host
        The address to listen on (127.0.0.1). Any but a loopback address needs auth.tokens.
    port
        The API's port (3001).
    data_dir
        The folder for the database and the embedded broker (.synthorg).
    config
        The settings file (synthorg.yaml, if there is one).
    database_url
        sqlite:///PATH or postgresql://... Put one with a password in SYNTHORG_DATABASE_URL.
    nats_url
        Use this NATS server, or these, separated by commas, in place of the embedded one.
    nats_port
        The embedded broker's port (3003, or any free one).
    app
        MODULE:ATTR. Run this app's handlers in the server, with no workers.
    log_level
        debug, info, warning or error.
    log_format
        text or json.
    """
    from synthorg.config.loading import warn_of_near_misses
    from synthorg.errors import ConfigError
    from synthorg.execution.launch import Launch
    from synthorg.runtime.processes import run_loop
    from synthorg_api.server import Server

    if nats_url is not None and nats_port is not None:
        raise ConfigError("--nats-port is for the embedded broker; give it or --nats-url, not both")
    flags = {
        "server.host": host,
        "server.port": port,
        "server.data_dir": data_dir and str(data_dir),
        "database_url": database_url,
        "communication.message_bus.nats.url": nats_url,
        "communication.message_bus.nats.port": nats_port,
        "log.level": log_level,
        "log.format": log_format,
    }
    launch = Launch(app or "", str(config) if config else None, flags)
    settings = launch.prepare()
    warn_of_near_misses(config, settings)
    if app and settings.uses_workers:
        raise ConfigError(
            "--app needs communication.message_bus.backend: internal, or queue.enabled: false; "
            f"otherwise run the app with `synthorg worker start --app {app}`"
        )
    if not app and not settings.uses_workers:
        raise ConfigError("with these settings the server runs the handlers itself; give --app")
    run_loop(Server(settings, launch).run())
