"""The coils as installed: amplifiers, unknown strength and polarity, and a delay."""

from collections.abc import Callable, Sequence

import numpy as np

from hardware_sim.basics import Array, random_stream
from hardware_sim.coils.field_map import FieldMap, Winding, standard_winding
from hardware_sim.equipment import CoilSpec
from hardware_sim.fields import TERMS, linear_patterns
from hardware_sim.filters import Delay
from hardware_sim.scenario import CoilSettings


class DrivenCoils:
    def __init__(
        self, specs: Sequence[CoilSpec], settings: CoilSettings, sfreq: float, seed: int
    ) -> None:
        self._terms = [spec.term for spec in specs]
        self._map: Callable[[Array], Array] = FieldMap(
            [Winding(s.term, s.wires) if s.wires else standard_winding(s.term) for s in specs]
        )
        # From the outputs: each coil's own, then the fine ones.
        fine = [index for index, spec in enumerate(specs) if spec.fine_amps_per_volt]
        errors = random_stream(seed, "fine outputs").normal(
            1, settings.fine_gain_sd_percent / 100, len(fine)
        )
        gains = [spec.amps_per_volt for spec in specs]
        gains += [(specs[i].fine_amps_per_volt or 0) * e for i, e in zip(fine, errors, strict=True)]
        self._amps_per_volt = np.eye(len(specs))[:, [*range(len(specs)), *fine]] * gains
        self._delay = Delay(len(specs), round(settings.delay_ms / 1000 * sfreq))
        self.currents: Array = np.zeros(len(specs))
        self.strengths = np.zeros(len(specs))
        spread = settings.strength_spread_percent / 100
        for index, spec in enumerate(specs):
            rng = random_stream(seed, "coil", index)
            error = rng.uniform(1 - spread, 1 + spread) * rng.choice([-1, 1])
            if spec.name not in settings.disconnected:
                self.strengths[index] = spec.strength * error

    def patterns(self, points: Array) -> Array:
        """(..., 3) -> (..., 3, coils), tesla per ampere."""
        return self._map(points) * self.strengths

    def idealise(self, strengths: Array) -> None:
        """Make each coil exactly its term, for a field that was measured in units of real coils."""
        columns = [TERMS.index(term) for term in self._terms]
        self._map = lambda points: linear_patterns(points)[..., columns]
        self.strengths = strengths

    def drive(self, volts: Array) -> None:
        """The outputs hold this until the next call."""
        self.currents = self._amps_per_volt @ volts

    def courses(self, n: int) -> Array:
        """(coils, n): the currents during the next `n` samples."""
        return self._delay(np.repeat(self.currents[:, None], n, axis=1))
