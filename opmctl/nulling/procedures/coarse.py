"""Coarse nulling, on the references' wide-range readings, which reach as far as 25 nT."""

from collections import deque

import numpy as np

from opmctl.aliases import Array
from opmctl.fields.terms import is_gradient
from opmctl.messages.events import Nulled
from opmctl.messages.states import State
from opmctl.messages.status import AlarmName
from opmctl.nulling.control.allocation import Allocation, Allocator
from opmctl.nulling.control.pid import TermPids
from opmctl.nulling.estimate.references import READING_INTERVAL_S
from opmctl.nulling.procedures.base import Context, Drive, Enter, NullingFailed, Procedure, Progress
from opmctl.rig.coils import controlled_terms
from opmctl.units import NANO

_SETTLED_READINGS = 8  # about a second's worth
_HOPELESS = 10  # tolerances


def null_coarsely(context: Context, lag: float) -> Procedure[None]:
    yield Enter(State.NULLING)
    field, gate = context.field, context.gate
    made, allocator = field.model.terms_per_amp, Allocator(field.model, gate.limits)
    # The controller's zero sits on the readings' lag; the interval between them bounds its speed.
    bandwidth = min(1.25 / lag, 0.35 / READING_INTERVAL_S)
    _, felt = yield from context.next_reading()
    error = field.error()
    pids = TermPids(bandwidth * lag, bandwidth, 0.0, error)
    first, before = field.excess(error), error - made @ felt
    errors: deque[Array] = deque(maxlen=_SETTLED_READINGS)
    solutions: deque[Array] = deque(maxlen=_SETTLED_READINGS)
    last, deadline = context.now(), context.now() + context.rig.nulling.timeout_s
    while True:
        _, flowing = yield from context.next_reading()
        dt, last = context.now() - last, context.now()
        error = field.error()
        yield Drive(allocator.allocate(gate.currents, pids.step(error, dt)).currents)

        # Each reading says what the coils would have to make to null the room. The mean of those
        # has less noise than whatever the controller last asked for.
        felt = felt - (flowing - felt) * np.expm1(-dt / lag)
        errors.append(error)
        solutions.append(made @ felt - error)
        solution = np.mean(solutions, axis=0)
        best = allocator.allocate(gate.currents, solution - made @ gate.currents)
        left = np.mean(errors, axis=0)
        excess = field.excess(left + solution - made @ best.currents)
        yield Progress(float(np.clip(1 - np.log1p(excess) / np.log(2 + first), 0, 1)))
        if (excess < 1 and len(errors) == _SETTLED_READINGS) or context.now() > deadline:
            break

    _report(context, excess, best, left)
    pairs = map(tuple, (np.column_stack([before, left]) / NANO).round(4).tolist())
    context.journal.note(Nulled(dict(zip(controlled_terms(context.rig), pairs, strict=True))))
    yield from context.reach(best.currents)


def _report(context: Context, excess: float, best: Allocation, left: Array) -> None:
    if excess >= 1:
        message = (
            f"The field did not settle in {context.rig.nulling.timeout_s:g} s: it is "
            f"{excess:.1f} times the tolerance. Is the door shut, and nothing magnetic moving?"
        )
        if not excess < _HOPELESS:
            raise NullingFailed(message)
        context.journal.alarm(AlarmName.NULLING, message)
    if best.unserved.any():
        terms = controlled_terms(context.rig)
        amounts = ", ".join(
            f"{abs(left[i]) / NANO:.2g} {'nT/m' if is_gradient(terms[i]) else 'nT'}"
            for i in np.flatnonzero(best.unserved).tolist()
        )
        context.journal.alarm(
            AlarmName.COIL_LIMIT,
            f"Coil {context.coil_names(np.flatnonzero(best.limited))} reached its limit, leaving "
            f"{amounts}. Degauss the room, or raise limit_mA if the coil and its amplifier allow.",
        )
