"""Small, quick steps of the coils, read on the references' own signal."""

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.states import State
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.procedures.base import Adopt, Context, Enter, Procedure, Progress
from opmctl.units import NANO

NOT_FOLLOWING = "its analogue output does not follow the coils: check its cable and gain"

_STEP = 0.2 * NANO
_SETTLE_S = 0.06  # the slowest sensors on sale take 55 ms
_AVERAGE_S = 0.04
_REFERENCE_MISFIT = 0.5
_COIL_MISFIT = 0.3


def analogue_matrix(context: Context, repeats: int) -> Procedure[Array]:
    """(references, coils), with a row of zeros for a reference that was not usable throughout."""
    references, gate, expected = context.references, context.gate, context.field.expected
    start, settle = gate.currents, _SETTLE_S
    if references.wide_range and context.field.calibration:
        settle += 4 * context.field.calibration.reading_lag_s  # which is this signal's own
    steps = np.diag(min(_STEP, references.limits.min() / 3) / np.abs(expected).max(axis=0))
    changes, spans = np.zeros_like(expected), np.zeros(len(steps))
    usable = np.ones(len(changes), dtype=bool)
    for coil, step in enumerate(steps):
        for repeat in range(repeats):
            for sign in (1, -1) if repeat % 2 else (-1, 1):  # so that a steady drift cancels
                yield from context.reach(start + sign * step)
                yield from context.wait(settle)
                usable &= references.usable
                changes[:, coil] += sign * (yield from context.mean_signal(_AVERAGE_S))
                usable &= references.usable
                spans[coil] += sign * gate.currents[coil]
        yield Progress((coil + 1) / len(steps))
    yield from context.reach(start)
    yield from context.wait(settle)
    return changes * usable[:, None] / spans


def verify_references(context: Context, calibration: Calibration) -> Procedure[None]:
    """The matrix was measured over the serial lines, but tracking uses the analogue ones.

    QuSpin does not say whether the two agree in sign, and a cable can be in the wrong socket.
    Either would make tracking run away.
    """
    yield Enter(State.VERIFYING)
    references = context.references
    seen = yield from analogue_matrix(context, repeats=1)
    scale = np.abs(context.field.expected).max(axis=0)
    seen, known = seen / scale, calibration.matrix / scale
    flips = np.where((seen * known).sum(axis=1) < 0, -1.0, 1.0)
    misfit = np.linalg.norm(seen - flips[:, None] * known, axis=1)
    follows = misfit < _REFERENCE_MISFIT * np.linalg.norm(known, axis=1)
    # One that is out for another reason has had no chance to follow, and may come back.
    wrong = ~follows & references.usable
    references.bar(NOT_FOLLOWING, [references.names[index] for index in np.flatnonzero(wrong)])
    flips[~follows] = 1
    if (flips < 0).any():
        assert references.baseline is not None
        references.end_zeroing(references.baseline * flips)
        matrix, signs = calibration.matrix * flips[:, None], references.signs * flips
        yield Adopt(Calibration.of(context.rig, matrix, calibration.reading_lag_s, signs), True)


def verify_coils(context: Context, calibration: Calibration) -> Procedure[str | None]:
    """Try a stored matrix without zeroing any sensor. Returns why it must not be steered by."""
    yield Enter(State.VERIFYING)
    patience = context.now() + 2  # a reference that was dropped returns after one
    while not context.field.known and context.now() < patience:
        yield None
    if context.field.known:
        seen = yield from analogue_matrix(context, repeats=2)
    if not context.field.known:
        return f"Too few references are working: {context.references.describe_unusable()}."
    known = calibration.matrix * seen.any(axis=1, keepdims=True)
    misfit = np.linalg.norm(seen * known.any(axis=1, keepdims=True) - known, axis=0)
    if len(wrong := np.flatnonzero(~(misfit < _COIL_MISFIT * np.linalg.norm(known, axis=0)))):
        return f"The stored calibration no longer fits coil {context.coil_names(wrong)}."
    yield Adopt(calibration)
    return None
