import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmctl.nulling.control.outputs import Splitter
from opmctl.rig.load import load_rig
from tests.support.hardware import on_ni
from tests.support.rooms import centre_nT, changed, room, scenario

pytestmark = pytest.mark.slow

RIG = load_rig("helmet50")


@given(st.lists(st.tuples(st.floats(-1, 1), st.booleans(), st.integers(1, 60)), max_size=10))
def test_the_two_outputs_always_add_up_to_the_current_and_stay_in_range(moves):
    splitter, limits = Splitter(RIG, 0.005), np.array([c.limit_mA for c in RIG.coils]) / 1000
    for share, tracking, steps in moves:
        for _ in range(steps):
            volts = splitter.volts(share * limits, tracking)
            assert np.abs(volts).max() <= 10
            assert Splitter(RIG, 0.005).adopt(volts) == pytest.approx(share * limits, abs=1e-15)
    assert not splitter.volts(0 * limits, False).any() or not moves[-1][0]


def test_the_coarse_output_rests_while_tracking_and_takes_over_without_a_step():
    run = room(RIG, scenario(room={"mains_rms_pT": 0.0})).null("track")
    written, drive = [], run.lab.drive
    run.lab.drive = lambda volts: (
        drive(volts),
        written.append([*volts, run.lab.coils.currents[0]]),
    )
    start = run.lab.n_samples
    run.lab.play(
        lambda first, n: np.outer(np.eye(8)[0], np.arange(first, first + n) - start) * 0.2e-9 / 1200
    )
    run.run(15)  # 3 nT, which is beyond the fine output
    coarse, fine, current = np.array(written)[:, [0, 6, -1]].T
    assert np.ptp(coarse[:600]) == 0 and np.ptp(coarse) > 0.3 and np.abs(fine).max() < 5.5
    picotesla = np.diff(current[100:]) * run.lab.coils.strengths[0] * 1e12
    assert (
        np.abs(picotesla + 1).max() < 0.4
    )  # the ramp alone is 1 pT a block, and a coarse step 1.6
    assert not run.alarms


def test_fine_outputs_work_on_ni_and_end_at_zero():
    with on_ni(changed(RIG, "daq", output_step_V=21 / 2**16)) as run:
        run.null("track").run(1)
        assert centre_nT(run) < 0.6 and run.chassis.outputs[6:].any()
        list(run.loop.wind_down())
    assert not run.chassis.outputs.any()
