"""The tracking gains that suit the coils as they were measured."""

import numpy as np
from numpy.typing import NDArray

from opmctl.aliases import Array
from opmctl.messages.status import Gains
from opmctl.nulling.estimate.dynamics import Dynamics
from opmctl.nulling.estimate.mains import mains_response
from opmctl.nulling.estimate.phase import turn

USUAL_PEAK_DB = 2.5

_MOST_KP = 2.0  # more would only run into the slew limit


def loop_gain(dynamics: Dynamics, gains: Gains, hertz: Array) -> NDArray[np.complex128]:
    """(coils, hertz). The mean of a block, and holding the output, each add half an interval."""
    interval, s = dynamics.interval, 2j * np.pi * hertz
    change = 1 - turn(-s * interval)
    pid = gains.kp + gains.ki_per_s * interval / change + gains.kd_s * change / interval
    coils = turn(-s * (dynamics.delays[:, None] + interval)) / (1 + s * dynamics.lags[:, None])
    blocks = np.sinc(hertz * interval) ** 2
    return np.asarray(dynamics.gains[:, None] * coils * blocks * pid)


def left_over(
    dynamics: Dynamics, gains: Gains, hertz: Array, mains_hz: float
) -> NDArray[np.complex128]:
    """(2, coils, hertz): what the loop leaves of a signal at its outputs, and of a field.

    P and D still act near half the loop's rate, so it allows for aliases and the mains filter.
    """
    aliases = np.arange(-3, 4)[:, None] / dynamics.interval + hertz
    loops = loop_gain(dynamics, gains, aliases.ravel()).reshape(-1, *aliases.shape)
    loops = loops * mains_response(aliases, mains_hz)
    sampled = 1 / (1 + loops.sum(axis=1))
    return np.array([sampled, 1 - loops[:, len(aliases) // 2] * sampled])


def peak(dynamics: Dynamics, gains: Gains) -> float:
    """The most that the loop amplifies any frequency; infinite if it is unstable."""
    hertz = np.geomspace(0.01, 0.5 / dynamics.interval, 300)
    distance = 1 + loop_gain(dynamics, gains, hertz)
    turned = np.unwrap(np.angle(distance))[:, -1]
    # The block's mean hides what folds back at the highest frequency, which a large P or D feeds.
    direct = dynamics.gains * -np.expm1(-dynamics.interval / dynamics.lags)
    folded = direct.max() * (gains.kp + 2 * gains.kd_s / dynamics.interval)
    if (np.abs(turned) > np.pi).any() or folded > 2:
        return np.inf
    return float(1 / np.abs(distance).min())


def suited(dynamics: Dynamics, peak_dB: float = USUAL_PEAK_DB) -> Gains:
    """The highest integral gain that amplifies nothing by more. P makes up for a slow amplifier."""
    lag = float(dynamics.lags.min())
    leads = [0.0, lag / 2, lag] if lag > dynamics.delay / 3 else [0.0]
    return max((_highest(dynamics, lead, 10 ** (peak_dB / 20)) for lead in leads), key=_integral)


def _highest(dynamics: Dynamics, lead: float, most: float) -> Gains:
    def gains(ki: float) -> Gains:
        ki = float(f"{ki:.3g}")
        return Gains(round(min(ki * lead, _MOST_KP), 3), ki, 0.0)

    low, high = 0.01, 2 / dynamics.interval
    while high > 1.005 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if peak(dynamics, gains(middle)) <= most else (low, middle)
    return gains(low)


def _integral(gains: Gains) -> float:
    return gains.ki_per_s
