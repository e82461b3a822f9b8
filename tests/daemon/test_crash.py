import subprocess
import sys

import numpy as np
import pytest

from opmctl import Client
from tests.support.daemons import status_when
from tests.support.files import ROOT

pytestmark = pytest.mark.slow


def test_the_outputs_outlive_a_killed_daemon_and_the_next_one_makes_no_step(tmp_path, port):
    outputs = tmp_path / "outputs"
    serve = [sys.executable, "-m", "tests.support.with_stand_in", "wearable13", outputs]
    serve += ["serve", "--rig", "wearable13", "--port", str(port)]
    with subprocess.Popen(serve, cwd=ROOT) as child, Client(port, timeout=60) as client:
        try:
            client.set_currents({"Bx": 12.0, "dBz/dz": -1.5})
            reached = status_when(client, lambda status: status["coil_mA"]["Bx"] == 12)
            status_when(client, lambda status: status["samples"] > reached["samples"] + 100)
        finally:
            child.kill()
    left = np.fromfile(outputs)
    assert left == pytest.approx([3, 0, 0, 0, -2.5], abs=1e-3)

    recorded = [*serve, "--record", tmp_path / "data"]
    with subprocess.Popen(recorded, cwd=ROOT) as child, Client(port, timeout=60) as client:
        try:
            assert status_when(client, lambda status: status["samples"] > 200)["state"] == "manual"
            assert np.array_equal(np.fromfile(outputs), left)
            client.stop()
            assert child.wait() == 0
        finally:
            child.kill()
    samples = np.fromfile(next(tmp_path.rglob("*_meg.bin")), ">f4").reshape(-1, 28)
    assert (samples[:, -5] == 12).all() and not np.fromfile(outputs).any()
