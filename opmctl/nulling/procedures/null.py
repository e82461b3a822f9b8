"""From a room as it is to one that is nulled, and back."""

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.events import CalibrationStale
from opmctl.messages.sensors import SensorAction
from opmctl.messages.states import State
from opmctl.nulling.estimate.references import RECENT_S
from opmctl.nulling.procedures.base import Adopt, Context, Enter, Procedure
from opmctl.nulling.procedures.by_hand import null_by_hand, zero_by_hand
from opmctl.nulling.procedures.coarse import null_coarsely
from opmctl.nulling.procedures.measure import measure, require_distinct, still_holds
from opmctl.nulling.procedures.verify import NOT_FOLLOWING, verify_references
from opmctl.nulling.procedures.zero import finish_zeroing, warm_up, zero
from opmctl.units import NANO

_WORTH_ZEROING = 0.2 * NANO
_SEEN_S = RECENT_S + 0.2  # from a move until the references' recent mean has all of it


def null(context: Context, recalibrate: bool) -> Procedure[bool]:
    """Returns whether the room is nulled, which a coil at its limit may prevent."""
    references = context.references
    require_distinct(context, context.field.expected, "Move or add references, or remove a coil.")
    references.bar(NOT_FOLLOWING, [])
    yield from warm_up(context)
    if references.by_hand and not (yield from _signal_shows_room(context)):
        told = yield from null_by_hand(context)
        yield from context.wait(_SEEN_S)
        return (yield from zero(context)) and told

    context.begin_zeroing(context.sensors.everyone)
    calibration = None if recalibrate else context.field.calibration
    if calibration and not (yield from still_holds(context, calibration)):
        context.journal.note(CalibrationStale())
        calibration = None
    yield Adopt(calibration)
    if calibration is None:
        calibration = yield from measure(context)
        yield Adopt(calibration, store=True)
    yield from null_coarsely(context, calibration.reading_lag_s)
    if references.by_hand:
        yield from context.wait(_SEEN_S)
        return (yield from zero(context))
    # The sensors have followed the field all along, so they need little more time.
    near = yield from finish_zeroing(context, lags=3)
    yield from verify_references(context, calibration)
    yield from zero_by_hand(context)
    return near


def shift(context: Context, currents: Array) -> Procedure[bool]:
    """Go to the currents of a field map. Zeroing costs accuracy, so a small move skips it."""
    large = is_large_move(context, currents)
    yield Enter(State.SHIFTING)
    yield from context.reach(currents)
    yield from context.wait(_SEEN_S)
    return not large or (yield from zero(context))


def is_large_move(context: Context, currents: Array) -> bool:
    moved = context.field.model.matrix @ (currents - context.gate.currents)
    return bool(np.abs(moved).max() > _WORTH_ZEROING)


def give_up(context: Context, currents: Array) -> Procedure[None]:
    # A procedure that was cut short may have left the scalp sensors zeroing.
    context.sensors.ask(SensorAction.STOP_ZEROING)
    if context.rig.coils:
        # Only in field-zero mode can the references show the operator a field this large.
        context.begin_zeroing(context.references.sensors)
    yield from ramp_to(context, currents)


def ramp_to(context: Context, currents: Array) -> Procedure[None]:
    if (context.gate.currents != currents).any():
        yield Enter(State.RAMPING)
    yield from context.reach(currents)


def _signal_shows_room(context: Context) -> Procedure[bool]:
    """A wide-range signal does, unless the sensors were zeroed in the room, and so read nothing."""
    if not context.references.wide_range:
        return False
    yield Enter(State.MEASURING if context.field.calibration is None else State.CHECKING)
    reading, _ = yield from context.next_reading()
    return bool(context.gate.currents.any()) or not context.field.is_near(reading)
