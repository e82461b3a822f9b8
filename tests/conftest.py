import gc
import os

import pytest
from hypothesis import Phase, settings
from threadpoolctl import threadpool_limits

from opmctl.console.availability import why_no_window
from opmctl.devices.lsl.library import LOOPBACK_ONLY
from tests.support.daemons import free_port

os.environ["LSLAPICFG"] = str(LOOPBACK_ONLY)  # before anything can load liblsl

# No test may open a window on the developer's screen.
os.environ["QT_QPA_PLATFORM"] = "offscreen"
for name in ("DISPLAY", "WAYLAND_DISPLAY"):
    os.environ.pop(name, None)

NO_QT = why_no_window()
if NO_QT:
    collect_ignore = ["console"]
else:
    pytest_plugins = ["pytestqt.plugin"]


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all that has been imported


def pytest_terminal_summary(terminalreporter):
    if NO_QT:
        terminalreporter.write_line(f"The console's tests were not run. {NO_QT}", yellow=True)


settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    phases=set(Phase) - {Phase.explain},  # which traces every line, until the test times out
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("OPMCTL_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("OPENBLAS_NUM_THREADS", "1")  # the tests already use every core
        yield


@pytest.fixture(autouse=True)
def _own_state(tmp_path, monkeypatch):
    monkeypatch.setenv("OPMCTL_STATE_DIR", str(tmp_path / "state"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))


@pytest.fixture
def port():
    return free_port()
