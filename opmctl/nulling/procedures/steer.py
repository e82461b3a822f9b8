"""The loop itself: each block, from the references' error to the next currents."""

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.events import CoilsMoved
from opmctl.messages.status import AlarmName
from opmctl.nulling.control.allocation import Allocation, Allocator
from opmctl.nulling.control.cross_check import CrossCheck
from opmctl.nulling.control.good_currents import GoodCurrents
from opmctl.nulling.control.guard import Guard, Sign, Trouble
from opmctl.nulling.control.pace import MOVE_S, Pace
from opmctl.nulling.control.pid import TermPids
from opmctl.nulling.procedures.base import (
    AfterWrite,
    Context,
    Drive,
    Enter,
    Procedure,
    Result,
    alongside,
)
from opmctl.units import MILLI, NANO

_SETTLE_S = MOVE_S + 0.2
_AT_LIMIT = 0.99
_FURTHEST = 20 * NANO  # with no good spell on the way: more than any door
# While the error is this small a share of the runaway distance, it is checked only so often.
_SMALL, _CHECK_EVERY_S = 0.1, 0.02


class Steering:
    """Keeps what it has learnt of the room from one spell of tracking to the next."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.good = GoodCurrents(context.gate.currents, context.now())
        self.swing, self.leeway = 0.2, 1.0  # see `Guard` and `CrossCheck`
        self.peak = 0.0
        # It has to act while the references can still see.
        field = min(context.rig.nulling.runaway_nT * NANO, 0.7 * context.references.limits.min())
        self.runaway = field / np.abs(context.field.model.patterns).max(axis=0)

    def steer(self, quiet: float) -> Procedure[Trouble]:
        """Until something seems wrong. With `quiet`, the coils keep still for a smaller error."""
        context = self._context
        field, currents, dynamics = context.field, context.gate.currents, context.field.dynamics
        assert dynamics
        made = field.model.terms_per_amp @ currents
        self._guard = Guard(dynamics, made / self.runaway, self.swing)
        self._cross = CrossCheck(field, field.witnesses, dynamics, currents, self.leeway)
        self._checked_at = context.now()
        self._still: tuple[float, Array] | None = None  # when the coils last kept still, and where
        try:
            return (yield from self._each_block(quiet, dynamics.interval))
        finally:
            self._note_move()  # one that was cut short

    def _each_block(self, quiet: float, interval: float) -> Procedure[Trouble]:
        context, gains = self._context, self._context.settings.gains
        field, steered = context.field, context.field.steered
        allocator = Allocator(field.model, context.gate.limits)
        pace, pids = Pace(quiet, field.model.weights, field.error()), None
        settled_at = context.now() + _SETTLE_S
        while field.steerable and (field.steered >= steered).all():
            steered, flowing, error = field.steered, context.flowing(), field.error()
            seconds = min(context.interval(), interval)  # a late loop earns no larger step
            acted = pace.step(error, field.model.terms_per_amp @ flowing, context.interval())
            if acted is None:
                self._note_move()
                pids, self._still = None, (context.now(), flowing)
                yield AfterWrite()
            else:
                pids = pids or TermPids(gains.kp, gains.ki_per_s, gains.kd_s, acted)
                allocation = allocator.allocate(flowing, pids.step(acted, seconds))
                yield Drive(allocation.currents)
                yield AfterWrite()
                # The error in a term whose coils are at their limits is no sign of trouble.
                stuck = allocation.limited.any() and self._at_limits(allocation)
                error = acted * ~allocation.unserved if stuck else acted
            context.settings.note_step(bool(pids and self._still), seconds)
            if context.now() >= settled_at:
                settled_at = np.inf
                yield Enter(None)
            if trouble := self._check(error):
                return trouble
            yield None
        return Trouble(Sign.BLIND)

    def _at_limits(self, allocation: Allocation) -> bool:
        """A wild loop asks for the limits too, but turns back before it gets there."""
        context, gate = self._context, self._context.gate
        arrived = bool((np.abs(gate.currents) > _AT_LIMIT * gate.limits)[allocation.limited].all())
        new = AlarmName.COIL_LIMIT not in context.journal.alarms
        if arrived and new and allocation.unserved.any():
            names = context.coil_names(np.flatnonzero(allocation.limited))
            message = f"Coil {names} reached its limit while tracking."
            context.journal.alarm(AlarmName.COIL_LIMIT, message)
        return arrived

    def _check(self, error: Array) -> Trouble | None:
        context, error = self._context, error / self.runaway
        seconds = context.now() - self._checked_at
        if seconds < _CHECK_EVERY_S and np.abs(error).max() < _SMALL:
            return None
        self._checked_at, currents = context.now(), context.gate.currents
        field, made = context.field, context.field.model.terms_per_amp
        now, good = made @ currents, made @ self.good.last
        trouble = self._guard.check(error, now / self.runaway, good / self.runaway, seconds)
        self.peak, trouble = self._guard.peak, trouble or self._cross.check(currents, seconds)
        if not trouble and (field.references.doubted or field.size(now - good) > _FURTHEST):
            return Trouble(Sign.DISPUTED)
        if not trouble:
            self.good.note(currents, error, context.now())
        return trouble

    def _note_move(self) -> None:
        context = self._context
        if not (self._still and (change := context.flowing() - self._still[1]).any()):
            return
        since, self._still = self._still[0], None
        size = context.field.size(context.field.model.terms_per_amp @ change)
        context.journal.note(
            CoilsMoved(
                round((context.now() - since) * context.sfreq),
                round(size / NANO, 4),
                (change / MILLI).round(6).tolist(),
            )
        )


def while_tracking(context: Context, procedure: Procedure[Result]) -> Procedure[Result]:
    """Keep the field at its set-point meanwhile, for as long as nothing seems wrong."""
    steering = Steering(context).steer(quiet=0.0) if context.field.steerable else iter(())

    def steer() -> Array | None:
        requests = iter(lambda: next(steering, None), None)
        return next(reversed([own.currents for own in requests if isinstance(own, Drive)]), None)

    return (yield from alongside(procedure, steer))


def trim(context: Context) -> Procedure[None]:
    """Take out what has built up, before the coils are held."""
    field = context.field
    if field.dynamics and field.steerable and field.excess(field.error()) > 2:
        yield from while_tracking(context, context.wait(_SETTLE_S + 5 * field.dynamics.delay))
