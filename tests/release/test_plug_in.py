"""A `Daq` that was written for the release, on a machine that the release has run on."""

import numpy as np
import pytest

from tests.release.lab import hardware, stored
from tests.release.snapshot import CALIBRATION, assert_kept, broken
from tests.release.wire import connected


def noted_volts():
    volts = stored("state/rig-pinned/outputs.json")["volts"]
    return [volts[f"dev1/ao{n}"] for n in range(3)]


def test_it_reads_the_rig_and_carries_on_from_the_noted_currents(tmp_path, port):
    with hardware(tmp_path, port=port) as (child, _, daq), connected(port) as wire:
        assert_kept("plug-in", daq.wait_for("open"))
        daq.wait_for("start")
        assert daq.wait_for("write") == pytest.approx(noted_volts())
        wire.message("status")
        daq.order("run")
        wire.event("resumed", nulled=True)
        calibration = wire.event("calibration", measured=False)["calibration"]
        assert not list(broken(stored(CALIBRATION), calibration))
        status = wire.status(lambda status: status["samples"])
        assert status["state"] == "hold"
        assert status["coil_mA"] == pytest.approx({"front": 7.5, "slope": -1.25}, abs=1e-3)

        header, samples = wire.message("block", lambda header: header["first_sample"] > 0)
        numbers = header["first_sample"] + np.arange(header["n_samples"])
        volts = np.outer([1, 2, 3], 0.01 * np.sin(2 * np.pi * 7 * numbers / 512))
        volts_per_tesla = np.array([[2.7e9 * 0.98], [2.7e9 * 1.02], [0.9e9 * 1.05]])
        np.testing.assert_allclose(samples[:3], volts / volts_per_tesla)

        wire.ask("stop")
        daq.wait_for("close")
        assert child.wait() == 0
    assert len(daq.writes) > 10 and daq.writes[-1] == [0, 0, 0]  # a ramp, not a step


def test_it_is_started_again_when_lost_and_its_error_stops_the_daemon(tmp_path, port):
    with hardware(tmp_path, port=port) as (child, _, daq), connected(port) as wire:
        daq.wait_for("write")
        wire.message("status")
        daq.order("run", "lose", "stay away")
        daq.wait_for("start")
        daq.wait_for("start")
        assert "The cable is out." in wire.event("alarm", name="daq")["message"]
        wire.event("alarm_cleared", name="daq")
        wire.status(lambda status: status["state"] == "hold" and status["samples"])

        # Now `start` says that the outputs were zeroed, so they must come back by a ramp.
        daq.order("lose", "power cycle")
        daq.wait_for("start")
        assert len(daq.writes) == 1  # until then, the coils held
        assert abs(daq.wait_for("write")[0]) < abs(noted_volts()[0]) / 5
        while daq.wait_for("write") != pytest.approx(noted_volts(), abs=0.01):
            pass

        daq.order("fail")
        daq.wait_for("close")
        assert child.wait() == 1
        message = child.stderr.read()
    assert "The fuse has blown." in message and "Traceback" not in message
