import pytest

from tests.compatibility.releases import RELEASES, install


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return install(RELEASES[request.param])
