"""Notices when tracking makes things worse, and remembers the currents from before it did."""

import numpy as np

from opmctl.aliases import Array

_SNAPSHOT_S = 0.25
_SWING_MEMORY_S = 1.0
_MOST_SWINGS = 5
# Shares of the runaway distance.
_QUIET = 0.1
_SWING = 0.2


class Guard:
    def __init__(
        self, currents: Array, terms_per_amp: Array, runaway: Array, period: float
    ) -> None:
        """`runaway` is how far the coils may take each term from its last good value."""
        self.last_good = currents
        self._candidate = currents
        self._terms_per_amp, self._runaway = terms_per_amp, runaway
        self._blocks_per_snapshot = max(1, round(_SNAPSHOT_S / period))
        self._forgetting = np.exp(-period / _SWING_MEMORY_S)
        self._quiet_blocks = 0
        self._quiet_sum = np.zeros_like(currents)
        self._side = np.zeros_like(runaway)
        self._swings = np.zeros_like(runaway)

    def check(self, error: Array, currents: Array) -> tuple[str, list[int]] | None:
        """What is wrong, and with which terms, if anything is."""
        size = error / self._runaway
        self._swings *= self._forgetting
        if np.abs(size).max() < _QUIET:
            self._note_quiet(currents)
            return None
        self._quiet_blocks, self._quiet_sum = 0, np.zeros_like(currents)
        side = np.where(np.abs(size) > _SWING, np.sign(size), self._side)
        self._swings += side * self._side < 0
        self._side = side
        moved = np.abs(self._terms_per_amp @ (currents - self.last_good))
        terms = (self._swings > _MOST_SWINGS) | (moved > self._runaway)
        if not terms.any():
            return None
        trouble = "oscillating" if self._swings[terms].max() > 1 else "diverging"
        return trouble, np.flatnonzero(terms).tolist()

    def _note_quiet(self, currents: Array) -> None:
        self._quiet_blocks += 1
        self._quiet_sum += currents
        if self._quiet_blocks == self._blocks_per_snapshot:
            # Trouble starts small, so currents count as good only once a quiet spell has followed.
            self.last_good, self._candidate = self._candidate, self._quiet_sum / self._quiet_blocks
            self._quiet_blocks, self._quiet_sum = 0, np.zeros_like(currents)
