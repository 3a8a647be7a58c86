"""What `synthorg doctor` looks at, and what it advises."""

import asyncio
import contextlib
import logging
import shutil
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct
from nats.errors import NoRespondersError
from nats.js.errors import APIError

from synthorg.broker.connection import BROKER_ERRORS, BrokerConnection
from synthorg.broker.discovery import broker_settings
from synthorg.broker.embedded import find_binary
from synthorg.broker.jetstream import is_no_responders
from synthorg.broker.subjects import DEAD_CONSUMER, INCOMING_CONSUMER, Subjects
from synthorg.cli.output import collect, count
from synthorg.client import Client
from synthorg.client.calls import Call
from synthorg.client.endpoint import Endpoint
from synthorg.client.remote import ApiAccess
from synthorg.config import NatsSettings, Settings, load_settings
from synthorg.config.loading import load_rules
from synthorg.config.near_misses import find_near_misses
from synthorg.errors import (
    ConfigError,
    Forbidden,
    RequestError,
    StartupError,
    Unauthorized,
    Unavailable,
)
from synthorg.quantities import parse_list
from synthorg.store.location import postgres_url, sqlite_path
from synthorg.store.migrations import is_behind
from synthorg.tasks.views import Queue

_TIMEOUT_SECONDS = 3.0
_LOW_DISK = 500 * 10**6
_CORRECT = "correct that, and run this again"
_START_WORKERS = "run `synthorg worker start --app MODULE:ATTR`"


class Finding(Struct):
    check: str
    status: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    remedy: str | None = None


class _ReadinessChecks(Struct):
    checks: dict[str, str]
    stalled: str | None = None


def run_checks(file: Path | None, flags: Mapping[str, object]) -> Iterator[Finding]:
    try:
        settings, server_problem = _load(file, flags)
        access = ApiAccess.of(settings)
        urls = parse_list(access.api_url) or [""]
        servers = [Endpoint(url, access.token, access.ca_file) for url in urls]
    except ConfigError as error:
        yield Finding("settings", "failed", str(error), _CORRECT)
        return

    by_server = {server.url: list(_check_server(server)) for server in servers}
    live = [url for url, findings in by_server.items() if findings[0].status == "ok"]
    if server_problem is None:
        yield Finding("settings", "ok", "they are valid")
    elif live:
        yield Finding("settings", "warning", server_problem, "only a server needs that variable")
    else:
        yield Finding("settings", "failed", server_problem, _CORRECT)
        return
    for warning in find_near_misses(file, settings):
        yield Finding("settings", "warning", warning)
    for findings in by_server.values():
        yield from findings
    if not live:
        yield from _check_offline(settings)
        return
    client = Client(",".join(live), token=access.token, ca_file=access.ca_file, retry_seconds=0)
    try:
        queues = client.queues().items
        yield from _check_broker(client, settings)
        yield from _check_workers_and_queues(client, queues)
    except Unauthorized as error:
        remedy = "set SYNTHORG_TOKEN to one of the server's tokens; see `synthorg token create`"
        yield Finding("token", "failed", str(error), remedy)
    except RequestError as error:
        yield Finding("server", "failed", str(error), "see the server's log")


def _load(file: Path | None, flags: Mapping[str, object]) -> tuple[Settings, str | None]:
    """Return the settings, and what is missing from them for a server but not for a worker."""
    try:
        settings = load_settings(file, flags)
    except ConfigError as error:
        return load_settings(file, flags, purpose="worker"), str(error)
    load_rules(settings.routing)
    if postgres_url(settings) is None:
        sqlite_path(settings)
    return settings, None


def _check_server(server: Endpoint) -> Iterator[Finding]:
    try:
        response = server.send(Call("GET", "/readyz", bytes, timeout=_TIMEOUT_SECONDS, root=""))
        readiness = msgspec.json.decode(response.content, type=_ReadinessChecks)
    except Unavailable as error:
        remedy = "start it with `synthorg serve`, or name it with --api-url or SYNTHORG_API_URL"
        yield Finding("server", "failed", str(error), remedy)
        return
    except (msgspec.DecodeError, UnicodeDecodeError):
        detail = f"{server.url} answers {response.status_code}, and not as SynthOrg does"
        yield Finding("server", "failed", detail, "check the port in api_url")
        return
    yield Finding("server", "ok", f"{server.url} answers")
    for check, ok_detail, remedy in (
        ("database", "the server can use it", "check its disk space or its host; nothing is lost"),
        (
            "broker",
            "the server reports no trouble",
            "see the server's log; tasks wait in the store",
        ),
    ):
        status = readiness.checks.get(check, "ok")
        yield (
            Finding(check, "ok", ok_detail)
            if status == "ok"
            else Finding(check, "failed", status, remedy)
        )
    if readiness.stalled:
        remedy = "see the logs of the server and the workers; tasks wait in the store"
        yield Finding("dispatch", "failed", readiness.stalled, remedy)


def _check_offline(settings: Settings) -> Iterator[Finding]:
    """Look at what a server would need, if it were started here."""
    if postgres_url(settings) is None:
        yield from _check_database_file(sqlite_path(settings))
    if settings.uses_nats and settings.nats.urls:
        yield from asyncio.run(_check_broker_connection(settings.nats, has_stream=False))
    elif settings.uses_nats:
        try:
            yield Finding(
                "broker", "ok", f"it would run {find_binary(settings.nats.server_binary)}"
            )
        except ConfigError as error:
            yield Finding("broker", "failed", str(error))
    yield Finding("workers", "skipped", "only the server knows of them")


def _check_database_file(path: Path) -> Iterator[Finding]:
    if not path.exists():
        yield Finding("database", "skipped", f"there is none at {path} yet; the server makes it")
        return
    try:
        address = f"{path.resolve().as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True)) as sql:
            [result] = sql.execute("PRAGMA quick_check(1)").fetchone()
            if result != "ok":
                raise sqlite3.DatabaseError(result)
            is_behind(
                sql.execute("SELECT max(version_num) FROM alembic_version").fetchone()[0], str(path)
            )
    except sqlite3.Error as error:
        remedy = "restore a copy made by `synthorg backup`, or move it away to start empty"
        yield Finding("database", "failed", f"{path}: {error}", remedy)
    except StartupError as error:
        yield Finding("database", "failed", str(error))
    else:
        yield Finding("database", "ok", f"{path} is sound")
    if (free := shutil.disk_usage(path).free) < _LOW_DISK:
        remedy = "make room, or shorten the retention settings"
        yield Finding("disk", "warning", f"{free / 1e6:,.0f} MB are free beside {path}", remedy)


def _check_broker(client: Client, settings: Settings) -> Iterator[Finding]:
    try:
        connection = client.connection()
    except Forbidden:
        yield Finding("stream", "skipped", "looking at it takes a token of role worker or admin")
        return
    if connection.nats_url is None or not connection.queue_enabled:
        yield Finding("stream", "skipped", "the server runs the handlers itself")
        return
    yield from asyncio.run(
        _check_broker_connection(broker_settings(connection, settings), has_stream=True)
    )


async def _check_broker_connection(nats: NatsSettings, *, has_stream: bool) -> list[Finding]:
    """Connect from this machine, as a worker here would."""
    # The finding says what the connection would log.
    logging.getLogger(BrokerConnection.__module__).setLevel(logging.CRITICAL)
    connection = BrokerConnection(nats, name="synthorg doctor")
    connection.start()
    try:
        await connection.wait_connected(_TIMEOUT_SECONDS)
        if not has_stream:
            return [Finding("broker", "ok", "it can be reached from here")]
        return [await _check_stream(connection, Subjects(nats.stream_name_prefix).stream)]
    except BROKER_ERRORS as error:
        remedy = "open its port to this machine, or set its address in SYNTHORG_NATS_URL"
        return [Finding("broker", "failed", f"from here: {str(error) or 'no answer'}", remedy)]
    finally:
        await connection.stop()


async def _check_stream(connection: BrokerConnection, name: str) -> Finding:
    manager = connection.client.jsm(timeout=_TIMEOUT_SECONDS)
    try:
        info = await manager.stream_info(name)
    except APIError as error:
        if is_no_responders(error):
            raise NoRespondersError from None
        remedy = "the server makes it again within seconds; if it does not, see its log"
        return Finding("stream", "failed", f"{name}: {error.description}", remedy)
    config, state = info.config, info.state
    if config.retention != "workqueue" or config.discard != "new" or config.max_age:
        detail = f"{name} has been changed so that it can drop messages"
        return Finding("stream", "failed", detail, "delete the stream; the server refills it")
    for consumer in (INCOMING_CONSUMER, DEAD_CONSUMER):
        try:
            await manager.consumer_info(name, consumer)
        except APIError as error:
            if is_no_responders(error):
                raise NoRespondersError from None
            detail = f"{name} lacks its consumer {consumer!r}"
            return Finding("stream", "failed", detail, "restart the server, which makes it")
    contents = f"{count(state.messages, 'message')} and {count(state.consumer_count, 'consumer')}"
    if 0 < (config.max_bytes or 0) * 0.8 < state.bytes:
        remedy = "slow down what publishes on its incoming subject"
        return Finding("stream", "warning", f"{name} is nearly full, with {contents}", remedy)
    return Finding("stream", "ok", f"{name} has {contents}")


def _check_workers_and_queues(client: Client, queues: list[Queue]) -> Iterator[Finding]:
    workers = client.workers().items
    if workers:
        slots = sum(worker.slots for worker in workers)
        yield Finding("workers", "ok", f"{len(workers):,} alive, with {count(slots, 'slot')}")
    else:
        yield Finding("workers", "failed", "none is alive, so no task can run", _START_WORKERS)

    findings = [finding for queue in queues for finding in _check_queue(client, queue)]
    yield from findings or [Finding("queues", "ok", "no task was found that nobody serves")]

    for handler in client.handlers().items:
        if handler.disagreement:
            detail = f"the workers of {handler.name} disagree: {handler.disagreement}"
            yield Finding(
                "handlers", "warning", detail, "finish the deploy, or stop the old workers"
            )

    if dead_letters := client.count_dead_letters().count:
        remedy = "see `synthorg dlq list`, then replay or purge them"
        yield Finding("dlq", "warning", count(dead_letters, "dead letter"), remedy)
    for schedule in collect(client.schedules).items:
        if schedule.last_error:
            detail = f"{schedule.name} made no task at its last tick: {schedule.last_error}"
            yield Finding("schedules", "warning", detail, "correct it, or remove it")


def _check_queue(client: Client, queue: Queue) -> Iterator[Finding]:
    if queue.paused:
        detail = f"{queue.name} is paused, with {count(queue.depth, 'task')} queued"
        yield Finding("queues", "warning", detail, f"run `synthorg queue resume {queue.name}`")
    elif queue.depth and not queue.slots:
        detail = f"nobody serves {queue.name}, which has {count(queue.depth, 'task')} queued"
        yield Finding("queues", "failed", detail, f"{_START_WORKERS[:-1]} --queues {queue.name}`")
        return
    # The newest tasks stand for the rest: a tier or a handler may be unserved in a served queue.
    causes: dict[str, None] = {}
    for status in ("queued", "waiting"):
        if queue.tasks.get(status):
            sample = client.tasks(queue=queue.name, status=status, limit=100).items
            causes |= dict.fromkeys(task.waiting_on or "" for task in sample)
    for cause in causes:
        code, _, detail = cause.partition(": ")
        if code in ("worker", "handler"):
            remedy = "start a worker that serves them, or cancel them if the name is a mistake"
            yield Finding("queues", "failed", f"tasks in {queue.name} wait: {detail}", remedy)
