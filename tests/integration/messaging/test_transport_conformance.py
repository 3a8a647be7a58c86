"""What every transport must do."""

import asyncio
import contextlib
from datetime import UTC, datetime

import pytest

from synthorg.errors import InvalidRequest, TooLarge
from synthorg.messaging import (
    HandlerFailed,
    NoReply,
    NoResponders,
    NotRunning,
    Packet,
    Unsupported,
    open_transport,
)
from tests.support.messaging import heard, logged, take, take_until
from tests.support.waiting import eventually

TRACE = {
    "traceparent": "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
    "tracestate": "a=1,b=2",
}


@pytest.fixture
async def connect(backend):
    async with contextlib.AsyncExitStack() as stack:
        yield lambda **changes: stack.enter_async_context(
            open_transport(backend.settings(**changes))
        )


@pytest.fixture
async def one(connect):
    return await connect()


@pytest.fixture
async def other(connect, one):
    return await connect()


async def test_every_subscriber_gets_each_message_in_order(one, other):
    near, far = await one.subscribe("orders.new"), await other.subscribe("orders.new")
    for number in range(200):
        await one.publish("orders.new", number)
    assert await take(near, 200) == await take(far, 200) == list(range(200))


async def test_a_message_has_its_subject_and_trace_headers(one, other):
    subscription = await other.subscribe("orders.*")
    await one.publish("orders.größe", {"id": 7}, headers=TRACE | {"note": "é: ü"})
    message = await anext(subscription)
    assert (message.subject, message.payload) == ("orders.größe", {"id": 7})
    assert message.headers == TRACE | {"note": "é: ü"}
    assert not message.expects_reply


async def test_wildcards(one, other):
    expected = {
        "a.*": ["a.b"],
        "a.>": ["a.b", "a.b.c"],
        "*.b.*": ["a.b.c"],
        ">": ["a", "a.b", "a.b.c", "ab.c"],
        "a": ["a"],
    }
    subscriptions = {pattern: await other.subscribe(pattern) for pattern in expected}
    for payload in (None, "end"):
        for subject in expected[">"]:
            await one.publish(subject, payload or subject)
    for pattern, subscription in subscriptions.items():
        assert await take_until(subscription, "end") == expected[pattern]


async def test_a_queue_group_is_served_once(backend, one, other):
    if backend.kind == "zmq":
        with pytest.raises(Unsupported, match="zmq transport has no queue groups"):
            await one.subscribe("jobs", queue_group="billing")
        return
    first, second, audit = [], [], []
    await one.subscribe("jobs", lambda m: first.append(m.payload), queue_group="billing")
    await other.subscribe("jobs", lambda m: second.append(m.payload), queue_group="billing")
    await other.subscribe("jobs", lambda m: audit.append(m.payload), queue_group="audit")
    for number in range(100):
        await one.publish("jobs", number)
    await eventually(lambda: len(audit) == 100 and len(first + second) >= 100)
    assert sorted(first + second) == audit
    assert first
    assert second


async def test_unsubscribe_and_stop_wake_the_reader(one):
    async def read(subscription):
        return [message async for message in subscription]

    left, stopped = await one.subscribe("a"), await one.subscribe("a")
    readers = [asyncio.create_task(read(each)) for each in (left, stopped)]
    await one.wait_ready()
    await left.unsubscribe()
    assert await readers[0] == []
    await one.stop()
    assert await readers[1] == []


async def test_replies_find_their_requests(one, other):
    async def double(message):
        return message.payload * 2

    await other.subscribe("double", double)
    replies = await asyncio.gather(*(one.request("double", n, timeout=30) for n in range(100)))
    assert [reply.payload for reply in replies] == [n * 2 for n in range(100)]


async def test_a_reader_can_respond_once(one, other):
    subscription = await other.subscribe("ping")
    asking = asyncio.create_task(one.request("ping", timeout=30, headers=TRACE))
    message = await anext(subscription)
    assert message.headers == TRACE
    await message.respond("pong", headers=TRACE)
    assert ((await asking).payload, (await asking).headers) == ("pong", TRACE)
    with pytest.raises(InvalidRequest, match="has been answered"):
        await message.respond("again")


async def test_reply_addresses_never_leak(one, other):
    everything, silent = await other.subscribe(">"), await other.subscribe("silent")
    await other.subscribe("echo", lambda message: message.payload)
    with pytest.raises(TimeoutError, match="no reply on 'silent'"):
        await one.request("silent", "late", timeout=0.05)
    await (await anext(silent)).respond("too late")
    abandoned = asyncio.create_task(one.request("silent", "abandoned"))
    await anext(silent)
    abandoned.cancel()
    assert (await one.request("echo", "question", timeout=30)).payload == "question"
    await one.publish("x", "end")
    assert await take_until(everything, "end") == ["late", "abandoned", "question"]
    assert len(one._state.replies) == 0


async def test_a_request_that_nobody_hears(backend, one):
    error, timeout = (NoReply, 0.05) if backend.kind == "zmq" else (NoResponders, 200)
    with pytest.raises(error):
        await one.request("nobody", timeout=timeout)


async def test_a_failing_handler_keeps_its_subscription(one, other, caplog):
    await other.subscribe("invert", lambda message: 1 / message.payload)
    await one.publish("invert", 0)
    with pytest.raises(HandlerFailed, match="ZeroDivisionError"):
        await one.request("invert", 0, timeout=30)
    assert (await one.request("invert", 4, timeout=30)).payload == 0.25
    assert len(logged(caplog, "handler failed")) == 2


async def test_payloads_are_serialised(one):
    subscription = await one.subscribe("a")
    payload = {"pair": (1, 2), "at": datetime(2030, 1, 2, tzinfo=UTC)}
    await one.publish("a", payload)
    payload.clear()
    assert await take(subscription, 1) == [{"pair": [1, 2], "at": "2030-01-02T00:00:00Z"}]
    with pytest.raises(InvalidRequest, match="object cannot be serialised"):
        await one.publish("a", object())


async def test_msgpack_is_read_by_a_json_peer(connect, one):
    subscription = await one.subscribe("a")
    packer = await connect(transport={"serializer": "msgpack"})
    await packer.publish("a", {"raw": b"\x00\xff"})
    assert await take(subscription, 1) == [{"raw": b"\x00\xff"}]


async def test_a_malformed_message_is_logged_and_skipped(one, other, caplog):
    subscription = await other.subscribe("a")
    for data in (b"{oops", b'"\xff"', b"[" * 100_000):
        await one._state.driver.send(Packet("a", data))
    await one.publish("a", "good")
    assert await take(subscription, 1) == ["good"]
    assert subscription.malformed == len(logged(caplog, "malformed")) == 3


async def test_a_slow_consumer_is_counted_and_stays_subscribed(one, other, caplog):
    slow = await other.subscribe("a")
    for number in range(300):
        await one.publish("a", number)
    await eventually(lambda: slow.dropped == 44)
    assert logged(caplog, "slow consumer")[0]["subject"] == "a"
    assert await take(slow, 256) == list(range(256))
    await one.publish("a", "more")
    assert await take(slow, 1) == ["more"]


async def test_a_burst_does_not_overflow_a_quick_reader(one, other):
    seen = []
    await other.subscribe("a", lambda message: seen.append(message.payload))
    for number in range(3000):
        await one.publish("a", number)
    await eventually(lambda: len(seen) == 3000)
    assert seen == list(range(3000))


async def test_stop_flushes(one, other):
    subscription = await one.subscribe("a")
    for number in range(200):
        await other.publish("a", number)
    await other.stop()
    assert await take(subscription, 200) == list(range(200))


async def test_a_repeated_id_is_dropped(one, other):
    subscription = await other.subscribe("a")
    for payload, message_id in [(1, "x"), (2, "x"), (3, "y"), ("end", None)]:
        await one.publish("a", payload, message_id=message_id)
    assert await take_until(subscription, "end") == [1, 3]


async def test_deployments_stay_apart(connect, one):
    stranger = await connect(message_bus={"nats": {"stream_name_prefix": "B"}})
    subscription = await one.subscribe(">")
    await stranger.publish("a", "theirs")
    await stranger.wait_ready()
    await one.publish("a", "end")
    assert await take_until(subscription, "end") == []


async def test_bad_input_is_refused_and_the_connection_lives(one):
    for subject in ("", "a..b", "a b", "a\r\nPUB b 0", "a.*", "$JS.API.INFO", "\ud800", 7):
        with pytest.raises(InvalidRequest, match="subject"):
            await one.publish(subject, 1)
    for pattern in ("a.>.b", "a*", "_INBOX.>"):
        with pytest.raises(InvalidRequest, match="subject"):
            await one.subscribe(pattern)
    for headers in ({"a": "b\r\nc: d"}, {"a b": "c"}, {"Nats-Rollup": "all"}, {"a": 1}):
        with pytest.raises(InvalidRequest, match="header"):
            await one.publish("a", 1, headers=headers)
    with pytest.raises(TooLarge):
        await one.publish("a", "x" * 1_000_000, headers={"a": "y" * 50_000})
    subscription = await one.subscribe("a")
    await one.publish("a", "x" * 1_000_000)
    assert await take(subscription, 1) == ["x" * 1_000_000]


async def test_it_runs_only_between_start_and_stop(backend):
    transport = open_transport(backend.settings())
    for _ in range(2):
        with pytest.raises(NotRunning):
            await transport.publish("a", 1)
        async with transport:
            subscription = await transport.subscribe("a")
            await transport.publish("a", 1)
            assert await take(subscription, 1) == [1]
    assert asyncio.all_tasks() == {asyncio.current_task()}


@pytest.mark.parametrize("backend", ["in_process", "zmq"], indirect=True)
async def test_only_nats_is_durable(one):
    with pytest.raises(Unsupported, match="type: nats"):
        await one.subscribe("a", durable="audit")


@pytest.mark.parametrize("backend", ["zmq", "nats"], indirect=True)
async def test_across_processes(backend, one):
    subscription = await one.subscribe("events.>")
    script = """
        async with open_transport(settings) as transport:
            await transport.subscribe("pid", lambda _: os.getpid())
            for number in range(100):
                await transport.publish("events.child", number)
            say("ready")
            await asyncio.Event().wait()
    """
    async with backend.process(script) as child:
        await heard(child)
        assert await take(subscription, 100) == list(range(100))
        assert (await one.request("pid", timeout=30)).payload == child.pid
