"""What the loop relies on, checked on every set of devices."""

import numpy as np
import pytest

from opmctl.devices.simulated import build_lab, simulated_devices
from opmctl.messages.sensors import SensorAction, SensorState
from tests.support.hardware import on_ni_and_quspin, small_rig
from tests.support.rooms import scenario

RIG = small_rig()
EVERYONE = range(len(RIG.sensors))
R1, R1_ALONG_X, N_CHANNELS = 3, 4, 11


class Driver:
    def __init__(self, devices, lab):
        self.daq, self.sensors, self.lab = devices.daq, devices.sensors, lab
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


def test_blocks_are_numbered_without_gaps_and_are_the_callers_to_keep(driver):
    (first, one), (second, two) = driver.daq.read(), driver.daq.read()
    assert one.shape == (len(driver.daq.input_ranges), RIG.block_size) == (13, 10)
    assert second == first + 10 and one.dtype == np.float64 and not np.shares_memory(one, two)
    assert driver.daq.sfreq == 1000


def test_inputs_come_in_the_rigs_order_and_stay_within_their_ranges(driver):
    volts = driver.run(2.1)[0]
    assert (np.abs(volts).max(axis=1) <= driver.daq.input_ranges).all()
    assert (volts[-2:] > 2).mean(axis=1) == pytest.approx([0.05, 0.025], abs=0.025)
    assert (volts[-2:] > 2).any(axis=1).all()


def test_outputs_reach_their_own_coils_hold_and_outlast_closing(driver):
    driver.daq.write(np.array([1.0, 0, 0, 0, -2]))
    driver.run(0.5)
    driver.daq.close()
    driver.daq.close()
    assert driver.lab.coils.currents * 1e3 == pytest.approx([4, 0, 0, 0, -1.2], abs=0.002)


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
        driver.until(lambda report, gain=gain: report.gains[2:5] == (1, gain, 1))
        before = driver.run(0.15)[0][R1_ALONG_X, -100:].mean()
        driver.daq.write(np.array([0.05, 0, 0, 0, 0]))
        after = driver.run(0.2)[0][R1_ALONG_X, -100:].mean()
        nanotesla = driver.lab.coils.strengths[0] * 0.2e-3 * 1e9
        assert (after - before) / nanotesla == pytest.approx(volts_per_nT, rel=0.1)
