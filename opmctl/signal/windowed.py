"""Cleaning that looks at a stretch of time: regression, and the removal of lines."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, signal
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from opmctl.aliases import Array

_SLOW_HZ = 2.0
_HALF_WIDTH_HZ = 1.0
_EDGE_S = 0.75
_HIGHEST_LINE_HZ = 1000.0
_ROWS_AT_ONCE = 16


def regress_references(data: Array, rows: Sequence[int], references: Array, sfreq: float) -> None:
    """Slow and fast parts get their own weights.

    With one set, the large weights that happen to fit slow head motion would copy the references'
    noise into the brain's band.
    """
    if references.shape[1] < 2 * sfreq:
        return _regress(data, rows, references)
    slow = _slow_part(references, sfreq)
    _regress(data, rows, np.vstack([slow, references - slow]))


def regress_motion(
    data: Array, rows: Sequence[int], pose: tuple[Array, Array], rate: float
) -> None:
    """`pose` is at `rate` frames a second, from the first sample to the last."""
    positions, rotations = pose
    turns = Rotation.from_matrix(rotations)
    six = np.hstack([positions, (turns * turns.mean().inv()).as_rotvec()]).T
    # The tracker's jitter is worth picotesla, so only what a body can do is kept.
    six, frames = _slow_part(six, rate), np.linspace(0, len(positions) - 1, data.shape[1])
    spline = CubicSpline(np.arange(len(positions)), six, axis=1)
    _regress(data, rows, spline(frames))


def remove_lines(data: Array, rows: Sequence[int], hertz: Sequence[float], sfreq: float) -> None:
    """Spectrum interpolation: near each line and harmonic, it takes its neighbours' amplitude."""
    n, top = data.shape[1], min(sfreq / 2 - 1, _HIGHEST_LINE_HZ)
    lines = sorted({round(f * k, 6) for f in hertz for k in range(1, int(top / f) + 1)})
    if not lines or n < 16 * len(lines):
        return
    phases = 2 * np.pi * np.outer(lines, np.arange(n) / sfreq)
    waves = np.vstack([np.cos(phases), np.sin(phases)])
    reach = min(round(_EDGE_S * sfreq), n // 4)
    # Interpolation cannot reach the tapered ends, so there the lines are fitted instead.
    ends = [slice(0, 2 * reach), slice(n - 2 * reach, n)]
    fit, *end_fits = (_sine_fit(waves[:, part]) for part in (slice(None), *ends))
    frequencies, width = fft.rfftfreq(n, 1 / sfreq), max(_HALF_WIDTH_HZ, 1.01 * sfreq / n)
    edges = signal.windows.tukey(n, 2 * reach / n)
    for some in _groups(rows):
        rest = data[some] - np.linspace(data[some, 0], data[some, -1], n, axis=1)
        hum = (rest @ fit.T) @ waves
        before = fft.rfft((rest - hum) * edges)
        after = before.copy()
        for line in lines:
            away = np.abs(frequencies - line)
            inside, beside = away <= width, (away > width) & (away <= 2 * width)
            level = np.abs(before[:, beside]).mean(axis=1, keepdims=True)
            after[:, inside] = level * np.exp(1j * np.angle(before[:, inside]))
        data[some] += fft.irfft(after - before, n) - hum
        for part, end_fit in zip(ends, end_fits, strict=True):
            data[some, part] -= (
                ((rest - hum)[:, part] @ end_fit.T) @ waves[:, part] * (1 - edges[part])
            )


def _sine_fit(waves: Array) -> Array:
    tapered = waves * np.hanning(waves.shape[1])
    return np.linalg.pinv(tapered @ waves.T, rcond=1e-3) @ tapered


def _slow_part(rows: Array, rate: float) -> Array:
    sections = signal.butter(4, _SLOW_HZ, fs=rate, output="sos")
    return signal.sosfiltfilt(sections, rows, padlen=min(rows.shape[1] - 1, round(2 * rate)))


def _regress(data: Array, rows: Sequence[int], regressors: Array) -> None:
    """An offset is taken out too. The ends count for less, as filters are least sure of them."""
    centred = np.nan_to_num(regressors - regressors.mean(axis=1, keepdims=True))
    sizes = centred.std(axis=1, keepdims=True)
    design = np.vstack([np.ones(data.shape[1]), centred / np.where(sizes > 0, sizes, 1)])
    weights = np.sqrt(0.01 + signal.windows.tukey(data.shape[1]))
    fit = np.linalg.pinv((design * weights).T, rcond=1e-7) * weights
    for some in _groups(rows):
        data[some] -= (data[some] @ fit.T) @ design


def _groups(rows: Sequence[int]) -> list[Sequence[int]]:
    return [rows[at : at + _ROWS_AT_ONCE] for at in range(0, len(rows), _ROWS_AT_ONCE)]
