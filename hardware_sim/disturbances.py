"""What a hospital adds to a room's field: lifts, trams and doors; mains and vibration."""

import numpy as np

from hardware_sim.basics import NANO, Array, draw, random_stream
from hardware_sim.scenario import InterferenceSettings, StepSettings

_GRADIENT_PER_M = 0.15
_FURTHEST = 1.5  # largest steps from where the field began: a lift's shaft has ends
_DOOR_JITTER = 0.25  # of the interval


def far_source(rng: np.random.Generator) -> Array:
    """Of each linear term: a field of one unit that points any way, with its gradient."""
    uniform, gradient = rng.normal(size=3), rng.normal(size=5)
    gradient *= _GRADIENT_PER_M / np.linalg.norm(gradient)
    return np.concatenate([uniform / np.linalg.norm(uniform), gradient])


class Steps:
    """Changes that come, one in each interval, and stay. Any moment can be asked for."""

    def __init__(self, settings: StepSettings, seed: int, number: int) -> None:
        self._settings, self._rng = settings, random_stream(seed, "steps", number)
        self._first = self._rng.uniform(0, 1 - _DOOR_JITTER) * settings.interval_s
        self._starts: list[float] = []
        self._ends: list[float] = []
        self._levels: list[Array] = [np.zeros(8)]  # before each step, and after the last

    def spans(self, until: float) -> list[tuple[float, float]]:
        """When each step begins and ends."""
        self._draw(until)
        return [span for span in zip(self._starts, self._ends, strict=True) if span[0] <= until]

    def __call__(self, times: Array) -> Array:
        """(n,) rising seconds -> (8, n), the amount of each linear term."""
        self._draw(times[-1])
        done = int(np.searchsorted(self._ends, times[0]))
        terms = np.repeat(self._levels[done][:, None], len(times), axis=1)
        for index in range(done, int(np.searchsorted(self._starts, times[-1]))):
            start, end = self._starts[index], self._ends[index]
            share = np.sin(np.pi / 2 * np.clip((times - start) / (end - start), 0, 1)) ** 2
            terms += np.outer(self._levels[index + 1] - self._levels[index], share)
        return terms

    def _draw(self, until: float) -> None:
        settings, rng = self._settings, self._rng
        while not self._starts or self._starts[-1] <= until:
            number, level = len(self._starts), self._levels[-1]
            step = far_source(rng) * draw(rng, settings.size_nT) * NANO
            seconds = draw(rng, settings.duration_s)
            if settings.undone_within_nT is None:
                start = rng.uniform(0, settings.interval_s - seconds)
                if np.linalg.norm((level + step)[:3]) > _FURTHEST * settings.size_nT[1] * NANO:
                    step *= -np.sign(level[:3] @ step[:3])
            else:
                start = self._first + rng.uniform(0, _DOOR_JITTER * settings.interval_s)
                if number % 2:
                    left = far_source(rng) * rng.uniform(0, settings.undone_within_nT) * NANO
                    step = left - level
            start = max([start + number * settings.interval_s, *self._ends[-1:]])
            self._starts.append(start)
            self._ends.append(start + seconds)
            self._levels.append(level + step)


class Interference:
    """Steady lines, each from a source of its own."""

    def __init__(self, settings: InterferenceSettings, mains_hz: float, seed: int) -> None:
        rng = random_stream(seed, "interference")
        self.mains_hz = mains_hz + rng.uniform(-1, 1) * settings.mains_off_Hz
        harmonics = np.arange(1, 6)
        mains = far_source(rng) * draw(rng, settings.mains_peak_nT)
        shaking = [
            far_source(rng) * draw(rng, settings.vibration_nT)
            for _ in range(settings.vibration_lines)
        ]
        self._terms = NANO * np.column_stack([*(mains / k**2 for k in harmonics), *shaking])
        hertz = [*(self.mains_hz * harmonics), *(draw(rng, settings.vibration_Hz) for _ in shaking)]
        self._omega = 2 * np.pi * np.array(hertz)[:, None]
        self._phase = rng.uniform(0, 2 * np.pi, self._omega.shape)

    def __call__(self, times: Array) -> Array:
        """(n,) seconds -> (8, n), the amount of each linear term."""
        return np.asarray(self._terms @ np.sin(self._omega * times + self._phase))
