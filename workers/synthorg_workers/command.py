"""`synthorg worker start` and `synthorg worker health`."""

import os
import re
from pathlib import Path

from synthorg.cli.options import Count, Duration
from synthorg.errors import ConfigError, Unavailable
from synthorg.quantities import is_ambiguous

_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def start(
    *,
    app: str,
    workers: Count = None,
    concurrency: Count = None,
    queues: str | None = None,
    tiers: str | None = None,
    grace: Duration = None,
    max_tasks: Count = None,
    max_memory: str | None = None,
    api_url: str | None = None,
    nats_url: str | None = None,
    config: Path | None = None,
    health_port: Count = None,
    health_host: str = "127.0.0.1",
    log_level: str | None = None,
    log_format: str | None = None,
) -> None:
    """Run an app's handlers in worker processes. They wait for the server if it is not up.

    Parameters
    ----------
    app
        MODULE:ATTR, imported from the current folder.
    workers
        How many processes (one for each CPU).
    concurrency
        How many tasks each process runs at once (16).
    queues
        Serve only these queues, separated by commas.
    tiers
        Serve only these tiers, separated by commas.
    grace
        How long running tasks have to finish at a stop, before they are handed back (25s).
    max_tasks
        Replace a process after it has run this many tasks.
    max_memory
        Replace a process once it uses more than this, such as 500MB or 2G.
    api_url
        The server's address, or several, separated by commas (http://127.0.0.1:3001).
    nats_url
        Reach the broker here, rather than where the server says.
    config
        The settings file (synthorg.yaml, if there is one).
    health_port
        Answer /healthz and /readyz on this port.
    health_host
        The address for --health-port.
    log_level
        debug, info, warning or error.
    log_format
        text or json.
    """
    from synthorg.config.loading import warn_of_near_misses
    from synthorg.execution.launch import Launch
    from synthorg.runtime.processes import run_loop
    from synthorg_workers.child import ProcessLimits
    from synthorg_workers.heartbeats import no_use_for_workers
    from synthorg_workers.ipc import WorkerConfig
    from synthorg_workers.supervisor import Supervisor

    for flag, count in (("--workers", workers), ("--max-tasks", max_tasks)):
        if count is not None and count < 1:
            raise ConfigError(f"{flag}: expected 1 or more, not {count}")
    if health_port is not None and not 0 < health_port < 65536:
        raise ConfigError(f"--health-port: expected 1 to 65535, not {health_port}")
    flags = {
        "api_url": api_url,
        "communication.message_bus.nats.url": nats_url,
        "worker.concurrency": concurrency,
        "worker.grace_seconds": grace,
        "log.level": log_level,
        "log.format": log_format,
    }
    launch = Launch(app, str(config.absolute()) if config else None, flags, purpose="worker")
    settings = launch.prepare()
    warn_of_near_misses(config, settings)
    if not settings.uses_workers:
        raise no_use_for_workers("with these settings the server", has_broker=settings.uses_nats)
    own = settings.worker
    lanes = _names("--queues", queues), _names("--tiers", tiers)
    worker_config = WorkerConfig(launch, own.concurrency, *lanes, own.grace_seconds, max_tasks)
    limits = ProcessLimits(
        None if max_memory is None else parse_size(max_memory), own.unresponsive_seconds
    )
    supervisor = Supervisor(settings, worker_config, workers or _cpus(), limits)
    run_loop(supervisor.run((health_host, health_port) if health_port else None))


def health(*, port: int, live: bool = False) -> None:
    """Exit with 0 if the worker on this machine that has this --health-port is ready.

    Parameters
    ----------
    port
        The worker's --health-port.
    live
        Ask only whether its supervisor answers, not whether it can take tasks.
    """
    from http.client import HTTPConnection, HTTPException

    connection = HTTPConnection("127.0.0.1", port, timeout=5)
    try:
        connection.request("GET", "/healthz" if live else "/readyz")
        status = connection.getresponse().status
    except (OSError, OverflowError) as error:
        raise Unavailable(f"no worker answers on port {port}: {error}") from None
    except HTTPException:
        raise Unavailable(f"what answers on port {port} is not a worker's --health-port") from None
    if status != 200:
        raise Unavailable("the worker is starting, stopping, or cut off from its server or broker")
    print("ok")


def parse_size(text: str) -> int:
    found = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?([kmgt]?)(?:i?b|i)?", text.strip().lower())
    if found and is_ambiguous(found[1]):
        raise ConfigError(f"--max-memory: the point in {text!r} is ambiguous; write 1500MB or 1.5G")
    size = int(float(found[1]) * _UNITS[found[2]]) if found else 0
    if size < 2**20:
        raise ConfigError(f"--max-memory: expected a size such as 500MB or 2G, not {text!r}")
    return size


def _names(flag: str, text: str | None) -> list[str] | None:
    from synthorg.tasks import names

    if text is None:
        return None
    listed = [name.strip() for name in text.split(",")]
    for name in listed:
        if not names.matches(names.LANE_PATTERN, name):
            raise ConfigError(f"{flag}: {name!r} is not {names.RULES[names.LANE_PATTERN]}")
    return listed


def _cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
