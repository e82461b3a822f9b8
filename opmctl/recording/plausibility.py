"""Warns where a recording's samples belie what is said of them."""

import logging
from pathlib import Path

import numpy as np

from opmctl.recording.base import Recording, chunk_size
from opmctl.units import FEMTO

log = logging.getLogger(__name__)

_LARGEST = 1e-6  # T: five times the reach of any sensor's own coils
_QUIETEST = 3 * FEMTO  # rms
_MAINS = (50.0, 60.0)


def check_samples(recording: Recording, path: Path) -> None:
    """The first second or so is enough, and is all that is read."""
    layout = recording.layout
    n = min(recording.n_samples, round(layout.sfreq), 4 * chunk_size(len(layout.channels)))
    if n < 20 or not (rows := layout.picks("meg", "ref")):
        return
    with np.errstate(all="ignore"):
        tesla = recording.read(0, n)[rows]
        tesla = tesla[np.isfinite(tesla).all(axis=1) & (np.ptp(tesla, axis=1) > 0)]
        if not len(tesla):
            return
        size, spread = np.median(np.abs(tesla)), np.median(tesla.std(axis=1))
    if size > _LARGEST or spread < _QUIETEST:
        log.warning(
            "%s: in their stated units, its sensors read about %.1g T and vary by %.1g T. No OPM "
            "does that. Check the units and the gains.",
            path,
            size,
            spread,
        )
    elif layout.mains_hz in _MAINS and n > 0.5 * layout.sfreq > 70:
        power = (np.abs(np.fft.rfft((tesla.T - tesla.mean(axis=1)).T * np.hanning(n))) ** 2).mean(
            axis=0
        )
        hertz, other = np.fft.rfftfreq(n, 1 / layout.sfreq), sum(_MAINS) - layout.mains_hz
        stated, seen = (power[np.abs(hertz - f) < 1.5].max() for f in (layout.mains_hz, other))
        if seen > 30 * max(stated, np.median(power[(hertz > 40) & (hertz < 70)])):
            log.warning(
                "%s: should have mains of %g Hz, but its line is at %g Hz. Export takes --mains.",
                path,
                layout.mains_hz,
                other,
            )
