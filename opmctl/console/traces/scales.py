"""The field that one lane stands for. No Qt."""

import numpy as np

from opmctl.aliases import Mask
from opmctl.console.traces.envelope import Envelope

SCALES = [step * 10.0**power for power in range(-13, -8) for step in (1, 2, 5)]


def fitted(envelope: Envelope, rows: Mask, now: float, overlaid: bool) -> float:
    """For the usual trace, passing over brief artefacts. It keeps `now` if that nearly fits."""
    if not (rows.any() and (filled := np.flatnonzero(np.isfinite(envelope.low[0]))).size):
        return now
    some = filled[:: 1 + len(filled) // 200]
    low = np.percentile(envelope.low[:, some][rows], 5, axis=1)
    high = np.percentile(envelope.high[:, some][rows], 95, axis=1)
    wanted = float(np.median(high - low)) * (2.5 if overlaid else 1.2)
    if 0.3 * now < wanted < 1.2 * now:
        return now
    return next((scale for scale in SCALES if scale >= wanted), SCALES[-1])
