"""Steps of the coils, read on the references' wide-range readings: what does each coil do?"""

import numpy as np

from opmctl.aliases import Array
from opmctl.fields.coil_model import confused
from opmctl.messages.states import State
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.estimate.readings import Lags, Response, Step
from opmctl.nulling.procedures.base import Context, Enter, NullingFailed, Procedure, Progress
from opmctl.nulling.procedures.readings import Reader
from opmctl.rig.coils import own_terms, reference_patterns
from opmctl.units import NANO

MOST_MISFIT = 0.04

_FAIR = 2 * MOST_MISFIT
_TRIES = 6
_STRONGEST, _WEAKEST = 8.0, 0.2  # of what the rig file says: what probes are ready for
_DEAD = 0.1
_CHECK_TOLERANCE = 0.15


def measure(reader: Reader) -> Procedure[Calibration]:
    """Step each coil up and down in turn, and again for as long as its fit is in doubt."""
    context = reader.context
    yield Enter(State.MEASURING)
    yield from reader.approach()
    expected = context.field.expected
    reader.matrix = expected * (yield from _scout(reader))
    tried: list[list[Step]] = [[] for _ in context.rig.coils]
    while True:
        found = [
            _best(reader, steps, column) for steps, column in zip(tried, expected.T, strict=True)
        ]
        wanting = [c for c, (_, misfit) in enumerate(found) if misfit > MOST_MISFIT]
        yield Progress(1 - len(wanting) / len(found))
        if not (wanting := [coil for coil in wanting if len(tried[coil]) < _TRIES]):
            break
        coil = min(wanting, key=lambda coil: len(tried[coil]))
        own = np.eye(len(tried))[coil] * _steps(reader)
        step = yield from reader.probe(own, reader.dwell)
        response = _response(reader, step)
        if response.misfit > MOST_MISFIT and reader.finds_top_speed(step):
            continue
        tried[coil].append(step)
        strength = np.abs(response.tesla).max() / step.step[coil] / np.abs(expected[:, coil]).max()
        if response.misfit < 0.3 or strength < _WEAKEST:
            reader.matrix[:, coil] = expected[:, coil] * max(strength, _WEAKEST)
    matrix = np.column_stack([column for column, _ in found])
    matrix *= matrix.all(axis=1, keepdims=True)  # a reference that came and went is left out
    calibration = accept(context, matrix, reader.lag, context.references.signs)
    reader.matrix = matrix
    return calibration.model_copy(update={"misfit": round(max(misfit for _, misfit in found), 4)})


def _scout(reader: Reader) -> Procedure[Array]:
    """How many times too strong each coil is, from a step of all that is small enough for any."""
    field, own = reader.context.field, own_terms(reader.context.rig)
    reader.matrix = field.expected.copy()
    step = yield from reader.probe(_steps(reader) / _STRONGEST, max(0.6 * reader.dwell, 0.55))
    response = _response(reader, step)
    reader.forget()  # so small a step says little of the lags
    if response.misfit > _FAIR:
        response = step.response(Lags.alike(reader.lag, len(field.expected)))
    seen = np.linalg.pinv(field.expected @ (own * step.step).T) @ response.tesla
    return np.clip(np.abs(seen) @ own / 1.2, 1, _STRONGEST)


def _best(reader: Reader, steps: list[Step], expected: Array) -> tuple[Array, float]:
    """A coil's column of the matrix, and its misfit."""
    if not steps:
        return expected, np.inf
    columns, misfits = [], []
    for step in steps:
        response = _response(reader, step)
        columns.append(response.tesla / step.step.sum())
        size = np.abs(columns[-1]).max()
        brief = np.ptp(step.times) < 2.5 * reader.lag  # it has not shown where it was heading
        # Of a coil that does nothing, it is enough to be sure of that.
        share = (
            size / max(size, 5 * _DEAD * np.abs(expected).max())
            if _is_dead(columns[-1], expected)
            else 1
        )
        misfits.append(max(response.misfit * share, brief * _FAIR))
    best = int(np.argmin(misfits))
    if misfits[best] <= MOST_MISFIT:
        return columns[best], misfits[best]
    # Noise averages out, and sensors that are no plain lag misfit alike each time. A disturbance
    # does neither, so steps that agree with each other are believed.
    fair = [column for column, misfit in zip(columns, misfits, strict=True) if misfit < _FAIR]
    if len(fair) < 2 and len(columns) < 3:
        return columns[best], misfits[best]
    agreeing = fair if len(fair) > 1 else columns
    middle = np.median(agreeing, axis=0)
    spread = np.sort(np.abs(np.array(agreeing) - middle).max(axis=1))[:3].max()
    return middle, float(spread / np.abs(middle).max())


def _response(reader: Reader, step: Step) -> Response:
    assert reader.lags
    return step.response(reader.lags)


def _is_dead(column: Array, expected: Array) -> bool:
    return bool(np.linalg.norm(column) < _DEAD * np.linalg.norm(expected))


def accept(context: Context, matrix: Array, lag: float, signs: Array | None) -> Calibration:
    """A measured matrix as a calibration, unless it shows a fault."""
    working, ideal = np.abs(matrix).max(axis=1, keepdims=True) > 0, reference_patterns(context.rig)
    if confused(ideal * working, ideal):
        lost = [context.references.names[index] for index in np.flatnonzero(~working)]
        raise NullingFailed(f"Too few references are working without {', '.join(lost)}.")
    pairs = enumerate(zip(matrix.T, (context.field.expected * working).T, strict=True))
    if dead := [coil for coil, columns in pairs if _is_dead(*columns)]:
        raise NullingFailed(
            f"No response from coil {context.coil_names(dead)}. "
            "Check the amplifier, the cable and the output named in the rig file."
        )
    mend = "Check that each output drives its own coil, and where the references are."
    require_distinct(context, matrix, mend)
    return Calibration.of(context.rig, matrix, lag, signs)


def still_holds(reader: Reader, calibration: Calibration) -> Procedure[bool]:
    """Step all the coils at once, and see whether the stored matrix predicts the result.

    A reversed lead would turn the loop into a runaway, so a stored matrix is never taken on trust.
    """
    context = reader.context
    field, own = context.field, own_terms(context.rig)
    if not field.sufficient and context.references.usable.all():
        return False
    yield Enter(State.CHECKING)
    yield from reader.approach()
    # Unequal steps of both signs, so that two swapped coils cannot pass for each other. Those of
    # one term all push it the same way, or they could cancel.
    polarity = np.sign((field.model.terms_per_amp * own).sum(axis=0))
    ways = (-1) ** np.arange(len(own)) * polarity[own.argmax(axis=1)]
    steps = _steps(reader) * np.geomspace(1, 0.4, len(polarity)) * polarity * (ways @ own)
    failures = 0
    for _ in range(_TRIES):
        step = yield from reader.probe(steps, reader.dwell)
        seen = _response(reader, step)
        working = calibration.matrix.any(axis=1) & context.references.usable
        if not steps.all() or (step.tesla.any(axis=1) != working).any():
            return False  # a reference has been mended since, or has come and gone just now
        made = field.model.terms_per_amp @ step.step
        wrong_by = np.abs(field.terms_in(seen.tesla) / made - 1).max()
        doubt = (
            seen.misfit * np.abs(seen.tesla).max() / np.abs(field.model.matrix @ step.step).max()
        )
        if doubt > MOST_MISFIT and reader.finds_top_speed(step):
            continue
        if wrong_by < _CHECK_TOLERANCE and doubt < _FAIR:
            return True
        # A small error may be a disturbance that the fit has swallowed, so it must come twice.
        failures += (doubt < MOST_MISFIT) * (1 + (wrong_by > 2 * _CHECK_TOLERANCE))
        if failures > 1:
            break
    return False


def require_distinct(context: Context, matrix: Array, mend: str) -> None:
    """Coils of one term need not be told apart, so they count as one."""
    expected, own = context.field.expected, own_terms(context.rig)
    polarity = np.where((matrix * expected).sum(axis=0) < 0, -1, 1)
    if terms := confused((matrix * polarity) @ own.T, expected @ own.T):
        names = context.coil_names(np.flatnonzero(own[terms].any(axis=0)))
        what = f"tell coils {names} apart" if len(terms) > 1 else f"see coil {names}"
        raise NullingFailed(f"The references cannot {what}. {mend}")


def _steps(reader: Reader) -> Array:
    """Currents that should move the most affected reference by `probe_nT`."""
    sizes = np.abs(reader.matrix).max(axis=0)
    steps = reader.context.rig.nulling.probe_nT * NANO / np.where(sizes > 0, sizes, np.inf)
    return np.minimum(steps, reader.context.gate.limits / 2)
