"""What only the JetStream bus does: it spans processes, and outlives them and its broker."""

import asyncio
import logging

import nats
import pytest

from synthorg.errors import Unavailable
from synthorg.messaging import Channel, Message, open_bus
from tests.support.messaging import heard
from tests.support.waiting import eventually


def note(content):
    return Message(sender="kai", channel="#ops", content=content)


async def receive(bus):
    return (await bus.receive("#ops", "ana", timeout=30)).message.content


async def test_another_process_finds_the_channel_and_answers(nats_backend):
    script = """
        async with open_bus(settings) as bus:
            say([channel.name for channel in await bus.list_channels()])
            envelope = await bus.receive("#ops", "ana")
            await bus.send_direct(Message(sender="ana", content=envelope.message.content), "kai")
    """
    async with open_bus(nats_backend.settings()) as bus:
        await bus.create_channel(Channel(name="#ops", subscribers=("ana",)))
        await bus.subscribe("@ana:kai", "kai")
        async with nats_backend.process(script) as child:
            assert await heard(child) == ["#ops", "@ana:kai"]
            await bus.publish(note("hello"))
            assert (await bus.receive("@ana:kai", "kai", timeout=30)).message.content == "hello"


async def test_its_names_on_the_broker_and_a_malformed_message(own_nats, nats_server):
    async with open_bus(own_nats.settings()) as bus, await nats.connect(nats_server.url) as client:
        await bus.create_channel(Channel(name="#ops", subscribers=("ana",)))
        await client.jetstream().publish("synthorg.bus.channel.#ops", b"\xff")
        await bus.publish(note("good"))
        await bus.send_direct(note("direct"), "ana")
        assert await receive(bus) == "good"
        assert len(await bus.get_channel_history("#ops")) == 1
        stream = await client.jsm().stream_info("SYNTHORG_BUS", subjects_filter=">")
        assert stream.config.max_msgs_per_subject == 1000
        assert stream.state.subjects == {
            "synthorg.bus.channel.#ops": 2,
            "synthorg.bus.direct.ana:kai": 1,
        }
        assert len(await (await client.jetstream().key_value("SYNTHORG_BUS_CHANNELS")).keys()) == 2


async def test_unread_messages_and_history_survive_a_restart(own_nats, nats_server):
    async with open_bus(own_nats.settings()) as bus:
        await bus.create_channel(Channel(name="#ops", subscribers=("ana",)))
        for number in range(3):
            await bus.publish(note(number))
        assert [await receive(bus), await receive(bus)] == [0, 1]
    nats_server.stop()
    nats_server.start()
    async with open_bus(own_nats.settings()) as bus:
        assert await receive(bus) == 2
        assert [message.content for message in await bus.get_channel_history("#ops")] == [0, 1, 2]


@pytest.mark.parametrize("wipe", [False, True])
async def test_calls_ride_out_an_outage(own_nats, nats_server, caplog, wipe):
    caplog.set_level(logging.INFO, "synthorg.messaging")
    async with open_bus(own_nats.settings()) as bus:
        await bus.create_channel(Channel(name="#ops", subscribers=("ana",)))
        receiving = asyncio.create_task(receive(bus))
        await asyncio.to_thread(nats_server.stop)
        await eventually(lambda: "bus reconnecting" in caplog.text)
        publishing = asyncio.create_task(bus.publish(note("through")))
        assert await bus.receive("#ops", "ana", timeout=0.05) is None
        if wipe:
            nats_server.wipe()
        await asyncio.to_thread(nats_server.start)
        await publishing
        assert await receiving == "through"
    events = [each.getMessage() for each in caplog.records if each.name.endswith("link")]
    assert events[:4] == ["bus connected", "bus disconnected", "bus reconnecting", "bus connected"]


async def test_a_long_outage_is_an_error(own_nats, nats_server):
    nats_server.kill()
    bus = open_bus(own_nats.settings(message_bus={"nats": {"connect_timeout_seconds": 0.3}}))
    with pytest.raises(Unavailable, match=nats_server.url):
        await bus.start()
    assert not bus.is_running
