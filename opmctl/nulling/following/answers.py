"""Whether the helmet answers steps of the field as the tracker and the coils' model say it will."""

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Mask
from opmctl.fields.local import N_LINEAR, WEIGHTS
from opmctl.nulling.estimate.dynamics import Answers, Dynamics
from opmctl.nulling.following.state import Answered

_MOST_TURN_DEG = 35
_GAINS = 0.35, 2.0


def judge(answers: Answers, stepped: Mask, interval: float) -> Answered:
    """`answers.matrix` is (8, stepped terms): what was felt of one unit of each."""
    weights = WEIGHTS[:N_LINEAR]
    loop = (answers.matrix * weights[:, None] / weights[stepped])[stepped]
    # Each eigenvalue is the gain and phase of one of the loop's modes.
    modes = np.linalg.eigvals(loop)
    turn = np.eye(3)
    turn[:, stepped[:3]] = answers.matrix[:3, : stepped[:3].sum()]
    uniform, problem = np.linalg.eigvals(turn), None
    if np.abs(uniform).min() > _GAINS[0] and _turned(uniform):
        problem = (
            "The helmet feels the coils from another side than the tracker implies. Check axes "
            "and body_axes under [tracker], and the coils' leads."
        )
    elif np.abs(modes).min() < _GAINS[0] or np.abs(modes).max() > _GAINS[1] or _turned(modes):
        problem = (
            "The helmet does not feel the coils as it should. Check their amplifiers and leads."
        )
    # A sensor that is yet to be calibrated reads low, so no gain is taken to be under 1.
    gains = np.full(len(loop), max(float(np.abs(modes).max()), 1.0))
    delays, lags = (np.full(len(loop), np.median(each)) for each in (answers.delays, answers.lags))
    return Answered(turn, Dynamics(gains, delays, lags, interval), problem)


def _turned(modes: NDArray[np.inexact]) -> bool:
    return bool(np.degrees(np.abs(np.angle(modes))).max() > _MOST_TURN_DEG)
