import pytest

from tests.support.broker import NatsServer
from tests.support.messaging import Backend


@pytest.fixture(scope="package")
def shared_nats(tmp_path_factory):
    with NatsServer(tmp_path_factory.mktemp("broker")) as server:
        yield server


@pytest.fixture(params=["in_process", "zmq", "nats"])
def backend(request, shared_nats):
    return Backend(request.param, shared_nats.url if request.param == "nats" else None)


@pytest.fixture
def nats_backend(shared_nats):
    return Backend("nats", shared_nats.url)


@pytest.fixture
def own_nats(nats_server):
    """A deployment with the default prefix, on a broker that the test may stop."""
    return Backend("nats", nats_server.url, "SYNTHORG")
