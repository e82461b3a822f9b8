"""What each axis of each scalp sensor reads of each term, from how it follows the references.

Both feel the same coils and the same room, so neither the coils' lags nor a passing tram matters.
"""

from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.units import NANO

_LAGS_S = 0.02, 5.0
_LAG_DOUBT = 1.0  # as a share of the references' own lag
_QUIET = 0.02 * NANO  # the least that a window is good to


@dataclass(frozen=True, eq=False)
class Responses:
    per_term: Array  # (sensors, 3, terms)
    errors: Array  # (terms,): the standard error of those, for a typical axis
    field: Array  # (windows, sensors, 3), with each sensor's lag taken out
    valid: Mask  # (sensors, 3)
    unrest: float  # the share of the field by which they misfit: about how far the head turns


def fit_responses(
    scalp: tuple[Array, Array], valid: Mask, terms: tuple[Array, Array], sizes: Array, lag: float
) -> Responses:
    """`scalp` is the (windows, sensors, 3) means and slopes of the readings.

    `terms` is the (windows, terms) field at the references, and the slope of their readings.
    `sizes` makes the terms comparable, and `lag` is the references'.
    """
    (means, slopes), (field, changes) = scalp, terms
    n, shape = len(field), means.shape[1:]
    design = np.column_stack([field * sizes / NANO, np.ones(n)])
    squares = (design[:, :-1] ** 2).sum(axis=1)
    means, slopes = means.reshape(n, -1) / NANO, slopes.reshape(n, -1) / NANO
    floor, unrest, variances = (_QUIET / NANO) ** 2, 0.0, 1 + 0.01 * squares
    for _ in range(4):
        weights = variances[:, None] ** -0.5
        ridge = np.diag([1.0] * len(sizes) + [0.0])  # for a term that was never stepped
        inverse = np.linalg.inv((design * weights).T @ (design * weights) + ridge)
        solve = inverse @ (design * weights**2).T

        def left(values: Array, solve: Array = solve) -> Array:
            return np.asarray(values - design @ (solve @ values))

        # A turning head adds slopes of its own, so only those that the references share are used.
        shared = left(changes * sizes / NANO) * weights
        explained = shared @ np.linalg.lstsq(shared, left(slopes) * weights, rcond=1e-3)[0]
        early = (-explained * left(means) * weights).reshape(n, *shape).sum(axis=(0, 2))
        power = (explained**2).reshape(n, *shape).sum(axis=(0, 2))
        doubt = (_LAG_DOUBT * lag) ** -2
        lags = np.clip((early + doubt * lag) / (power + doubt), *_LAGS_S)
        seen = means + slopes * np.repeat(lags, 3)
        # Of one axis in the middle of the pack. A normal square's median is 0.455 of its mean.
        misfits = np.median(left(seen)[:, valid.ravel()] ** 2, axis=1) / 0.455
        small = squares <= max(np.quantile(squares, 0.15), 1.0)
        floor = max(float(np.median(misfits[small])), (_QUIET / NANO) ** 2)
        large = np.maximum(misfits - floor, 0)[~small] / squares[~small]
        unrest = (
            float(np.mean(np.minimum(large, 4 * np.quantile(large, 0.75)))) if len(large) else 0
        )
        variances = np.maximum(floor + unrest * squares, misfits / 3)
    per_term = (solve @ seen)[:-1].T.reshape(*shape, -1) * sizes
    errors = np.sqrt(2 * np.diag(inverse)[:-1]) * sizes  # the windows overlap by half
    return Responses(
        per_term, errors, seen.reshape(n, *shape) * NANO, valid, float(np.sqrt(unrest))
    )
