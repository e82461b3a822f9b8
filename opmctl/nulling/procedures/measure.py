"""Steps of the coils, read on the references' wide-range readings: what does each coil do?"""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.fields.coil_model import confused
from opmctl.messages.states import State
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.estimate.response import dead_coils, fit_response, lagged
from opmctl.nulling.procedures.base import (
    Context,
    Drive,
    Enter,
    NullingFailed,
    Procedure,
    Progress,
)
from opmctl.rig.coils import own_terms, reference_patterns
from opmctl.units import NANO

_LAGS_PER_STEP = 3
_CHECK_TOLERANCE = 0.15
_QUICKEST_LAG_S = 0.01


def measure(context: Context) -> Procedure[Calibration]:
    """Step each coil up and down in turn, and fit the coil-to-reference matrix."""
    probe = yield from _probe(context, State.MEASURING, np.diag(_steps(context)))
    guess = context.rig.nulling.reading_lag_s
    quickest = _QUICKEST_LAG_S if context.references.wide_range else guess / 4
    matrix, lag = fit_response(*probe, np.geomspace(quickest, 4 * guess, 17).tolist())
    return accept(context, matrix, lag, context.references.signs)


def accept(context: Context, matrix: Array, lag: float, signs: Array | None) -> Calibration:
    """A measured matrix as a calibration, unless it shows a fault."""
    working, ideal = np.abs(matrix).max(axis=1, keepdims=True) > 0, reference_patterns(context.rig)
    if confused(ideal * working, ideal):
        lost = [context.references.names[index] for index in np.flatnonzero(~working)]
        raise NullingFailed(f"Too few references are working without {', '.join(lost)}.")
    if dead := dead_coils(matrix, context.field.expected * working):
        raise NullingFailed(
            f"No response from coil {context.coil_names(dead)}. "
            "Check the amplifier, the cable and the output named in the rig file."
        )
    mend = "Check that each output drives its own coil, and where the references are."
    require_distinct(context, matrix, mend)
    return Calibration.of(context.rig, matrix, lag, signs)


def still_holds(context: Context, calibration: Calibration) -> Procedure[bool]:
    """Step all the coils at once, and see whether the stored matrix predicts the result.

    A reversed lead would turn the loop into a runaway, so a stored matrix is never taken on trust.
    """
    field, own = context.field, own_terms(context.rig)
    if not field.sufficient and context.references.usable.all():
        return False
    # Unequal steps of both signs, so that two swapped coils cannot pass for each other. Those of
    # one term all push it the same way, or they could cancel.
    polarity = np.sign((field.model.terms_per_amp * own).sum(axis=0))
    ways = (-1) ** np.arange(len(own)) * polarity[own.argmax(axis=1)]
    steps = _steps(context) * np.geomspace(1, 0.4, len(polarity)) * polarity * (ways @ own)
    times, currents, readings = yield from _probe(context, State.CHECKING, [steps])
    if not steps.all() or np.abs(np.ptp(currents, axis=0) / steps).min() < 0.5:
        return False  # a coil too slow to take its step has shown nothing
    if (readings.any(axis=0) != (calibration.matrix.any(axis=1) & context.references.usable)).any():
        return False  # a reference has been mended since, or has come and gone just now
    # Coils slew at their own rates, so each term gets the time course that it really had.
    lag, made = calibration.reading_lag_s, currents @ field.model.terms_per_amp.T
    surprise = field.terms_in(readings.T).T - lagged(times, made, lag)
    for term in range(len(own)):
        wrong_by, _ = fit_response(times, made[:, [term]] / NANO, surprise[:, [term]] / NANO, [lag])
        if not abs(wrong_by.item()) < _CHECK_TOLERANCE:
            return False
    return True


def require_distinct(context: Context, matrix: Array, mend: str) -> None:
    """Coils of one term need not be told apart, so they count as one."""
    expected, own = context.field.expected, own_terms(context.rig)
    polarity = np.where((matrix * expected).sum(axis=0) < 0, -1, 1)
    if terms := confused((matrix * polarity) @ own.T, expected @ own.T):
        names = context.coil_names(np.flatnonzero(own[terms].any(axis=0)))
        what = f"tell coils {names} apart" if len(terms) > 1 else f"see coil {names}"
        raise NullingFailed(f"The references cannot {what}. {mend}")


def _steps(context: Context) -> Array:
    """Currents that should move the most affected reference by `probe_nT`."""
    steps = context.rig.nulling.probe_nT * NANO / np.abs(context.field.expected).max(axis=0)
    return np.minimum(steps, context.gate.limits / 2)


def _probe(
    context: Context, state: State, steps: Sequence[Array] | Array
) -> Procedure[tuple[Array, Array, Array]]:
    """Add each of `steps` to the currents, then take it away. Returns what `fit_response` takes."""
    yield Enter(state)
    start, seconds = context.gate.currents, _LAGS_PER_STEP * context.lag
    yield from context.await_zeroing()
    yield from context.wait(2 * context.lag)
    yield from context.next_reading()
    schedule = [sign * step for step in steps for sign in (1, -1)]
    times, currents, readings = [], [], []
    usable = context.references.usable.copy()
    for index, step in enumerate(schedule):
        yield Drive(start + step)
        end = context.now() + seconds
        while context.now() < end:
            reading, flowing = yield from context.next_reading()
            times.append(context.now())
            currents.append(flowing - start)
            readings.append(reading)
            usable &= context.references.usable
            yield Progress((index + 1 - max(end - context.now(), 0) / seconds) / len(schedule))
    yield Drive(start)
    return np.array(times), np.array(currents), np.array(readings) * usable
