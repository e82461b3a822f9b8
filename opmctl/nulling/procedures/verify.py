"""Whether each reference, and each coil, answers as the calibration says it does."""

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.messages.states import State
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.estimate.dynamics import Dynamics
from opmctl.nulling.procedures.base import Adopt, Context, Enter, NullingFailed, Procedure
from opmctl.nulling.procedures.trial import Trial, try_coils

# Of the calibration's figure. Quick steps see less than slow ones where the walls lag.
_USUAL_GAINS = 0.7, 1.1
_REFERENCE_MISFIT = 0.5
_COIL_MISFIT = 0.22
_LIFELESS = 0.2
_FELT = 0.05


def measure_quickly(context: Context) -> Procedure[tuple[Array, Dynamics]]:
    """The matrix, for references that give no field-zero readings."""
    strengths = np.abs(context.field.expected).max(axis=0)
    yield from context.let_arrive()
    if (trial := (yield from try_coils(context, strengths))) is None:
        raise NullingFailed(f"{_too_few(context)} Check their cables, and that the room is still.")
    answered = (np.abs(trial.matrix) / strengths).max(axis=1) > 0.02
    matrix = trial.matrix * answered[:, None] if answered.any() else trial.matrix
    return matrix, trial.dynamics(np.ones(len(strengths)))


def verify_references(context: Context, calibration: Calibration, store: bool) -> Procedure[None]:
    """The matrix was measured over the serial lines, but tracking uses the analogue ones.

    QuSpin does not say whether the two agree in sign, and a cable can be in the wrong socket.
    Either would make tracking run away. If the field leaves their range, nothing changes.
    """
    yield Enter(State.VERIFYING)
    references, known = context.references, calibration.matrix
    if (trial := (yield from try_coils(context, np.abs(known).max(axis=0)))) is None:
        return
    flips = np.where((trial.matrix * known / (known**2).max(axis=0)).sum(axis=1) < 0, -1.0, 1.0)
    wrong, lifeless = _judge_references(trial, known * flips[:, None])
    references.note_trial(wrong, lifeless)
    flips[wrong | ~trial.judged | references.by_hand] = 1
    if flipped := bool((flips < 0).any()):
        assert references.baseline is not None
        references.end_zeroing(references.baseline * flips)
        known, signs = known * flips[:, None], references.signs * flips
        turned = Calibration.of(context.rig, known, calibration.reading_lag_s, signs)
        calibration = turned.model_copy(update={"misfit": calibration.misfit})
    gains = _gains(trial, known, trial.judged & ~wrong)
    yield Adopt(calibration, flipped and store, trial.dynamics(np.clip(gains, 0.5, 2)))


def verify_coils(context: Context, calibration: Calibration) -> Procedure[str | None]:
    """Try a matrix without zeroing any sensor. References that do not follow it are left out.

    Returns why the coils must not be steered by it. If nothing could be seen, nothing changes.
    """
    yield Enter(State.VERIFYING)
    references, known = context.references, calibration.matrix
    if (trial := (yield from try_coils(context, np.abs(known).max(axis=0)))) is None:
        return None
    wrong, lifeless = _judge_references(trial, known)
    # One sensor that is at odds with the rest is at fault itself. Several point to a coil, unless
    # they answer nothing although the scalp sensors do.
    if references.in_one_sensor(wrong):
        faulty = wrong
    else:
        felt = trial.felt is not None and (trial.felt > _FELT * np.abs(known).max(axis=0)).all()
        faulty = lifeless & (felt or references.in_one_sensor(lifeless))
    working = trial.judged & ~faulty & known.any(axis=1)
    gains = _gains(trial, known, working)
    left = (trial.matrix - known * np.clip(gains, *_USUAL_GAINS))[working]
    misfit = np.linalg.norm(left, axis=0) - 2 * np.linalg.norm(trial.errors[working], axis=0)
    allowed = _COIL_MISFIT * np.linalg.norm(known, axis=0)
    if len(coils := np.flatnonzero(misfit > allowed)):
        yield Adopt(calibration)
        return f"The stored calibration no longer fits coil {context.coil_names(coils)}."
    references.note_trial(faulty, lifeless & faulty)
    old = context.field.dynamics
    seen = np.linalg.norm(known[working], axis=0) > allowed  # or its lag is anyone's guess
    dynamics = trial.dynamics(np.clip(gains, 0.5, 2)) if seen.all() or old is None else old
    yield Adopt(calibration, dynamics=dynamics)
    return None


def try_stored(context: Context, calibration: Calibration) -> Procedure[str | None]:
    """As `verify_coils`, for a matrix that has yet to be seen to hold."""
    yield Enter(State.VERIFYING)
    patience = context.now() + 2  # a reference that was dropped returns after one
    while not context.field.known and context.now() < patience:
        yield None
    if context.field.known and (problem := (yield from verify_coils(context, calibration))):
        return problem
    return None if context.field.dynamics else _too_few(context)


def _too_few(context: Context) -> str:
    return f"Too few references are working: {context.references.describe_unusable()}."


def _judge_references(trial: Trial, known: Array) -> tuple[Mask, Mask]:
    """Those that surely do not answer as `known` says, and those of them that answer nothing."""
    scale = np.abs(known).max(axis=0)

    def size(matrix: Array) -> Array:
        return np.asarray(np.linalg.norm(matrix / scale, axis=1))

    lifeless = trial.judged & (size(trial.matrix) < _LIFELESS * size(known))
    gains = np.clip(_gains(trial, known, trial.judged & ~lifeless), *_USUAL_GAINS)
    misfit = size(trial.matrix - known * gains) - 2 * size(trial.errors)
    wrong = trial.judged & (misfit >= _REFERENCE_MISFIT * size(known))
    wrong |= trial.judged & ~known.any(axis=1)  # it was not there when the coils were measured
    return wrong, lifeless & wrong


def _gains(trial: Trial, known: Array, rows: Mask) -> Array:
    """What each coil did to those references, over what it should have. 1 if they cannot tell."""
    prior = 0.01 * (known**2).sum(axis=0)
    overlap = (trial.matrix * known)[rows].sum(axis=0)
    return np.asarray((overlap + prior) / ((known[rows] ** 2).sum(axis=0) + prior))
