import os
import subprocess
import sys
import zipfile

import pytest

from opmctl.rig.shipped import shipped
from tests.support.files import ROOT, only

pytestmark = pytest.mark.slow


def test_the_wheel_carries_the_rigs_and_runs_away_from_the_checkout(tmp_path, port):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(only(tmp_path, "*.whl")) as wheel:
        wheel.extractall(site)

    def run(*arguments):
        env = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=env, text=True
        )

    listing = "from opmctl.rig.shipped import shipped; print(*shipped('rig').values(), sep='|')"
    assert run("-c", listing).strip().split("|") == [
        str(site / "opmctl" / "config" / "rigs" / path.name) for path in shipped("rig").values()
    ]
    assert "measuring" in run(
        "-m", "opmctl", "demo", "--headless", "--duration", "0.5", "--port", str(port)
    )
