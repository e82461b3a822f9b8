"""What the loop relies on in the sensors' electronics, checked on every driver."""

import numpy as np
import pytest

from opmctl import CommandRefused
from opmctl.devices.manual import ManualSensors
from opmctl.devices.quspin.driver import QuSpin
from opmctl.devices.simulated import SimulatedSensors, simulated_devices
from opmctl.devices.simulated_lab import build_lab
from opmctl.messages.sensors import SensorAction, SensorState
from tests.support.hardware import on_ni_and_quspin, small_rig
from tests.support.rooms import scenario

pytestmark = pytest.mark.slow

RIG = small_rig()
EVERYONE = range(len(RIG.sensors))
R1, R1_ALONG_X, N_CHANNELS = 3, 4, 11


class Driver:
    def __init__(self, devices, lab):
        self.daq, self.sensors, self.lab = devices.source.daq, devices.sensors, lab
        self.report = None

    def run(self, seconds):
        """Returns the volts, and the mean of the last second's field-zero readings."""
        blocks, readings = [], []
        for _ in range(round(seconds * 100)):
            blocks.append(self.daq.read()[1])
            if report := self.sensors.poll():
                self.report = report
                readings.append((len(blocks), report.applied))
        recent = [applied for at, applied in readings if at > len(blocks) - 100]
        return np.hstack(blocks), np.ma.masked_invalid(recent).mean(axis=0).tolist()

    def ask(self, action, state):
        self.sensors.send(action, EVERYONE)
        self.report = self.sensors.poll()
        assert set(self.report.states) == {state}

    def until(self, condition):
        for _ in range(150):
            self.run(0.2)
            if condition(self.report):
                return
        pytest.fail(f"still {self.report}")

    def until_ready(self):
        self.until(lambda report: set(report.states) == {SensorState.READY})

    def prepare(self):
        self.ask(SensorAction.START_ZEROING, SensorState.ZEROING)
        self.until(lambda report: not report.pending)
        applied = self.run(6)[1]
        self.ask(SensorAction.STOP_ZEROING, SensorState.READY)
        self.ask(SensorAction.CALIBRATE, SensorState.CALIBRATING)
        self.until_ready()
        assert not (self.report.problems or self.report.unreliable or self.report.alarm)
        return applied


@pytest.fixture(params=["simulator", "triaxial", "talkative"])
def driver(request, tmp_path):
    if request.param == "simulator":
        lab = build_lab(RIG, scenario(), 1)
        driver = Driver(simulated_devices(RIG, lab, paced=False), lab)
        assert driver.daq.start() is False
        driver.run(0.5)
        yield driver
    else:
        with on_ni_and_quspin(tmp_path, RIG, warm_up_s=1, dialect=request.param) as run:
            driver = Driver(run.devices, run.lab)
            driver.sensors.send(SensorAction.START, EVERYONE)
            driver.until_ready()
            yield driver


@pytest.mark.parametrize("control", ["simulator", "quspin", "manual"])
def test_the_first_report_covers_every_sensor_and_a_wrong_gain_changes_nothing(control):
    lab = build_lab(RIG, scenario(), 1)
    kinds = {"simulator": lambda rig: SimulatedSensors(rig, lab), "quspin": QuSpin}
    sensors = kinds.get(control, ManualSensors)(RIG)
    report = sensors.poll()
    assert len(report.states) == len(sensors.gains) == len(RIG.sensors)
    assert report.applied.shape == (N_CHANNELS,) and sensors.poll() is None
    with pytest.raises(CommandRefused):
        sensors.set_gain(2.0, [0])
    assert set(sensors.gains) == {1}
    sensors.close()
    sensors.close()


def test_zeroing_reports_the_opposing_field_and_brings_the_output_to_zero(driver):
    assert set(driver.report.states) == {SensorState.READY}
    assert np.array(driver.prepare()[3:5]) * 1e9 == pytest.approx([-8, -23.5], abs=1.5)
    assert np.abs(driver.run(0.2)[0][:N_CHANNELS]).max() < 0.3


def test_starting_a_running_sensor_does_not_disturb_it(driver):
    driver.prepare()
    driver.ask(SensorAction.START, SensorState.READY)
    assert np.abs(driver.run(0.5)[0][:N_CHANNELS]).max() < 0.3


def test_the_output_has_the_gain_that_is_reported(driver):
    driver.prepare()
    for gain, volts_per_nT in (0.33, 0.9), (3.0, 8.1), (1.0, 2.7):
        driver.daq.write(np.zeros(5))
        driver.sensors.set_gain(gain, [R1])
        driver.until(lambda report, gain=gain: driver.sensors.gains[2:5] == (1, gain, 1))
        before = driver.run(0.15)[0][R1_ALONG_X, -100:].mean()
        driver.daq.write(np.array([0.05, 0, 0, 0, 0]))
        after = driver.run(0.2)[0][R1_ALONG_X, -100:].mean()
        nanotesla = driver.lab.coils.strengths[0] * 0.2e-3 * 1e9
        assert (after - before) / nanotesla == pytest.approx(volts_per_nT, rel=0.1)
