"""From a wanted change in each term to coil currents that are within their limits."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.fields.coil_model import CoilModel


@dataclass(frozen=True, eq=False)
class Allocation:
    currents: Array
    limited: Mask  # the coils that would have gone beyond their limits
    unserved: Mask  # the terms that no other coil could take over


class Allocator:
    def __init__(self, model: CoilModel, limits: Array) -> None:
        self._terms_per_amp, self._limits = model.terms_per_amp, limits
        self._inverse = lru_cache(64)(lambda held: model.inverse(~np.frombuffer(held, dtype=bool)))
        self._none = np.zeros(len(limits), dtype=bool)

    def allocate(self, currents: Array, change: Array) -> Allocation:
        """A coil that reaches its limit stays there, and the others share what is left to do."""
        limited, start, left = self._none, currents, change
        while True:
            inverse, unserved = self._inverse(limited.tobytes())
            wanted = start + inverse @ left
            if not (beyond := np.abs(wanted) > self._limits).any() or not (beyond & ~limited).any():
                return Allocation(wanted, limited, unserved)
            limited, start = (
                limited | beyond,
                np.where(beyond, np.copysign(self._limits, wanted), start),
            )
            left = change - self._terms_per_amp @ (start - currents)
