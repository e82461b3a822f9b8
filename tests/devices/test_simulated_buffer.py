"""A paced simulation keeps what piles up, and loses what a real buffer would."""

import pytest

from opmctl.daemon.monitor import Monitor
from opmctl.devices import pacing
from opmctl.loop import timing
from tests.support.daemons import simulated_loop


class Clock:
    now = 0.0

    def perf_counter(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.mark.parametrize("away, lost", [(2, 0), (60, 60_000)])
def test_a_loop_that_was_away_catches_up_or_is_told_of_a_gap(monkeypatch, away, lost):
    clock = Clock()
    for module in (pacing, timing):
        monkeypatch.setattr(module, "time", clock)
    loop, _ = simulated_loop(scene="nodding")
    monitor, alarms = Monitor(loop), []
    loop.start()
    for step in range(80):
        clock.now += away * (step == 10)
        alarms += [e.message for e in monitor.observe(loop.step()).events if e.kind == "alarm"]
    assert monitor.lost_samples == lost and monitor.samples == pytest.approx(
        1000 * clock.now, abs=1
    )
    assert alarms[0].startswith("The DAQ's buffer overflowed") if lost else not alarms
    assert lost or loop.timing.status().worst_lag_ms == pytest.approx(2000, abs=10)
    assert not monitor.alarms
