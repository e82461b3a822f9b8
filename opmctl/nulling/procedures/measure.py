"""Stages that move the coils to see what the references make of it."""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.estimate.response import confused_coils, dead_coils, fit_response, lagged
from opmctl.nulling.procedures.base import Bench, NullingFailed, Stage, State
from opmctl.units import NANO

_LAGS_PER_STEP = 3
_CHECK_TOLERANCE = 0.15


def measure(bench: Bench) -> Stage[Calibration]:
    """Step each coil up and down in turn, and fit the coil-to-reference matrix."""
    bench.forget_calibration()
    times, currents, readings = yield from _probe(bench, State.MEASURING, np.diag(_steps(bench)))
    lags = bench.rig.nulling.reading_lag_s * np.geomspace(0.25, 4, 17)
    matrix, lag = fit_response(times, currents, readings, lags.tolist())
    return accept(bench, matrix, lag, bench.references.signs)


def accept(bench: Bench, matrix: Array, lag: float, signs: Array | None) -> Calibration:
    """A measured matrix as a calibration, unless it shows a fault."""
    working = np.abs(matrix).max(axis=1, keepdims=True) > 0
    if confused_coils(bench.expected * working, bench.expected):
        lost = [bench.references.names[index] for index in np.flatnonzero(~working)]
        raise NullingFailed(f"Too few references are working without {', '.join(lost)}.")
    if dead := dead_coils(matrix, bench.expected * working):
        raise NullingFailed(
            f"No response from coil {bench.coil_names(dead)}. "
            "Check the amplifier, the cable and the output named in the rig file."
        )
    require_distinct(
        bench, matrix, "Check that each output drives its own coil, and where the references are."
    )
    return Calibration.of(bench.rig, matrix, lag, signs)


def still_holds(bench: Bench, calibration: Calibration) -> Stage[bool]:
    """Step all the coils at once, and see whether the stored matrix predicts the result.

    A reversed lead would turn the loop into a runaway, so a stored matrix is never taken on trust.
    """
    n_coils = len(bench.rig.coils)
    if not bench.decoupler.sufficient and bench.references.usable.all():
        return False
    # Unequal steps of both signs, so that two swapped coils cannot pass for each other.
    steps = _steps(bench) * np.geomspace(1, 0.4, n_coils) * (-1) ** np.arange(n_coils)
    times, currents, readings = yield from _probe(bench, State.CHECKING, [steps])
    if np.abs(np.ptp(currents, axis=0) / steps).min() < 0.5:
        return False  # a coil too slow to take its step has shown nothing
    if (readings.any(axis=0) != (calibration.matrix.any(axis=1) & bench.references.usable)).any():
        return False  # a reference has been mended since, or has come and gone just now
    # Coils slew at their own rates, so each gets the time course that it really had.
    lag = calibration.reading_lag_s
    surprise = bench.decoupler.error(readings.T).T - lagged(times, currents, lag)
    for coil in range(n_coils):
        wrong_by, _ = fit_response(times, currents[:, [coil]], surprise[:, [coil]], [lag])
        if not abs(wrong_by.item()) < _CHECK_TOLERANCE:
            return False
    return True


def require_distinct(bench: Bench, matrix: Array, mend: str) -> None:
    if confused := confused_coils(matrix, bench.expected):
        names = bench.coil_names(confused)
        what = f"tell coils {names} apart" if len(confused) > 1 else f"see coil {names}"
        raise NullingFailed(f"The references cannot {what}. {mend}")


def _steps(bench: Bench) -> Array:
    """Currents that should move the most affected reference by `probe_nT`."""
    steps = bench.rig.nulling.probe_nT * NANO / np.abs(bench.expected).max(axis=0)
    return np.minimum(steps, bench.gate.limits / 2)


def _probe(
    bench: Bench, state: State, steps: Sequence[Array] | Array
) -> Stage[tuple[Array, Array, Array]]:
    """Add each of `steps` to the currents, then take it away. Returns what `fit_response` takes."""
    bench.enter(state)
    start = bench.gate.currents
    yield from bench.await_zeroing()
    yield from bench.wait(2 * bench.lag)
    yield from bench.next_reading()
    schedule = [sign * step for step in steps for sign in (1, -1)]
    times, currents, readings = [], [], []
    usable = bench.references.usable.copy()
    for index, step in enumerate(schedule):
        bench.wanted = start + step
        end = bench.time + _LAGS_PER_STEP * bench.lag
        while bench.time < end:
            reading, flowing = yield from bench.next_reading()
            times.append(bench.time)
            currents.append(flowing - start)
            readings.append(reading)
            usable &= bench.references.usable
            left = max(end - bench.time, 0) / (_LAGS_PER_STEP * bench.lag)
            bench.progress = (index + 1 - left) / len(schedule)
    bench.wanted = start
    return np.array(times), np.array(currents), np.array(readings) * usable
