"""What only the ZeroMQ transport does, and transports from other packages."""

import pytest
from zmq.auth import create_certificates

from synthorg.errors import ConfigError, StartupError, Unavailable
from synthorg.messaging import open_transport
from tests.support.messaging import Backend, take
from tests.support.waiting import eventually


def transport(backend, patience=30, **zmq):
    changes = {"zmq": zmq, "connect_timeout_seconds": patience, "confirm_timeout_seconds": 2}
    return open_transport(backend.settings(transport=changes))


async def test_there_is_no_readiness_without_a_proxy():
    with pytest.raises(Unavailable, match="zmq transport cannot connect"):
        await transport(Backend("zmq"), 0.3, start_proxy=False).start()


async def test_only_one_process_can_be_told_to_start_the_proxy():
    backend = Backend("zmq")
    async with transport(backend, start_proxy=True):
        with pytest.raises(StartupError, match="cannot start the ZeroMQ proxy"):
            await transport(backend, start_proxy=True).start()


async def test_the_next_transport_takes_over_the_proxy(caplog):
    backend = Backend("zmq")
    async with transport(backend) as first, transport(backend) as second:
        subscription = await second.subscribe("a")
        await first.stop()
        await eventually(lambda: "lost the ZeroMQ proxy" in caplog.text and second.is_connected)
        await second.publish("a", 1)
        assert await take(subscription, 1) == [1]


async def test_curve_lets_in_listed_clients_only(tmp_path):
    backend = Backend("zmq")
    (tmp_path / "clients").mkdir()
    proxy_public, proxy_secret = create_certificates(tmp_path, "proxy")
    listed = create_certificates(tmp_path / "clients", "listed")[1]
    unlisted = create_certificates(tmp_path, "unlisted")[1]
    async with (
        transport(backend, curve_key_file=proxy_secret, curve_clients_dir="clients") as host,
        transport(backend, curve_key_file=listed, curve_proxy_file=proxy_public) as client,
    ):
        subscription = await host.subscribe("a")
        await client.publish("a", "secret")
        assert await take(subscription, 1) == ["secret"]
        for keys in ({"curve_key_file": unlisted, "curve_proxy_file": proxy_public}, {}):
            with pytest.raises(Unavailable):
                await transport(backend, 0.4, start_proxy=False, **keys).start()
    with pytest.raises(ConfigError, match="no secret key"):
        await transport(backend, curve_key_file=proxy_public).start()


async def test_a_package_can_add_a_transport(tmp_path, monkeypatch):
    about = tmp_path / "pigeon-1.0.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Name: pigeon\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text(
        "[synthorg.transports]\npigeon = synthorg.messaging.transport.in_process:InProcessDriver\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    async with open_transport(Backend("pigeon").settings()) as added:
        await added.subscribe("a", lambda _: "coo")
        assert (await added.request("a")).payload == "coo"
    with pytest.raises(ConfigError, match="did you mean 'pigeon'"):
        open_transport(Backend("pidgeon").settings())
