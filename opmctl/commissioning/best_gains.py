"""The three gains that reject most at 1 Hz, without amplifying any frequency by too much."""

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from opmctl.aliases import Array
from opmctl.messages.status import Gains
from opmctl.nulling.control.gains import left_over, peak, suited
from opmctl.nulling.estimate.dynamics import Dynamics

_MOST_KP = 2.0  # more would only run into the slew limit
_MARGIN = 0.985  # for errors in the measured delay


def best_gains(dynamics: Dynamics, most: float, mains_hz: float) -> Gains:
    """`most` is a ratio. If the search does no better, the gains are those that tracking picks."""
    plain = suited(dynamics, 20 * np.log10(most))
    hertz = np.linspace(0.1, 0.5 / dynamics.interval, 400)
    hertz = np.concatenate([[1.0], np.geomspace(0.05, hertz[-1], 100), hertz])
    scales = np.array([1.0, plain.ki_per_s, dynamics.interval])

    def left(scaled: Array) -> Array:
        return np.abs(left_over(dynamics, Gains(*scaled * scales), hertz, mains_hz)).max(
            axis=(0, 1)
        )

    found = minimize(  # type: ignore[call-overload]
        lambda scaled: np.log(left(scaled)[0]) - 0.1 * scaled[1],
        np.array([plain.kp, 0.9, 0.0]),
        method="SLSQP",
        bounds=[(0, _MOST_KP), (0.5, 2), (0, 1)],
        constraints=NonlinearConstraint(left, -np.inf, max(_MARGIN * most, 1.01)),
    )
    gains = Gains(*(float(f"{gain:.3g}") for gain in (found.x * scales).round(6)))
    sound = np.isfinite(peak(dynamics, gains)) and left(found.x).max() <= most
    return gains if sound and gains.ki_per_s > plain.ki_per_s else plain
