"""Sensors that are run from the vendor's program: the operator is the serial line."""

import numpy as np

from opmctl.messages.sensors import SensorState
from opmctl.messages.states import State
from opmctl.messages.status import AlarmName, Prompt
from opmctl.nulling.control.allocation import Allocator
from opmctl.nulling.estimate.references import RECENT_S
from opmctl.nulling.procedures.base import Adopt, Ask, Context, Enter, NullingFailed, Procedure
from opmctl.nulling.procedures.measure import accept
from opmctl.nulling.procedures.verify import measure_quickly
from opmctl.units import NANO

_ZERO_THEM = "In the sensors' own program, field-zero {}, switch field zero off, and calibrate."
_GOOD_ENOUGH = 4  # tolerances: each further round costs the operator a minute
_SETTLE_S = 0.2


def null_by_hand(context: Context) -> Procedure[bool]:
    """Returns whether the last readings that the operator gave showed the room nulled."""
    references, field, gate = context.references, context.field, context.gate
    text = (
        f"{_ZERO_THEM.format('the references')} Then confirm, giving the field that each one's "
        "on-board coils apply; with none given, the currents stay as they are."
    )
    before = np.inf
    while before >= _GOOD_ENOUGH:
        typed = yield Ask(Prompt(text, references.names))
        references.end_zeroing(np.zeros(len(references.names)))
        if before == np.inf:
            yield Enter(State.MEASURING)
            matrix, dynamics = yield from measure_quickly(context)
            calibration = accept(context, matrix, context.rig.nulling.reading_lag_s, signs=None)
            yield Adopt(calibration, dynamics=dynamics)
        if not typed:
            message = (
                "No readings were given, so the static field is not nulled, as far as is known."
            )
            context.journal.alarm(AlarmName.NULLING, f"{message} Only drift can be tracked.")
            return False
        seen = -NANO * np.array([typed[name] for name in references.names])
        references.end_zeroing(field.reachable(seen))
        error = field.terms_in(seen) - field.set_point
        if field.excess(error) > max(before, _GOOD_ENOUGH):
            raise NullingFailed(
                "The field has grown. Check the numbers, and their units; if they are right, the "
                "program shows them with the opposite sign, so type them reversed."
            )
        yield Enter(State.NULLING)
        allocation = Allocator(field.model, gate.limits).allocate(gate.currents, -error)
        yield from context.reach(allocation.currents)
        before = field.excess(error)
    return True


def zero_by_hand(context: Context) -> Procedure[bool]:
    """Returns False if the references were among them, and do not show the room nulled."""
    references, field = context.references, context.field
    names = context.sensors.named(SensorState.MANUAL)
    if not names:
        return True
    which = "every sensor" if len(names) == len(context.sensors.everyone) else ", ".join(names)
    request = Ask(Prompt(f"{_ZERO_THEM.format(which)} Then confirm."))
    if not references.by_hand:
        yield request
        return True
    # Zeroing hides the field from the references, so what they show before it is carried across.
    recent = references.recent_field() if field.known else None
    before = None if recent is None else field.reachable(recent)
    near = field.is_near(before)
    yield request
    yield Enter(State.ZEROING)
    yield from context.wait(_SETTLE_S)
    signal = (yield from context.signals(RECENT_S)).mean(axis=0)
    references.end_zeroing(np.zeros_like(signal) if before is None else before - signal)
    return near
