"""The embedded broker's streams and a spool that a release filled open whole."""

import asyncio
import json
from types import SimpleNamespace

import nats
import pytest

from tests.compatibility.comparing import stored_losses
from tests.compatibility.releases import PRESENT
from tests.compatibility.running import MixedSystem, restart
from tests.support.broker import NatsServer
from tests.support.waiting import until

INCOMING = {"task_id": "incoming", "worker_type": "add", "payload": {"a": 2, "b": 3}}


def leave_on_incoming(system, server, release, *messages):
    """Run the release's broker on the stopped server's store, so that nothing takes them."""

    async def publish(url):
        async with await nats.connect(url) as connection:
            for message in messages:
                await connection.jetstream().publish("synthorg.tasks.incoming", message)

    broker = NatsServer(system.folder / "broker", binary=release.python.with_name("nats-server"))
    (broker.folder / "store").symlink_to(server.data_dir / "nats")
    with broker:
        asyncio.run(publish(broker.url))
        broker.stop()


def list_spool(system, install):
    done = system.run("spool", "list", "--spool", "spool.db", "--json", python=install.python)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def upgraded(release, tmp_path_factory):
    with MixedSystem(tmp_path_factory.mktemp("streams")) as system:
        server = system.server(python=release.python, start=False)
        system.call(release, server, "messages:spool_a_refused_task")
        server.start()
        assert system.call(release, server, "messages:flush_tasks")
        system.call(release, server, "messages:fill_streams")
        bus = system.call(release, server, "messages:show_bus")
        assert server.stop() == 0
        leave_on_incoming(system, server, release, json.dumps(INCOMING).encode(), b"\xff")
        keyed = system.call(release, server, "messages:fill_spool")
        spools = [list_spool(system, each) for each in (release, PRESENT)]
        restart(server, PRESENT)
        system.shop_worker(PRESENT, server)
        yield SimpleNamespace(
            server=server,
            bus=bus,
            keyed=keyed,
            spools=spools,
            call=lambda *function: system.call(PRESENT, server, *function),
        )


def test_channels_keep_their_subscribers_and_history(upgraded):
    assert sorted(len(each["history"]) for each in upgraded.bus.values()) == [1, 1, 3]
    assert stored_losses(upgraded.bus, upgraded.call("messages:show_bus")) == []


def test_each_subscriber_gets_what_it_had_not_read(upgraded):
    unread = [[[1], [2]], [[0], [1], [2]], ["to all"], ["to ana"]]
    assert upgraded.call("messages:read_unread") == unread


def test_messages_on_the_incoming_subject_are_taken(upgraded):
    server = upgraded.server
    until(lambda: server.http.get("/tasks/incoming").is_success)
    assert server.result("incoming") == 5
    (letter,) = until(lambda: server.items("/dead-letters"))
    assert letter["raw_base64"] == "/w=="


def test_the_spool_lists_the_same_events_and_dead_letters(upgraded):
    before, after = upgraded.spools
    assert [each["state"] for each in before["items"]] == ["dead"] + ["waiting"] * 7
    assert stored_losses(before, after) == []


def test_spooled_tasks_are_delivered_and_run(upgraded):
    assert upgraded.call("messages:flush_tasks")
    assert upgraded.server.result("spooled-second") == 3
    assert upgraded.server.task("spooled-first")["metadata"] == {"a": "☃"}
    assert upgraded.call("orders:read_receipts", upgraded.keyed) == [True]
    assert upgraded.call("messages:spool_by_key") == upgraded.keyed


def test_a_durable_subscription_gets_its_backlog_and_then_the_spooled_events(upgraded):
    spooled = [[{"n": n, "text": "☃"}, str(n)] for n in range(4)]
    assert upgraded.call("messages:drain_and_read") == [["unread", None], *spooled]
