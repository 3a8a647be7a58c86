"""The private parts of nats-py and Python that SynthOrg uses, and one that it replaces."""

import asyncio
import subprocess
import sys

import pytest
from nats.aio.client import Client
from nats.aio.msg import Msg

from synthorg.broker.connection import BrokerConnection
from synthorg.broker.consumer import delivery_count
from synthorg.config import NatsSettings


@pytest.fixture
async def connection(nats_server):
    connection = BrokerConnection(NatsSettings(url=nats_server.url), name="test")
    connection.start()
    await connection.wait_connected(30)
    yield connection
    await connection.stop()


async def test_nats_py_reports_a_lost_connection_to_the_overridden_method(
    connection, nats_server, monkeypatch
):
    original, called = Client._process_op_err, asyncio.Event()

    async def record_call(client, error):
        called.set()
        await original(client, error)

    monkeypatch.setattr(Client, "_process_op_err", record_call)
    nats_server.kill()
    assert await asyncio.wait_for(called.wait(), 30)


async def test_a_failed_connection_closes_without_writing_its_buffer(connection, monkeypatch):
    client, written = connection.client, []
    monkeypatch.setattr(client._transport, "writelines", written.extend)
    await client.publish("subject", b"buffered")
    assert client.pending_data_size > 0
    await client._process_op_err(ConnectionResetError())
    assert client.is_closed
    assert written == []


@pytest.mark.parametrize(
    "reply",
    [
        "$JS.ACK.TASKS.ready.17.2.3.1700000000000000000.0",
        "$JS.ACK._.account.TASKS.ready.17.2.3.1700000000000000000.0",
        "$JS.ACK.domain.account.TASKS.ready.17.2.3.1700000000000000000.0.token",
    ],
)
def test_the_delivery_count_is_the_one_that_nats_py_reads(reply):
    assert delivery_count(reply) == Msg(None, reply=reply).metadata.num_delivered == 17


def test_an_immediate_exit_runs_the_atexit_functions():
    program = (
        "import atexit; from synthorg.runtime.processes import exit_now;"
        "atexit.register(print, 'flushed'); exit_now(3)"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (3, "flushed\n")
