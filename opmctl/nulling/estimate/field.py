"""How much of each controlled term is left, by the references that can be believed."""

import numpy as np

from opmctl.aliases import Array
from opmctl.fields.coil_model import CoilModel, confused
from opmctl.messages.sensors import SensorReport
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.estimate.references import References
from opmctl.rig.coils import coil_model, expected_matrix, tolerances
from opmctl.rig.schema import Rig
from opmctl.units import NANO

# Rms over the head. Within this of its set-point, a room counts as nulled: a sensor has 1.5 nT.
NEAR = 1 * NANO


class FieldEstimate:
    def __init__(self, rig: Rig, references: References) -> None:
        self._rig, self.references = rig, references
        self.expected = expected_matrix(rig)
        self.tolerances = tolerances(rig)
        self.adopt(None)

    def adopt(self, calibration: Calibration | None) -> None:
        """With none, the rig file's figures serve to show the field, but not to steer it."""
        self.calibration = calibration
        if calibration:
            self.references.signs = calibration.signs
        else:
            self.set_point: Array = np.zeros(len(self.tolerances))  # where a field map wants it
        self.model: CoilModel = coil_model(
            self._rig, calibration.matrix if calibration else self.expected
        )
        self._use_usable()

    def observe(self, tesla: Array, report: SensorReport | None, time: float) -> None:
        self.references.observe(tesla, report, time)
        if self.references.usable.tobytes() != self._usable.tobytes():
            self._use_usable()

    @property
    def known(self) -> bool:
        return self.references.field is not None and self.sufficient

    def terms_in(self, field: Array) -> Array:
        """From tesla at the references to T, or T/m, of each term."""
        return self._estimator @ field

    def reachable(self, field: Array) -> Array:
        """The part of a field at the references that the coils can make.

        What is left differs from one reference to the next. Kept in their baseline, it would move
        the loop's resting point whenever one of them was dropped.
        """
        return self.model.patterns @ self.terms_in(field)

    def error(self) -> Array:
        """How far each term is above its set-point. Only while that is `known`."""
        assert self.references.field is not None
        return self.terms_in(self.references.field) - self.set_point

    def excess(self, error: Array) -> float:
        """The worst term, in tolerances."""
        return float(np.abs(error / self.tolerances).max())

    def is_near(self, field: Array | None) -> bool:
        """Whether `field` at the references shows the room to be near its set-point."""
        if field is None or not self.sufficient:
            return False
        error = (self.terms_in(field) - self.set_point) * self.model.weights
        return bool(error @ error < NEAR**2)

    def _use_usable(self) -> None:
        self._usable = usable = self.references.usable.copy()
        self._estimator = self.model.estimator(usable)
        self.sufficient = not confused(self.model.patterns * usable[:, None], self.model.patterns)
