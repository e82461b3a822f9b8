"""Small, quick steps of the coils, read on the references' analogue outputs."""

import numpy as np

from opmctl.aliases import Array
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.procedures.base import Bench, Stage, State
from opmctl.units import NANO

NOT_FOLLOWING = "its analogue output does not follow the coils: check its cable and gain"

_STEP = 0.2 * NANO
_SETTLE_S = 0.06  # the slowest sensors on sale take 55 ms
_AVERAGE_S = 0.04
_MISFIT = 0.5


def analogue_matrix(bench: Bench, repeats: int) -> Stage[Array]:
    """(references, coils), with a row of zeros for a reference that was not usable throughout."""
    references, start = bench.references, bench.gate.currents
    field = min(_STEP, references.limits.min() / 3)
    steps = np.diag(field / np.abs(bench.expected).max(axis=0))
    changes, spans = np.zeros_like(bench.expected), np.zeros(len(steps))
    usable = np.ones(len(changes), dtype=bool)
    for coil, step in enumerate(steps):
        for repeat in range(repeats):
            for sign in (1, -1) if repeat % 2 else (-1, 1):  # so that a steady drift cancels
                yield from bench.reach(start + sign * step)
                yield from bench.wait(_SETTLE_S)
                count = max(1, round(_AVERAGE_S / bench.period))
                for _ in range(count):
                    yield
                    changes[:, coil] += sign * references.analogue / count
                    usable &= references.usable
                spans[coil] += sign * bench.gate.currents[coil]
        bench.progress = (coil + 1) / len(steps)
    yield from bench.reach(start)
    yield from bench.wait(_SETTLE_S)
    return changes * usable[:, None] / spans


def verify(bench: Bench) -> Stage[None]:
    """The matrix was measured over the serial lines, but tracking uses the analogue ones.

    QuSpin does not say whether the two agree in sign, and a cable can be in the wrong socket.
    Either would make tracking run away.
    """
    bench.enter(State.VERIFYING)
    references, calibration = bench.references, bench.calibration
    assert calibration is not None and references.baseline is not None
    seen = yield from analogue_matrix(bench, repeats=1)
    scale = np.abs(bench.expected).max(axis=0)
    seen, known = seen / scale, calibration.matrix / scale
    flips = np.where((seen * known).sum(axis=1) < 0, -1.0, 1.0)
    misfit = np.linalg.norm(seen - flips[:, None] * known, axis=1)
    follows = misfit < _MISFIT * np.linalg.norm(known, axis=1)
    # One that is out for another reason has had no chance to follow, and may come back.
    wrong = ~follows & references.usable
    references.bar(NOT_FOLLOWING, [references.names[index] for index in np.flatnonzero(wrong)])
    flips[~follows] = 1
    if (flips < 0).any():
        references.baseline = references.baseline * flips
        matrix, signs = calibration.matrix * flips[:, None], references.signs * flips
        bench.announce(Calibration.of(bench.rig, matrix, calibration.reading_lag_s, signs))
