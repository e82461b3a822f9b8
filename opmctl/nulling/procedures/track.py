"""Following the room's drift on the references' own signal."""

from collections.abc import Callable

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.status import AlarmName, Gains
from opmctl.nulling.control.allocation import Allocator
from opmctl.nulling.control.guard import Guard
from opmctl.nulling.control.pid import TermPids
from opmctl.nulling.procedures.base import AfterWrite, Context, Drive, Enter, Procedure, listed
from opmctl.rig.coils import controlled_terms
from opmctl.units import NANO

_FADE_S = 0.2
_SETTLE_S = 4 * _FADE_S
_PAUSE_S = 0.5
_AT_LIMIT = 0.99
_SECOND_CHANCE_S = 10.0


def track(context: Context, gains: Gains, flowing: Callable[[], Array]) -> Procedure[None]:
    """Runs until it is replaced, or until it proves unstable and leaves the last good currents.

    `flowing` gives the currents, less any test signal. A slammed door can look like instability
    once, so only a second time counts.
    """
    forgiven_at = -np.inf
    while True:
        while not context.field.known:
            yield None
        guard = _new_guard(context)
        trouble = yield from _follow(context, gains, flowing, guard, forgiven_at)
        yield Enter(None)
        yield from context.reach(guard.last_good)
        if trouble and context.now() < forgiven_at:
            mend = 'Lower the gains, or run "opmctl null start --recalibrate".'
            context.journal.alarm(AlarmName.UNSTABLE, f"{trouble} The coils are held. {mend}")
            return
        if trouble:
            context.journal.alarm(AlarmName.UNSTABLE, f"{trouble} Trying once more.")
            forgiven_at = context.now() + _SECOND_CHANCE_S
            yield from context.wait(_PAUSE_S)


def _new_guard(context: Context) -> Guard:
    # It has to act while the references can still see.
    field = min(context.rig.nulling.runaway_nT * NANO, 0.7 * context.references.limits.min())
    model = context.field.model
    runaway = field / np.abs(model.patterns).max(axis=0)
    return Guard(context.gate.currents, model.terms_per_amp, runaway, context.period)


def _follow(
    context: Context, gains: Gains, flowing: Callable[[], Array], guard: Guard, forgiven_at: float
) -> Procedure[str | None]:
    """Returns what went wrong, or None if too few references were left."""
    field, gate, journal = context.field, context.gate, context.journal
    fade = np.exp(-context.period / _FADE_S)
    # What built up before tracking began is taken out gently, not in the first block.
    excused = field.error()
    pids = TermPids(gains.kp, gains.ki_per_s, gains.kd_s, np.zeros_like(excused))
    allocator, near_limits = Allocator(field.model, gate.limits), _AT_LIMIT * gate.limits
    settled_at = context.now() + _SETTLE_S
    while field.known:
        error = field.error() - excused
        allocation = allocator.allocate(flowing(), pids.step(error, context.period))
        yield Drive(allocation.currents)
        yield AfterWrite()
        if context.now() >= settled_at:
            yield Enter(None)
        # The error in a term whose coils are at their limits is no sign of instability. But a wild
        # loop asks for the limits too, and turns back before it gets there.
        arrived = (np.abs(gate.currents) > near_limits)[allocation.limited].all()
        unserved = allocation.unserved & arrived
        if found := guard.check(error * ~unserved, gate.currents):
            terms = controlled_terms(context.rig)
            return f"Tracking was {found[0]} on {listed([terms[i] for i in found[1]])}."
        if unserved.any() and AlarmName.COIL_LIMIT not in journal.alarms:
            names = context.coil_names(np.flatnonzero(allocation.limited))
            journal.alarm(AlarmName.COIL_LIMIT, f"Coil {names} reached its limit while tracking.")
        if context.now() > forgiven_at:
            journal.clear(AlarmName.UNSTABLE)
        excused = excused * fade
        yield None
    return None
