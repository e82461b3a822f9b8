"""Moving the coils while the references' slow, wide-range readings are taken."""

from collections import deque

import numpy as np

from opmctl.aliases import Array
from opmctl.nulling.estimate.readings import LaggedCurrents, Lags, Reading, Step, fit_lags
from opmctl.nulling.procedures.base import Context, Drive, NullingFailed, Procedure
from opmctl.units import NANO

_READING_TIMEOUT_S = 3.0
_OVERDUE_S = 0.3  # from then on the coils wait for the reading
_APPROACH_PATIENCE_S = 30.0
_APPROACHED = 1.5 * NANO  # a second: slow enough to be a plain lag, which the fit allows for
_SLOWEST = 2 * NANO  # a second
_SMALLEST = 1.8 * NANO  # a step that stands well clear of the readings' noise
_RAMP_SHARE = 0.8  # of a dwell, at most
_SOUND = 0.06  # the misfit up to which a step is trusted to show the lags
_LONGEST_LAG_S = 4.0
_LEVELS = (0, 0.3), (1, 1), (-1, 1), (0, 0.65)  # of a step, and for how many dwells


class Reader:
    """Learns how the readings follow: their lags, and whether they have a top speed."""

    def __init__(self, context: Context, logs: bool = False) -> None:
        """If it `logs`, every sensor's readings are kept from its first probe on."""
        self.context, self._logs = context, logs
        self.matrix = context.field.model.matrix  # the best guess, by which steps are sized
        self.last: Step | None = None
        self._sound: list[Step] = []
        self._interval, self._dwell = context.period, 0.0
        self.lags: Lags | None = None
        self.top_speed = np.inf  # T/s
        self._fastest = 0.0
        self._lagged, self._advanced_to = LaggedCurrents(context.gate.currents), np.inf
        self._recent: deque[Reading] = deque(maxlen=3)

    @property
    def lag(self) -> float:
        """From a change of the currents to the slowest reading."""
        if self.lags is None:
            return self.context.lag
        slowest = self.lags.readings[self.context.references.usable].max(initial=0)
        return min(float(slowest), _LONGEST_LAG_S) + self.lags.coils

    @property
    def dwell(self) -> float:
        """How long a step is kept up: enough to show where the readings are heading."""
        wanted = max(0.55, min(1.8 * self.lag, 0.3 + 1.2 * self.lag))
        # A disturbance can pass for a long lag, so it grows only by stages.
        return min(wanted, 2 * self._dwell) if self._dwell else wanted

    @property
    def safe_speed(self) -> float:
        """At which the readings have been seen to follow."""
        return min(max(0.8 * self._fastest, _SLOWEST), self.top_speed)

    def approach(self) -> Procedure[None]:
        """Until the readings, which may start from zero, have nearly caught up with the field."""
        context = self.context
        yield from context.await_zeroing()
        self._recent.clear()
        patience = context.now() + _APPROACH_PATIENCE_S
        for _ in range(3):
            yield from self.next()
        while self._speeds().max() > _APPROACHED and context.now() < patience:
            yield from self.next()

    def next(self, target: Array | None = None, speed: float = np.inf) -> Procedure[Reading]:
        """Meanwhile the currents head for `target` in a straight line, at up to `speed` T/s."""
        context, references = self.context, self.context.references
        began, heard = context.now(), references.heard.copy()
        if began > self._advanced_to:  # the loop has had some turns during a fit
            self._lagged.advance(context.gate.currents, began - self._advanced_to)
        lagged = np.repeat(self._lagged.values[None], len(heard), axis=0)
        while context.now() < began + _READING_TIMEOUT_S:
            if target is not None and context.now() < began + _OVERDUE_S:
                yield Drive(self._towards(target, speed))
            yield None
            self._lagged.advance(context.gate.currents, context.interval())
            self._advanced_to = context.now()
            self._interval += (context.interval() - self._interval) / 20
            if not context.field.sufficient:
                break
            lagged[references.heard != heard], heard = self._lagged.values, references.heard.copy()
            if references.new_reading is not None:
                times = np.where(references.usable, heard, context.now())
                self._recent.append(Reading(times, references.new_reading, lagged))
                self._fastest = max(self._fastest, self._speeds().max())
                return self._recent[-1]
        raise NullingFailed(
            f"Too few references are working: {references.describe_unusable()}. "
            "Check their cables and power."
        )

    def probe(self, step: Array, dwell: float) -> Procedure[Step]:
        """Add `step` to the currents, take it away, and go back. It may be made smaller."""
        context, gate, self._dwell = self.context, self.context.gate, dwell
        if self._logs and self.last is None:
            context.readings.begin()
        dwell = max(dwell, 2 * _SMALLEST / self.top_speed / _RAMP_SHARE)
        step = step * min(1, self.top_speed * dwell * _RAMP_SHARE / 2 / self._field_of(step))
        ramp = 2 * np.abs(step / gate.max_step).max() * self._interval / _RAMP_SHARE
        dwell = max(dwell, min(ramp, 2 * dwell))
        step = step * min(1, dwell / max(ramp, 1e-9))
        room = gate.limits - np.abs(step)
        start = np.clip(gate.currents, -room, room)
        readings, usable = [], context.references.usable.copy()
        for level, share in _LEVELS:
            end = context.now() + share * dwell - 0.06  # to the nearest reading
            while context.now() < end:
                readings.append((yield from self.next(start + level * step, self.top_speed)))
                usable &= context.references.usable
        yield Drive(start)
        readings = [Reading(r.times, r.tesla * usable, r.lagged) for r in readings]
        self.last = Step(readings, start, step)
        yield None  # the fits are heavy, so the loop is given its turn between them
        self._learn(self.last)
        return self.last

    def forget(self) -> None:
        self._sound, self.lags = [], None

    def _learn(self, step: Step) -> None:
        """The lags come from the steps that fit by themselves, and agree with the rest."""
        sensors = self.context.references.sensor_of
        own = fit_lags([step], sensors)
        misfit = step.response(own).misfit
        if misfit < _SOUND:
            self._sound.append(step)
        self.lags = fit_lags(self._sound, sensors) if self._sound else own
        misfits = [sound.response(self.lags).misfit for sound in self._sound]
        limit = min(_SOUND, 3 * min(misfits, default=0))
        agreeing = [s for s, misfit in zip(self._sound, misfits, strict=True) if misfit < limit]
        if 0 < len(agreeing) < len(self._sound):
            self.lags = fit_lags(agreeing, sensors)

    def finds_top_speed(self, step: Step) -> bool:
        """For a step that fitted badly. Readings that fall no faster than they rose are at one."""
        speeds = (step.tesla[:, 2:] - step.tesla[:, :-2]) / (step.times[:, 2:] - step.times[:, :-2])
        fastest = speeds[np.abs(speeds).max(axis=1).argmax()]
        slower, faster = sorted([fastest.max(), -fastest.min()])
        if not (0.9 * self._fastest < faster < 1.25 * slower and 0.7 * slower < self.top_speed):
            return False
        self.top_speed, self._sound = 0.7 * slower, []
        return True

    def _speeds(self) -> Array:
        first, last = self._recent[0], self._recent[-1]
        if len(self._recent) < 3:
            return np.zeros(1)
        both = (first.tesla != 0) & (last.tesla != 0)
        return np.abs(last.tesla - first.tesla) * both / np.maximum(last.times - first.times, 0.1)

    def _field_of(self, currents: Array) -> float:
        return float(np.abs(self.matrix @ currents).max()) + 1e-18

    def _towards(self, target: Array, speed: float) -> Array:
        gate = self.context.gate
        way = target - gate.currents
        slewed = np.abs(way / gate.max_step).max()
        fast = self._field_of(way) / (speed * self.context.interval())
        return target if max(slewed, fast) <= 1 else gate.currents + way / max(slewed, fast)
