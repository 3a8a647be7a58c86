import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.broker import NatsServer
from tests.support.system import System

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder_and_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith("SYNTHORG_"):
            monkeypatch.delenv(name)


@pytest.fixture
def nats_server(tmp_path):
    with NatsServer(tmp_path / "broker") as server:
        yield server


@pytest.fixture
def system(tmp_path):
    with System(tmp_path) as started:
        yield started


@pytest.fixture(scope="module")
def shared_system(tmp_path_factory):
    """For a module whose tests can share one server."""
    with System(tmp_path_factory.mktemp("system")) as started:
        yield started
