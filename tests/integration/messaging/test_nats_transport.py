"""What only the NATS transport does: durable subscriptions, logins and reconnecting."""

import asyncio
import base64
import binascii
import os

import nats
import nkeys
import pytest
import trustme

from synthorg.errors import ConfigError, SynthOrgError, TooLarge, Unavailable
from synthorg.messaging import open_bus, open_transport
from tests.support.broker import NatsServer, free_port
from tests.support.messaging import Backend, take, take_until
from tests.support.waiting import eventually


async def round_trip(url, **login):
    settings = Backend("nats", url).settings(message_bus={"nats": login})
    async with open_transport(settings) as transport:
        await transport.subscribe("echo", lambda message: message.payload)
        return (await transport.request("echo", "hello", timeout=30)).payload


async def test_a_durable_subscription_keeps_what_came_while_nobody_read(nats_backend):
    async with open_transport(nats_backend.settings()) as transport:
        async with await transport.subscribe("orders.>", durable="audit") as first:
            for number in range(3):
                await transport.publish("orders.new", number)
            assert await take(first, 1) == [0]
        await transport.publish("orders.old.paid", 3)
        second = await transport.subscribe("orders.>", durable="audit")
        assert await take(second, 2) == [1, 2]
        assert (await anext(second)).subject == "orders.old.paid"


async def test_a_durable_handler_that_raises_gets_the_message_again(nats_backend, caplog):
    seen = []

    def handler(message):
        seen.append(message.payload)
        assert message.payload == "good"

    settings = nats_backend.settings(transport={"durable": {"max_attempts": 2}})
    async with open_transport(settings) as transport:
        await transport.subscribe("a", handler, durable="d")
        await transport.publish("a", "bad")
        await transport.publish("a", "good")
        await eventually(lambda: "gave up" in caplog.text)
    assert sorted(seen) == ["bad", "bad", "good"]


async def test_a_request_is_neither_stored_nor_answered_by_a_stream(nats_backend):
    async with open_transport(nats_backend.settings()) as transport:
        stored = await transport.subscribe("a", durable="d")
        await transport.subscribe("a", lambda _: "from the handler")
        assert (await transport.request("a", "question", timeout=30)).payload == "from the handler"
        await transport.publish("a", "end")
        assert await take_until(stored, "end") == []


async def test_a_missing_stream_is_made_only_if_the_setting_allows(nats_backend):
    strict = nats_backend.settings(transport={"durable": {"create_streams": False}})
    async with open_transport(strict) as reader, open_transport(nats_backend.settings()) as maker:
        with pytest.raises(ConfigError, match="create_streams"):
            await reader.subscribe("orders.new", durable="billing")
        await maker.subscribe("orders.*", durable="audit")
        subscription = await reader.subscribe("orders.new", durable="billing")
        await maker.publish("orders.new", 1)
        assert await take(subscription, 1) == [1]
        with pytest.raises(ConfigError, match="belongs to"):
            await reader.subscribe("orders.old", durable="billing")


async def test_subscriptions_come_back_after_the_broker_lost_its_store(own_nats, nats_server):
    async with open_transport(own_nats.settings()) as transport:
        plain, durable = await transport.subscribe("a"), await transport.subscribe("a", durable="d")
        nats_server.kill()
        await eventually(lambda: not transport.is_connected)
        with pytest.raises(Unavailable):
            await transport.publish("a", "lost")
        nats_server.wipe()
        nats_server.start()
        await transport.wait_ready(30)
        async with await nats.connect(nats_server.url) as client:
            await eventually(client.jsm().streams_info)
        await transport.publish("a", "after")
        assert await take(plain, 1) == await take(durable, 1) == ["after"]


async def test_plain_nats_clients_can_take_part(own_nats, nats_server):
    async with (
        open_transport(own_nats.settings()) as transport,
        await nats.connect(nats_server.url) as client,
    ):
        await transport.subscribe("sum", lambda message: sum(message.payload))
        assert (await client.request("sum", b"[1, 2]", timeout=30)).data == b"3"


async def test_the_next_server_of_a_list_is_tried(shared_nats):
    assert await round_trip([f"nats://127.0.0.1:{free_port()}", shared_nats.url]) == "hello"


async def test_an_absent_broker_is_named():
    url = f"nats://127.0.0.1:{free_port()}"
    with pytest.raises(Unavailable, match=url):
        await round_trip(url, connect_timeout_seconds=0.5)
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_tls_with_an_nkey(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("server.pem")
    raw = bytes([0x95, 0x00]) + os.urandom(32)  # a seed, of a user
    seed = base64.b32encode(raw + binascii.crc_hqx(raw, 0).to_bytes(2, "little")).rstrip(b"=")
    (tmp_path / "user.nk").write_bytes(seed + b"\n")
    config = f"""
        tls {{ cert_file: "{tmp_path}/server.pem", key_file: "{tmp_path}/server.pem" }}
        authorization {{ users: [{{nkey: {nkeys.from_seed(seed).public_key.decode()}}}] }}
    """
    with NatsServer(tmp_path / "broker", config) as server:
        tls = {"ca_file": "ca.pem"}
        assert await round_trip(server.url, tls=tls, nkey_seed_path="user.nk") == "hello"
        with pytest.raises(ConfigError, match="Authorization"):
            await round_trip(server.url, tls=tls)


async def test_a_broker_without_jetstream_is_named(tmp_path):
    server = NatsServer(tmp_path / "broker")
    (server.folder / "nats.conf").write_text(f'listen: "127.0.0.1:{server.port}"')
    with server:
        backend = Backend("nats", server.url)
        async with open_transport(backend.settings(), spool="spool.db") as transport:
            subscription = await transport.subscribe("a")
            await transport.publish("a", 1)
            assert await take(subscription, 1) == [1]
            with pytest.raises(SynthOrgError, match=r"(?i)jetstream.*enabled"):
                await transport.subscribe("a", durable="d")
        with pytest.raises(SynthOrgError, match=r"(?i)jetstream.*enabled"):
            await open_bus(
                backend.settings(message_bus={"nats": {"connect_timeout_seconds": 2}})
            ).start()


async def test_a_message_over_the_brokers_own_limit_is_refused(tmp_path):
    with NatsServer(tmp_path / "broker", "max_payload: 1024") as server:
        async with open_transport(Backend("nats", server.url).settings()) as transport:
            with pytest.raises(TooLarge, match="limit is 1,024"):
                await transport.publish("a", "x" * 1000, headers={"a": "y" * 100})
            await transport.wait_ready()
