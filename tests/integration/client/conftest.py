import pytest

from tests.support.system import System

TOKENS = [{"token": "open", "role": "admin"}, {"token": "look", "role": "read"}]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """One server, and one worker that runs tests/support/apps/typed.py."""
    with System(tmp_path_factory.mktemp("served")) as system:
        server = system.server(settings={"auth": {"tokens": TOKENS}}, token="open")
        system.worker(server, "--concurrency", 100, app="typed:app")
        yield server


@pytest.fixture
def server(served, monkeypatch):
    monkeypatch.setenv("SYNTHORG_API_URL", served.url)
    monkeypatch.setenv("SYNTHORG_TOKEN", served.token)
    return served
