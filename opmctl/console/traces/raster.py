"""Envelopes as pixels. Drawing 200,000 short lines is the one thing that Qt is too slow for."""

import numpy as np
from numpy.typing import NDArray

from opmctl.console.history import Samples

N_COLOURS = 4
_REACH = 1.5  # lanes either side of its own that a trace may cover


def rasterise(
    low: Samples,
    high: Samples,
    colours: NDArray[np.intp],
    height: int,
    lanes: NDArray[np.intp] | None = None,
) -> NDArray[np.uint8]:
    """(traces, columns) in lanes above each trace's own line -> (height, columns).

    A pixel is 0 where nothing is drawn, or 1 more than the highest of the colours that cross it.
    `lanes` says where each goes, if some share one.
    """
    # The count of traces of each colour that cross a pixel takes a quarter of a number's bits.
    counts = np.dtype(np.uint16 if lanes is None else np.uint64)
    steps = 2 ** (8 * counts.itemsize // N_COLOURS * np.arange(N_COLOURS, dtype=np.uint64))
    lanes = np.arange(len(low)) if lanes is None else lanes
    n, width = int(lanes.max()) + 1, low.shape[1]
    low, high = low.copy(), high.copy()
    # Reach to the column before, so that a steep edge is a line and not two dots.
    low[:, 1:], high[:, 1:] = (
        np.minimum(low[:, 1:], high[:, :-1]),
        np.maximum(high[:, 1:], low[:, :-1]),
    )
    # Off the scale it is dotted, since a solid flat top would look like a saturated sensor.
    drawn = ((low < _REACH) & (high > -_REACH)) | (np.isfinite(low) & (np.arange(width) % 6 == 0))
    lines = lanes.astype(np.float32)[:, None] + 0.5
    top, bottom = (
        np.clip(
            (lines - np.clip(np.nan_to_num(edge), -_REACH, _REACH)) * (height / n), 0, height - 1
        ).astype(np.intp)
        for edge in (high, low)
    )
    # Mark where each vertical stroke starts and ends; a running sum then fills them all at once.
    marks = np.zeros((height + 1, width), counts)
    flat, columns = marks.reshape(-1), np.arange(width)
    weights = (drawn * steps[colours, None]).astype(counts)
    np.add.at(flat, (top * width + columns).ravel(), weights.ravel())
    np.subtract.at(flat, ((bottom + 1) * width + columns).ravel(), weights.ravel())
    for row in range(1, height):
        marks[row] += marks[row - 1]
    pixels = np.zeros((height, width), np.uint8)
    for least in steps.tolist():  # several times faster than a look-up table
        pixels += (marks[:height] >= least).view(np.uint8)
    return pixels
