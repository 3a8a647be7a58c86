"""A transport with a spool, while its broker is down, frozen or refusing."""

import asyncio
import signal

import pytest

from synthorg.messaging import SpoolFull, open_transport
from synthorg.spool import Spool, SpoolEvent
from tests.support.broker import NatsServer
from tests.support.messaging import Backend, heard, take, take_until
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

DESTINATION = "nats:SYNTHORG"


@pytest.fixture
def spool():
    spool = Spool("spool.db")
    yield spool
    spool.close()


def spooling(backend, **changes):
    return open_transport(backend.settings(**changes), spool="spool.db")


async def test_5000_events_outlive_the_broker_and_the_producer(own_nats, nats_server, spool):
    producer = """
        async with open_transport(settings, spool="spool.db") as transport:
            for number in range({}, {}):
                await transport.publish("events.n", number)
            say("published")
            await asyncio.Event().wait()
    """
    async with open_transport(own_nats.settings()) as consumer:
        subscription = await consumer.subscribe("events.>", durable="audit")
        nats_server.stop()
        async with own_nats.process(producer.format(0, 2500)) as killed_in_the_outage:
            await heard(killed_in_the_outage)
        async with own_nats.process(producer.format(2500, 5000)) as killed_in_the_drain:
            await heard(killed_in_the_drain)
            assert spool.waiting(DESTINATION) == 5000
            nats_server.start()
            await consumer.wait_ready(30)
            received = await take(subscription, 1)
        async with spooling(own_nats) as restarted:
            await restarted.publish("events.n", "end")
            received += await take_until(subscription, "end")
    assert received == list(range(5000))
    assert spool.events() == spool.events(dead=True) == []


async def test_an_event_that_was_sent_but_not_deleted_arrives_once(own_nats, nats_server, spool):
    async with open_transport(own_nats.settings()) as consumer:
        subscription = await consumer.subscribe("a", durable="audit")
        nats_server.stop()
        async with spooling(own_nats) as producer:
            await producer.publish("a", "once")
        stored = spool.events()
        nats_server.start()
        async with spooling(own_nats) as producer:
            await eventually(lambda: not spool.waiting(DESTINATION))
            spool.append(DESTINATION, stored)
            await producer.publish("a", "end")
            assert await take_until(subscription, "end") == ["once"]


async def test_local_subscribers_are_served_at_once_and_only_once(own_nats, nats_server):
    remote_member = """
        async with open_transport(settings) as transport:
            await transport.subscribe("a", lambda m: say(m.payload), queue_group="billing")
            await transport.subscribe("ping", lambda _: "pong")
            say("ready")
            await asyncio.Event().wait()
    """

    async def remote_is_back():
        try:
            return await transport.request("ping", timeout=1)
        except TimeoutError:
            return None

    async with own_nats.process(remote_member) as remote, spooling(own_nats) as transport:
        await heard(remote)
        plain = await transport.subscribe("a")
        member = await transport.subscribe("a", queue_group="billing")
        nats_server.stop()
        for number in range(20):
            await transport.publish("a", number)
        assert await take(plain, 20) == await take(member, 20) == list(range(20))
        await member.unsubscribe()
        # Held back until the remote member listens, so that it would see a second serving.
        with Spool("spool.db").drain_lock(DESTINATION):
            nats_server.start()
            await transport.wait_ready(30)
            await eventually(remote_is_back)
        await transport.publish("a", "end")
        assert await take_until(plain, "end") == []
        assert await heard(remote) == "end"


async def test_a_frozen_broker_opens_the_breaker(own_nats, nats_server, spool, caplog):
    quick = {"confirm_timeout_seconds": 0.2, "breaker": {"failures": 2, "reset_seconds": 0.2}}
    async with (
        open_transport(own_nats.settings()) as consumer,
        spooling(own_nats, transport=quick) as producer,
    ):
        subscription = await consumer.subscribe("a", durable="audit")
        nats_server.process.send_signal(signal.SIGSTOP)
        for number in range(5):
            await producer.publish("a", number)
        await eventually(lambda: "circuit breaker opened" in caplog.text)
        assert [event.refusals for event in spool.events()] == [0] * 5
        nats_server.process.send_signal(signal.SIGCONT)
        await producer.publish("a", "end")
        assert await take_until(subscription, "end") == list(range(5))


async def test_refused_and_unreadable_events_become_dead_letters(tmp_path, spool):
    config = """authorization { users: [
        {user: u, password: p, permissions: {publish: {deny: "forbidden"}}}] }"""
    spool.append(DESTINATION, [SpoolEvent("junk", "a", b"\xc1")])
    with NatsServer(tmp_path / "broker", config) as server:
        backend = Backend("nats", server.url, "SYNTHORG")
        login = {"nats": {"user": "u", "password": "p"}}
        async with spooling(backend, message_bus=login) as transport:
            await transport.publish("forbidden", 1)
            await transport.publish("allowed", 2)
            await eventually(lambda: not spool.waiting(DESTINATION))
    junk, forbidden = spool.events(dead=True)
    assert (junk.id, forbidden.label, forbidden.refusals) == ("junk", "forbidden", 3)
    assert "unreadable" in junk.error
    assert "permissions violation" in forbidden.error.lower()


async def test_of_many_publishes_at_the_cap_those_that_fit_are_kept(own_nats, nats_server, spool):
    nats_server.kill()
    async with spooling(own_nats, spool={"max_events": 3}) as transport:
        publishes = (transport.publish("a", number) for number in range(5))
        outcomes = await asyncio.gather(*publishes, return_exceptions=True)
    assert [type(each) for each in outcomes] == [type(None)] * 3 + [SpoolFull] * 2
    assert spool.waiting(DESTINATION) == 3


async def test_the_spool_serves_zeromq_too():
    backend = Backend("zmq")
    without_proxy = {"zmq": {"start_proxy": False}, "confirm_timeout_seconds": 0.3}
    async with spooling(backend, transport=without_proxy) as producer:
        await producer.publish("a", "kept")
    async with open_transport(backend.settings()) as consumer:
        subscription = await consumer.subscribe("a")
        async with spooling(backend):
            assert await take(subscription, 1) == ["kept"]
