"""What the operator is told of the field and the references, whichever procedure is running."""

import numpy as np

from opmctl.messages.states import STEERED, State
from opmctl.messages.status import AlarmName
from opmctl.nulling.procedures.base import Context, listed
from opmctl.rig.coils import controlled_terms
from opmctl.units import NANO

_WORKING_RANGE = 1.5 * NANO
_ROOM_OR_FAULT_S = 0.15  # until it is clear which has put a reference out of range
_INTERRUPTIONS = State.RECOVERING, State.VERIFYING, State.SETTLING


def scalp_is_blinded(context: Context, state: State) -> bool:
    """Whether a scalp channel that looks healthy may have folded back into range."""
    field = context.field
    if state == State.RECOVERING or field.lost:
        return True
    if field.witnesses.zeroing:
        return False  # their on-board coils follow the field
    if not field.known:
        return field.witnesses.mostly_saturated
    return context.references.scalp_is_blinded()


class Watch:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._in_scan, self._whole_at = False, 0.0

    def report(self, state: State) -> None:
        # Before the first rest, finding the field again is part of nulling.
        self._in_scan = state in STEERED or (self._in_scan and state in _INTERRUPTIONS)
        lost = self._lost(state)
        self._context.journal.set_alarm(AlarmName.FIELD_LOST, lost)
        references, now = self._context.references, self._context.now()
        if not self._in_scan or lost or references.usable.all():
            self._whole_at = now
            self._context.journal.clear(AlarmName.REFERENCES)
        elif not references.trusted.all() or now > self._whole_at + _ROOM_OR_FAULT_S:
            self._context.journal.alarm(AlarmName.REFERENCES, self._dropped())

    def _lost(self, state: State) -> str | None:
        field, standing = (
            self._context.field,
            self._context.journal.alarms.get(AlarmName.FIELD_LOST),
        )
        if state == State.RECOVERING and self._in_scan:
            return "The field has left the sensors' range. Finding it again."
        if state != State.HOLD:
            return None
        if field.lost or (field.known and field.size(field.error()) > _WORKING_RANGE):
            return 'The field has left the sensors\' range. Run "opmctl null recover".'
        # It stands until the field is well inside again, so that it does not flicker.
        out = not field.is_near(field.references.field) and field.can_steer(
            field.references.trusted
        )
        return standing if standing and out else None

    def _dropped(self) -> str:
        field, references = self._context.field, self._context.references
        if field.sufficient:
            outcome = "The others suffice."
        elif field.steerable:
            terms = controlled_terms(self._context.rig)
            held = listed([terms[index] for index in np.flatnonzero(~field.steered)])
            outcome = f"The others cannot tell {held}, which is held. The rest can be tracked."
        else:
            outcome = (
                'Too few are left, so the coils are held. If it stays so, run "opmctl null start".'
            )
        return f"References dropped: {references.describe_unusable()}. {outcome}"
