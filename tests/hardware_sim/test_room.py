import numpy as np
import pytest

from hardware_sim.drift import Drift
from hardware_sim.fields import linear_patterns, second_order_patterns
from hardware_sim.head import SwayingHead
from hardware_sim.room import Room
from tests.support.rooms import scenario

POINTS = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 3))


def jacobian(field, step=1e-4):
    """[point, component, axis, pattern]"""
    slopes = [(field(POINTS + s) - field(POINTS - s)) / (2 * step) for s in step * np.eye(3)]
    return np.stack(slopes, axis=2)


@pytest.mark.parametrize("patterns, count", [(linear_patterns, 8), (second_order_patterns, 7)])
def test_patterns_are_independent_and_free_of_curl_and_divergence(patterns, count):
    slopes = jacobian(patterns)
    assert np.abs(slopes - slopes.swapaxes(1, 2)).max() < 1e-9
    assert np.abs(np.trace(slopes, axis1=1, axis2=2)).max() < 1e-9
    assert np.linalg.matrix_rank(patterns(POINTS).reshape(-1, count)) == count


def test_the_standard_room_has_the_published_field_and_gradients():
    room = Room(scenario(drift={"rms_pT": 0.0}), 50, seed=3)
    centre, right, left = room.slow_field(np.array([[0, 0, 0], [0, 0, 0.1], [0, 0, -0.1]]), 0) * 1e9
    assert centre == pytest.approx([22, 8, 6])
    assert ((right - left) / 0.2)[[0, 2]] == pytest.approx([10, 4])


def test_mains_is_5_pT_at_the_mains_frequency_and_its_harmonics():
    mains = Room(scenario(), 60, seed=3).courses(np.arange(1000) / 1000)[-1]
    assert mains.std() * 1e12 == pytest.approx(5)
    spectrum = np.abs(np.fft.rfft(mains))
    assert np.flatnonzero(spectrum > 1e-3 * spectrum.max()).tolist() == [60, 120, 180, 240, 300]


def test_drift_is_20_pT_and_slow():
    drift = Drift(scenario().drift, seed=3)(np.arange(20_000.0))[:, :3]
    assert drift.std(axis=0) * 1e12 == pytest.approx([20] * 3, rel=0.15)
    power = np.abs(np.fft.rfft(drift[:, 0] * np.hanning(len(drift)))) ** 2
    assert power[np.fft.rfftfreq(len(drift)) > 0.101].sum() < 1e-6 * power.sum()


def test_the_drifting_room_wanders_by_a_nanotesla_mostly_uniformly_and_vehicles_add_to_it():
    times = np.arange(0, 300, 0.5)
    quiet = Drift(scenario("drifting", drift={"vehicle_nT": 0.0}).drift, seed=3)(times) * 1e9
    assert np.ptp(quiet[:, :3], axis=0) == pytest.approx([1, 1, 1], rel=0.2)
    assert np.ptp(quiet[:, 3:], axis=0).max() * 0.1 < 0.05  # over the radius of a head
    vehicles = Drift(scenario("drifting").drift, seed=3)(times) * 1e9 - quiet
    size = np.linalg.norm(vehicles[:, :3], axis=1)
    assert size.max() > 0.25 and np.median(size) < 0.05


@pytest.mark.parametrize("name, metres, degrees", [("nodding", 0.14, 30), ("walking", 1.2, 198)])
def test_the_head_moves_as_far_as_published(name, metres, degrees):
    origins, axes = SwayingHead(scenario(name).head, seed=3).pose(np.arange(0, 120, 0.02))
    nose = axes[:, :, 1]
    assert nose[0] == pytest.approx([1, 0, 0]) and axes[0, :, 2] == pytest.approx([0, 1, 0])
    assert np.linalg.det(axes) == pytest.approx(1)
    assert np.ptp(origins[:, 0]) == pytest.approx(metres, rel=0.01)
    assert np.degrees(np.ptp(np.arctan2(nose[:, 2], nose[:, 0]))) == pytest.approx(degrees, 0.01)
