import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.daemons import opmctl, process
from tests.support.files import edited_rig, only, read_with_mne

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plug-in")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=Path(__file__).parent / "example_backend", check=True)
    install = [sys.executable, "-m", "pip", "install", "--no-index", "--target", folder / "site"]
    subprocess.run([*install, only(folder, "*.whl")], check=True)
    return folder / "site"


@pytest.fixture
def rig(tmp_path):
    return edited_rig(tmp_path, ('backend = "ni"', 'backend = "sine"\noptions = { volts = 2.7 }'))


def test_a_separately_installed_backend_runs_the_daemon(site, rig, tmp_path, port):
    arguments = ["serve", "--rig", rig, "--duration", 0.2, "--record", tmp_path, "--port", port]
    assert '"sine", which is not installed' in opmctl(*arguments, ok=False).stderr
    opmctl(*arguments, env=os.environ | {"PYTHONPATH": str(site)})
    assert read_with_mne(tmp_path).get_data("mag").max() * 1e9 == pytest.approx(1)


def test_a_second_daemon_on_the_same_rig_is_refused_until_the_first_has_gone(
    site, rig, port, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", str(site))
    second = ["serve", "--rig", rig, "--duration", 0.1, "--port", port + 500]
    with process("serve", "--rig", rig, port=port) as (child, client):
        client.status()
        assert "already running the rig wearable13" in opmctl(*second, ok=False).stderr
        assert "already running" in opmctl("doctor", "--rig", rig, ok=False).stdout
        opmctl("stop", "--port", port)
        assert child.wait() == 0
    opmctl(*second)
