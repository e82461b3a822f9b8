import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.support.daemons import free_port

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("OPMCTL_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _own_state(tmp_path, monkeypatch):
    monkeypatch.setenv("OPMCTL_STATE_DIR", str(tmp_path / "state"))


@pytest.fixture
def port():
    return free_port()
