"""The room's field on the day of a recording, with what the coils did about it taken back out."""

import numpy as np
from scipy.signal import bilinear, lfilter, lfilter_zi

from opmctl.aliases import Array
from opmctl.errors import InputError
from opmctl.fields.frames import HELMET_TO_ROOM, head_centre
from opmctl.fields.terms import TERMS, term_patterns
from opmctl.messages.channels import Channel
from opmctl.messages.states import STEERED, State
from opmctl.nulling.calibration import Calibration
from opmctl.recording import spans
from opmctl.recording.base import Recording, bad_channels
from opmctl.rig.coils import coil_model
from opmctl.rig.schema import Rig

# From a write to the signal, for a typical sensor. A recording does not say what its own were.
COIL_DELAY_S, SENSOR_DELAY_S, BANDWIDTH_HZ = 0.001, 0.003, 130.0
_RUN_UP_S = 0.03
_WORST_CONDITION = 100
_HEAD_RADIUS = 0.1


def as_sensed(currents: Array, sfreq: float) -> Array:
    """Coil commands as they show in a sensor's output. The first 30 ms are only a run-up."""
    delay = round(COIL_DELAY_S * sfreq) + round(SENSOR_DELAY_S * sfreq)
    late = currents[:, np.maximum(np.arange(currents.shape[1]) - delay, 0)]
    corner = 2 * sfreq * np.tan(np.pi * BANDWIDTH_HZ / sfreq)
    b, a = bilinear([corner], [1, corner], sfreq)
    return lfilter(b, a, late, zi=late[:, :1] * lfilter_zi(b, a))[0]


class RecoveredRoom:
    """Amounts of the eight `TERMS`, as the sensors saw them: a few milliseconds late."""

    def __init__(
        self, recording: Recording, rig: Rig | None, calibration: Calibration | None
    ) -> None:
        """`rig` and `calibration` are those that it was recorded with, if it has them."""
        self._recording, layout = recording, recording.layout
        self.run_up = round(_RUN_UP_S * layout.sfreq)
        self.scalp_patterns = _scalp_patterns(layout.channels)
        self.strengths: dict[str, float] = {}  # of each coil's term per ampere, with its sign
        self._coil_rows: list[int] = []
        self._coil_terms = np.zeros((len(TERMS), 0))
        bad = bad_channels(recording)
        steady = [*STEERED, State.MANUAL, State.REPLAY]
        if rig and calibration and calibration.suits(rig) and layout.picks("coil"):
            self._from_calibration(rig, calibration, bad)
        else:
            self._from_geometry(rig is not None, bad)
        span = spans.longest_in_states(
            recording, [*steady, State.OFF] if not self.strengths else steady
        )
        if span is None:
            raise InputError(
                "The sensors were never zeroed during this recording, so it shows no field."
            )
        self.span = span

    def terms(self, start: int, stop: int) -> tuple[Array, Array]:
        """(8, n) each: the room's, and the coils'. Both stay still outside `span`."""
        samples = np.clip(np.arange(start - self.run_up, stop), self.span.start, self.span.stop - 1)
        data = np.nan_to_num(self._recording.read(samples[0], samples[-1] + 1))[
            :, samples - samples[0]
        ]
        coils = np.zeros((len(TERMS), len(samples)))
        if self._coil_rows:
            coils = self._coil_terms @ as_sensed(
                data[self._coil_rows], self._recording.layout.sfreq
            )
        room = self._fit @ data[self._rows] - coils
        return room[:, self.run_up :], coils[:, self.run_up :]

    def _from_calibration(self, rig: Rig, calibration: Calibration, bad: set[str]) -> None:
        layout, matrix = self._recording.layout, calibration.matrix
        good = np.array([name not in bad for name in layout.names("ref")]) & matrix.any(axis=1)
        self._coil_terms = calibration.terms_per_amp(rig)
        pairs = zip(rig.coils, self._coil_terms.sum(axis=0).tolist(), strict=True)
        self.strengths = {str(coil.term): strength for coil, strength in pairs}
        self._coil_rows, self._rows = layout.picks("coil"), np.array(layout.picks("ref"))[good]
        model = coil_model(rig, matrix)
        self._fit = self._coil_terms @ model.amps_per_term @ model.estimator(good)[:, good]
        self.basis = "its references"

    def _from_geometry(self, references_in_room: bool, bad: set[str]) -> None:
        """Gradients too where the sensors can tell them apart, or else the uniform field alone."""
        channels = self._recording.layout.channels
        for kind in ("ref", "meg") if references_in_room else ("meg",):
            rows = [
                i
                for i, c in enumerate(channels)
                if c.kind == kind and c.direction and c.name not in bad
            ]
            patterns = (
                self.scalp_patterns[rows]
                if kind == "meg"
                else _patterns([channels[i] for i in rows])
            )
            for count in (8, 3):
                scaled = patterns[:, :count] / ([1] * 3 + [_HEAD_RADIUS] * 5)[:count]
                if len(rows) >= 2 * count - 3 and np.linalg.cond(scaled) < _WORST_CONDITION:
                    self._rows = np.array(rows)
                    self._fit = np.eye(len(TERMS))[:, :count] @ np.linalg.pinv(patterns[:, :count])
                    self.basis = f"{len(rows)} {'scalp' if kind == 'meg' else 'reference'} channels"
                    return
        raise InputError(
            "The room's field cannot be recovered: the recording has no references, and too few "
            "scalp sensors with positions. Add their positions, or replay it without --closed-loop."
        )


def _patterns(channels: list[Channel]) -> Array:
    positions, directions = (
        np.reshape([getattr(c, key) for c in channels], (-1, 3))
        for key in ("position", "direction")
    )
    return term_patterns(TERMS, positions, directions)


def _scalp_patterns(channels: tuple[Channel, ...]) -> Array:
    """(channels, 8), for an upright head at the centre. Zero for all but placed scalp channels."""
    patterns = np.zeros((len(channels), len(TERMS)))
    if rows := [
        i for i, c in enumerate(channels) if c.kind == "meg" and c.position and c.direction
    ]:
        positions = np.array([channels[row].position for row in rows])
        directions = np.array([channels[row].direction for row in rows]) @ HELMET_TO_ROOM.T
        positions = (positions - head_centre(positions)) @ HELMET_TO_ROOM.T
        patterns[rows] = term_patterns(TERMS, positions, directions)
    return patterns
