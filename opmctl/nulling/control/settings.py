"""How tracking is set, and what that costs in noise."""

import math
from collections.abc import Mapping

import msgspec
import numpy as np

from opmctl.aliases import Array
from opmctl.messages.events import Setting
from opmctl.messages.journal import Journal
from opmctl.messages.status import Gains
from opmctl.nulling.control.gains import suited
from opmctl.nulling.estimate.dynamics import Dynamics
from opmctl.rig.schema import Rig
from opmctl.units import FEMTO, MILLI

_SENSOR_NOISE = 15 * FEMTO
_AMPLIFIED = 1.3  # by the loop, at the frequencies of most brain signals
_DUTY_MEMORY_S = 30.0


class TrackSettings:
    def __init__(self, rig: Rig, journal: Journal) -> None:
        track = rig.nulling.track
        self.gains, self.quiet_nT = Gains(track.kp, track.ki_per_s, track.kd_s), track.quiet_nT
        self.measured = track.measured  # the gains follow the coils, until someone sets them
        self._rig, self._journal = rig, journal
        self._rounding = self._duty = 0.0

    def change(self, changes: Mapping[str, float]) -> None:
        gains = dict(changes)
        self.quiet_nT = gains.pop("quiet_nT", self.quiet_nT)
        self.gains = msgspec.structs.replace(self.gains, **gains)
        self.measured, self._duty = self.measured and not gains, 0.0
        self._journal.note(Setting(pid=self.gains, quiet_nT=changes.get("quiet_nT")))

    def suit(self, dynamics: Dynamics, made: Array) -> None:
        """`made` is (terms, coils): the rms over the head that an ampere makes in each."""
        self._rounding = _AMPLIFIED * rounding_noise(self._rig, made, dynamics.interval)
        if self.measured and (gains := suited(dynamics)) != self.gains:
            self.gains = gains
            self._journal.note(Setting(pid=gains))

    def note_step(self, moved: bool, seconds: float) -> None:
        self._duty += (moved - self._duty) * seconds / _DUTY_MEMORY_S

    def added_noise(self, following: bool) -> float:
        """The share by which the outputs' steps are expected to raise a good sensor's noise."""
        duty = self._duty if self.quiet_nT and not following else 1.0
        return math.sqrt(1 + duty * (self._rounding / _SENSOR_NOISE) ** 2) - 1


def rounding_noise(rig: Rig, made: Array, interval: float) -> float:
    """T/√Hz along one axis at the head, while every coil's finest output keeps moving."""
    finest = [coil.fine or coil for coil in rig.coils]
    steps = np.array([f.mA_per_V * MILLI * rig.daq.of(f.output).step_volts for f in finest])
    return math.sqrt(((made * steps) ** 2).sum() / 3 / 12 * 2 * interval)
