"""What every bus must do."""

import asyncio
import contextlib
import logging

import pytest

from synthorg.errors import InvalidRequest, TooLarge
from synthorg.messaging import (
    AlreadyRunning,
    Channel,
    ChannelExists,
    ChannelNotFound,
    ChannelType,
    Message,
    NotRunning,
    NotSubscribed,
    open_bus,
)
from tests.support.messaging import logged

pytestmark = pytest.mark.parametrize("backend", ["in_process", "nats"], indirect=True)


@pytest.fixture
async def connect(backend):
    async with contextlib.AsyncExitStack() as stack:
        yield lambda **bus: stack.enter_async_context(open_bus(backend.settings(message_bus=bus)))


@pytest.fixture
async def bus(connect):
    bus = await connect(channels=["#ops"])
    await bus.subscribe("#ops", "ana")
    return bus


async def say(bus, *contents, channel="#ops"):
    return [await bus.publish(Message(sender="kai", channel=channel, content=c)) for c in contents]


async def unread(bus, subscriber="ana", channel="#ops"):
    contents = []
    while envelope := await bus.receive(channel, subscriber, timeout=0):
        contents.append(envelope.message.content)
    return contents


async def blocked(bus):
    receiving = asyncio.create_task(bus.receive("#ops", "ana"))
    done, _ = await asyncio.wait([receiving], timeout=0.1)
    assert not done
    return receiving


async def test_each_subscriber_has_a_queue_from_the_moment_it_subscribes(bus):
    await say(bus, 1)
    await bus.subscribe("#ops", "bo")
    await say(bus, 2, 3)
    await bus.subscribe("#ops", "ana")
    assert await unread(bus) == [1, 2, 3]
    assert await unread(bus, "bo") == [2, 3]


async def test_a_message_arrives_whole(bus):
    message = Message(
        sender="kai", channel="#ops", content={"é": [1]}, headers={"traceparent": "0"}
    )
    receiving = await blocked(bus)
    offset = await bus.publish(message)
    envelope = await receiving
    assert (envelope.message, envelope.channel, envelope.offset) == (message, "#ops", offset)


async def test_errors(backend, bus):
    with pytest.raises(NotRunning):
        await open_bus(backend.settings()).list_channels()
    with pytest.raises(AlreadyRunning):
        await bus.start()
    with pytest.raises(ChannelExists):
        await bus.create_channel(Channel(name="#ops"))
    for call in (
        bus.get_channel("#no"),
        bus.subscribe("#no", "ana"),
        bus.unsubscribe("#no", "ana"),
        bus.receive("#no", "ana"),
        bus.get_channel_history("#no"),
        say(bus, 1, channel="#no"),
    ):
        with pytest.raises(ChannelNotFound):
            await call
    for call in (bus.receive("#ops", "bo"), bus.unsubscribe("#ops", "bo")):
        with pytest.raises(NotSubscribed):
            await call
    for call in (bus.subscribe("#ops", "a\nb"), bus.create_channel("#x"), say(bus, object())):
        with pytest.raises(InvalidRequest):
            await call
    with pytest.raises(TooLarge):
        await say(bus, "x" * 1024 * 1024)


async def test_names_that_look_alike_do_not_collide(bus):
    names = ["a.b", "a_b", "a b", "a%2Eb", "a=2Eb", "A.b", "a/b", "*", ">", "#é", "ü" * 100]
    for name in names:
        await bus.create_channel(Channel(name=name, subscribers=(name,)))
        await say(bus, name, channel=name)
    for name in names:
        assert await unread(bus, name, name) == [name]
    listed = {channel.name: channel.subscribers for channel in await bus.list_channels()}
    assert listed == {"#ops": ("ana",)} | {name: (name,) for name in names}


async def test_a_direct_channel_is_made_on_first_use(bus):
    await bus.send_direct(Message(sender="kai", content="hi"), recipient="ana")
    await bus.send_direct(Message(sender="ana", to="kai", content="hello"))
    assert await bus.get_channel("@ana:kai") == Channel("@ana:kai", "direct", ("ana", "kai"))
    assert await unread(bus, "ana", "@ana:kai") == ["hi", "hello"]
    with pytest.raises(InvalidRequest, match="not one of the two"):
        await bus.subscribe("@ana:kai", "eve")


async def test_a_broadcast_reaches_the_subscribers_of_every_topic(bus):
    await bus.create_channel(Channel(name="#all", type=ChannelType.BROADCAST))
    await bus.subscribe("#ops", "bo")
    await say(bus, "news", channel="#all")
    assert await unread(bus, "ana", "#all") == await unread(bus, "bo", "#all") == ["news"]


async def test_history_is_the_last_of_this_channel_oldest_first(bus):
    await bus.create_channel(Channel(name="#dev"))
    assert await bus.get_channel_history("#ops") == []
    for number in range(60):
        await say(bus, number)
        await say(bus, "other", channel="#dev")
    for limit, expected in [(3, [57, 58, 59]), (0, []), (None, range(60)), (99, range(60))]:
        history = await bus.get_channel_history("#ops", limit=limit)
        assert [message.content for message in history] == list(expected)


async def test_retention_evicts_unread_messages_and_says_how_many(connect, caplog):
    bus = await connect(channels=["#ops"], retention={"max_messages_per_channel": 5})
    await bus.subscribe("#ops", "ana")
    for _ in range(2):
        await say(bus, *range(8))
        first = await bus.receive("#ops", "ana", timeout=30)
        assert (first.message.content, first.missed) == (3, 3)
        assert await unread(bus) == [4, 5, 6, 7]
    await say(bus, *range(5))
    assert (await bus.receive("#ops", "ana", timeout=30)).missed == 0
    assert [fields["missed"] for fields in logged(caplog, "evicted")] == [3, 3]
    assert len(await bus.get_channel_history("#ops")) == 5


async def test_replay_from_an_offset(bus):
    offsets = await say(bus, "a", "b", "c")
    assert await unread(bus) == ["a", "b", "c"]
    await bus.subscribe("#ops", "ana", from_offset=offsets[2])
    await bus.subscribe("#ops", "bo", from_offset=0)
    assert (await unread(bus), await unread(bus, "bo")) == (["c"], ["a", "b", "c"])


async def test_a_timeout_gives_none(bus):
    assert await bus.receive("#ops", "ana", timeout=0.05) is None


async def test_stop_wakes_a_blocked_receive_and_keeps_the_queue(bus):
    receiving = await blocked(bus)
    await bus.stop()
    assert await receiving is None
    assert not bus.is_running
    await bus.start()
    await say(bus, 1, 2)
    assert (await bus.receive("#ops", "ana", timeout=30)).message.content == 1
    await bus.stop()
    await bus.start()
    assert await unread(bus) == [2]


@pytest.mark.parametrize("elsewhere", [False, True])
async def test_unsubscribe_wakes_a_blocked_receive(connect, bus, elsewhere):
    remover = await connect() if elsewhere else bus
    assert await unread(bus) == []
    receiving = await blocked(bus)
    await remover.unsubscribe("#ops", "ana")
    assert await asyncio.wait_for(receiving, 30) is None
    with pytest.raises(NotSubscribed):
        await bus.receive("#ops", "ana", timeout=30)


async def test_a_cancelled_receive_loses_nothing(bus):
    received = []
    for number in range(40):
        receiving = asyncio.create_task(bus.receive("#ops", "ana"))
        await say(bus, number)
        for _ in range(number % 8):
            await asyncio.sleep(0)
        receiving.cancel()
        await asyncio.wait([receiving])
        if not receiving.cancelled():
            received.append(receiving.result().message.content)
    while len(received) < 40:
        received.append((await bus.receive("#ops", "ana", timeout=30)).message.content)
    assert received == list(range(40))


async def test_readers_of_one_queue_share_it(connect, bus):
    other = await connect()
    readers = [each.receive("#ops", "ana", timeout=30) for each in (bus, other) * 5]
    *envelopes, _ = await asyncio.gather(*readers, say(bus, *range(10)))
    assert sorted(envelope.message.content for envelope in envelopes) == list(range(10))


async def test_a_channel_is_created_once_among_rivals(connect):
    rivals = [await connect() for _ in range(3)]
    creations = (each.create_channel(Channel(name="#new")) for each in rivals)
    outcomes = await asyncio.gather(*creations, return_exceptions=True)
    kinds = sorted(type(outcome).__name__ for outcome in outcomes)
    assert kinds == ["Channel", "ChannelExists", "ChannelExists"]


async def test_publishing_without_waiting_for_the_ack(connect, bus):
    hasty = await connect(wait_for_ack=False)
    assert await say(hasty, 1, 2) == [None, None]
    await hasty.stop()
    received = [await bus.receive("#ops", "ana", timeout=30) for _ in range(2)]
    assert [envelope.message.content for envelope in received] == [1, 2]


async def test_events_and_their_fields(backend, caplog):
    caplog.set_level(logging.DEBUG, "synthorg.messaging.bus")
    async with open_bus(backend.settings()) as bus:
        await bus.create_channel(Channel(name="#ops", subscribers=("ana",)))
        await say(bus, 1)
        await unread(bus)
        await bus.unsubscribe("#ops", "ana")
    records = [each for each in caplog.records if each.name.startswith("synthorg.messaging.bus")]
    assert [(each.getMessage(), " ".join(each.fields)) for each in records] == [
        ("bus started", "backend"),
        ("channel created", "backend channel type"),
        ("subscribed", "backend channel subscriber"),
        ("message published", "backend channel sender id offset"),
        ("message delivered", "backend channel subscriber id offset"),
        ("unsubscribed", "backend channel subscriber"),
        ("bus stopped", "backend"),
    ]
    assert asyncio.all_tasks() == {asyncio.current_task()}
