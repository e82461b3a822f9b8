import numpy as np
import pytest
from scipy.signal import welch

from hardware_sim.converters import quantise
from hardware_sim.equipment import SensorSpec
from hardware_sim.sensors.bank import SensorBank
from hardware_sim.sensors.response import respond
from tests.support.rooms import scenario

SFREQ = 1000


def sensor(generation=1, **settings):
    spec = SensorSpec("A", False, (0, 0, 0), {"Z": (0, 0, 1)}, generation)
    exact = {"gain_sd_percent": 0.0, "zero_offset_sd_nT": 0.0, **settings}
    return SensorBank([spec], scenario(sensors=exact).sensors, SFREQ, seed=1)


def feed(bank, along_z, seconds=None):
    field = np.zeros((1, 3, round(seconds * SFREQ) if seconds else len(along_z)))
    field[0, 2] = along_z
    return np.hstack([bank.volts(field[..., i : i + 50]) for i in range(0, field.shape[2], 50)])[0]


def calibrated(generation=1):
    bank = sensor(generation)
    bank.onboard.calibrate([0])
    feed(bank, 0, 1.1)
    return bank


def reading(x, y, z):
    return respond(np.array([x, y, z], float).reshape(1, 3, 1) * 1e-9)[0, :, 0] * 1e9


def test_gain_falls_4_percent_at_1_5_nT_and_far_fields_fold_back_into_range():
    assert (reading(0, 0, 1.501)[2] - reading(0, 0, 1.499)[2]) / 0.002 == pytest.approx(0.96, 0.002)
    assert reading(0, 0, 13)[2] == pytest.approx(6.5)
    assert 0 < reading(0, 0, 150)[2] < 1.2


def test_a_field_along_the_beam_mixes_the_other_axis_in():
    assert reading(0, 1, 0)[2] == 0
    assert reading(1, 1, 0)[2] == pytest.approx(1 / 13, rel=0.02)


def test_the_output_is_2_7_V_per_nT_only_once_calibrated_and_rails_at_5_V():
    assert feed(sensor(), 0.1e-9, 0.2)[-1] < 0.26
    bank = calibrated()
    assert feed(bank, 0.1e-9, 0.2)[-1] == pytest.approx(0.27, abs=0.003)
    assert feed(bank, -3e-9, 0.2)[-1] == -5


def test_the_output_is_3_ms_late_and_3_dB_down_at_130_Hz():
    step = feed(calibrated(), 0.1e-9, 0.05)
    assert np.argmax(step > 0.02) == 3
    tone = feed(calibrated(), 0.1e-9 * np.sin(2 * np.pi * 130 * np.arange(1100) / SFREQ))[100:]
    assert tone.std() * np.sqrt(2) / 0.27 == pytest.approx(2**-0.5, rel=0.01)


@pytest.mark.parametrize("generation, floor", [(1, 15), (2, 10)])
def test_noise_has_its_floor_and_rises_below_1_Hz(generation, floor):
    femtotesla = feed(calibrated(generation), 0, 200) / 2.7e9 * 1e15
    hertz, power = welch(femtotesla, SFREQ, nperseg=10_000)
    assert np.sqrt(power[(hertz > 10) & (hertz < 100)].mean()) == pytest.approx(floor, rel=0.02)
    assert np.sqrt(power[hertz == 0.2]) > 3 * floor


def test_zeroing_follows_with_a_lag_reports_the_opposing_field_and_then_stays_put():
    bank = sensor()
    bank.onboard.set_zeroing([0], True)
    feed(bank, 20e-9, 0.5)
    assert bank.onboard.readings()[0, 2] * 1e9 == pytest.approx(-20 * (1 - np.exp(-1)), abs=0.1)
    feed(bank, 20e-9, 8)
    readings = np.array([bank.onboard.readings()[0, 2] for _ in range(500)]) * 1e9
    assert readings.mean() == pytest.approx(-20, abs=0.005)
    assert readings.std() == pytest.approx(0.02, rel=0.1)
    bank.onboard.set_zeroing([0], False)
    assert abs(feed(bank, 20e-9, 0.1)[-1]) < 0.01
    assert feed(bank, 20.5e-9, 3)[-1] > 0.9


@pytest.mark.parametrize("generation, reach", [(1, 50), (2, 200)])
def test_the_on_board_coils_have_a_limit(generation, reach):
    bank = sensor(generation)
    bank.onboard.set_zeroing([0], True)
    feed(bank, 300e-9, 3)
    assert bank.onboard.readings()[0, 2] * 1e9 == pytest.approx(-reach, abs=0.1)


def test_converters_have_65536_levels_and_clip():
    levels = np.unique(quantise(np.linspace(-6, 6, 400_000), 5.0))
    assert len(levels) == 2**16 and levels[0] == -5 and levels[-1] < 5
