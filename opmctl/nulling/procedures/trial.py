"""Small, quick steps of all the coils at once, read on the sensors' own signals."""

from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.nulling.estimate.dynamics import Answers, Dynamics, fit_answers
from opmctl.nulling.procedures.base import Context, Drive, Procedure, Progress
from opmctl.units import NANO

_STEP = 0.15 * NANO
_SECONDS_PER_COIL = 0.19
_DWELL_S = 0.025, 0.12
_WITNESSES = 8
_TRIES = 4
_PRECISE = 0.1  # the standard error, as a share of the most that a coil does to a reference


@dataclass(frozen=True, eq=False)
class Trial:
    matrix: Array  # (references, coils), with a row of zeros for one that could not be judged
    errors: Array
    judged: Mask
    felt: Array | None  # the most that each coil surely did to a scalp sensor, if there are any
    answers: Answers
    interval: float

    def dynamics(self, gains: Array) -> Dynamics:
        return Dynamics(gains, self.answers.delays, self.answers.lags, self.interval)


def try_coils(context: Context, strengths: Array) -> Procedure[Trial | None]:
    """`strengths` are the most that each coil should do to a reference, in T/A.

    Returns None if the field did not stay within the references' range.
    """
    references = context.references
    size, seconds = min(_STEP, references.limits.min() / 8), _SECONDS_PER_COIL * len(strengths)
    seconds, trial = max(seconds, 0.9), None
    for attempt in range(_TRIES):
        again = yield from _once(context, size / strengths, seconds, attempt)
        if again is None:
            if trial or not references.calm:
                break
            size /= 4  # it was the steps themselves
            continue
        trial, seen = again, np.abs(again.matrix).max(axis=0)
        if (again.errors < _PRECISE * np.maximum(seen, strengths / 5)).all():
            break
        size, seconds = size * 1.5, seconds * 1.5
    return trial


def random_turns(n: int, seconds: float, attempt: int) -> Array:
    """When each of `n` steps turns round: the same every time, so a simulation is exact."""
    dwells = np.random.default_rng(attempt).uniform(*_DWELL_S, (n, round(seconds * 40)))
    return dwells.cumsum(axis=1)


def _once(context: Context, steps: Array, seconds: float, attempt: int) -> Procedure[Trial | None]:
    references, witnesses, gate = context.references, context.field.witnesses, context.gate
    start, began, judged = gate.currents, context.now(), references.triable
    turns, rows = began + random_turns(len(steps), seconds, attempt), witnesses.rows
    some = slice(None, None, max(len(rows) // _WITNESSES, 1))
    samples, currents, intervals = [], [], []
    while context.now() < began + seconds:
        yield Drive(start + steps * (-1) ** (turns < context.now()).sum(axis=1))
        yield Progress((context.now() - began) / seconds)
        yield None
        judged = judged & references.triable & ~references.clipped
        if not context.field.can_steer(judged):
            break
        samples.append(np.vstack([references.samples, context.sensors.samples[rows[some]]]))
        currents.append(np.repeat((gate.currents - start)[:, None], samples[-1].shape[1], axis=1))
        intervals.append(context.interval())
    complete = context.now() >= began + seconds and len(samples) > 4
    yield from context.reach(start)
    if not complete:
        yield from context.let_arrive()
        return None
    tesla = np.nan_to_num(np.hstack(samples), posinf=0, neginf=0)
    answers = yield from fit_answers(tesla, np.hstack(currents), context.sfreq)
    (matrix, scalp), (errors, doubt) = (
        np.split(a, [len(judged)]) for a in (answers.matrix, answers.errors)
    )
    return Trial(
        matrix * judged[:, None],
        errors * judged[:, None],
        judged,
        (np.abs(scalp) - 3 * doubt).max(axis=0) if len(scalp) else None,
        answers,
        float(np.quantile(intervals, 0.75)),
    )
