"""The one gate that every coil current passes."""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.rig.schema import Coil
from opmctl.units import MILLI


class Gate:
    """Lets through only currents that are finite, within their limits and within their slew."""

    def __init__(self, coils: Sequence[Coil], period: float) -> None:
        self.limits = np.array([coil.limit_mA for coil in coils]) * MILLI
        # Per write, not per elapsed second: a late loop must not earn a larger step.
        self.max_step = np.array([coil.slew_mA_per_s for coil in coils]) * MILLI * period
        self.currents: Array = np.zeros(len(coils))

    def admit(self, wanted: Array) -> Array:
        """The currents to write next. A coil asked for NaN or infinity keeps its current."""
        now = self.currents
        wanted = self.within_limits(np.where(np.isfinite(wanted), wanted, now))
        self.currents = np.minimum(np.maximum(wanted, now - self.max_step), now + self.max_step)
        return self.currents

    def within_limits(self, currents: Array) -> Array:
        return np.minimum(np.maximum(currents, -self.limits), self.limits)
