import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmctl.nulling.control.gate import Gate
from opmctl.nulling.control.pid import TermPids
from opmctl.rig.load import load_rig

COIL = load_rig("wearable13").coils[0]  # 38 mA, 50 mA/s
DT = 0.005


@given(st.lists(st.tuples(st.floats(), st.integers(1, 200)), max_size=8))
def test_nothing_gets_through_the_gate_that_is_not_finite_bounded_and_slow(requests):
    gate = Gate([COIL], DT)
    out = [0.0] + [gate.admit(np.array([value]))[0] for value, n in requests for _ in range(n)]
    assert np.abs(out).max() <= 0.038
    assert np.abs(np.diff(out)).max(initial=0) <= 0.05 * DT * (1 + 1e-9)


def drive(pids, gate, error, steps):
    return [gate.admit(gate.currents + pids.step(np.array([error]), DT))[0] for _ in range(steps)]


def test_the_integral_acts_at_a_5_ms_period():
    currents = drive(TermPids(0, 10, 0, np.zeros(1)), Gate([COIL], DT), 1e-3, 100)
    assert currents == pytest.approx(-10 * 1e-3 * DT * np.arange(1, 101))


@pytest.mark.parametrize("kp", [0, 2])
def test_a_long_time_at_the_limit_leaves_no_wind_up(kp):
    gate, pids = Gate([COIL], DT), TermPids(kp, 10, 0, np.zeros(1))
    assert drive(pids, gate, -1e-3, 5000)[-1] == 0.038
    assert drive(pids, gate, 1e-4, 1)[0] < 0.038


def test_a_slew_limited_approach_does_not_overshoot():
    gate, pids = Gate([COIL], DT), TermPids(0, 25, 0, np.zeros(1))
    currents = [drive(pids, gate, gate.currents[0] - 0.03, 1)[0] for _ in range(400)]
    assert max(currents) <= 0.03 and currents[-1] == pytest.approx(0.03)


def test_it_takes_over_a_flowing_current_without_a_jump():
    error = np.array([0.002])
    assert TermPids(5, 0, 1, error).step(error, DT) == pytest.approx(0)
