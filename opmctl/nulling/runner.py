"""Runs one procedure at a time, and carries out what it asks for."""

import logging
from collections.abc import Callable, Mapping

from opmctl.aliases import Array
from opmctl.messages import events
from opmctl.messages.journal import Journal
from opmctl.messages.states import RESTING, State
from opmctl.messages.status import AlarmName, Prompt
from opmctl.nulling.procedures import base
from opmctl.nulling.procedures.base import NullingFailed, Procedure

log = logging.getLogger(__name__)


class Runner:
    """The only place where the state changes."""

    def __init__(
        self,
        journal: Journal,
        currents: Array,
        rest: Callable[[], State],
        adopt: Callable[[base.Adopt], None],
        failed: Callable[[bool], None],
    ) -> None:
        """`failed` is told whether the procedure gave up in good order, and starts the next."""
        self._journal, self._rest, self._adopt, self._failed = journal, rest, adopt, failed
        self.state, self.progress, self.wanted = State.OFF, 0.0, currents
        self.prompt: Prompt | None = None
        self.asked = False  # no block has been taken since the operator was last waited for
        self.moved_at = 0  # the sample at which the references' zeros or set-point last moved
        self.procedure: Procedure[None] | None = None
        self._after_write = False

    def begin(self, procedure: Procedure[None] | None, currents: Array) -> None:
        if self.procedure:
            self.procedure.close()  # now, so that its tidying up cannot undo the next one's start
        self.procedure, self.wanted, self.prompt, self.asked = procedure, currents, None, False

    def advance_now(self, answer: Mapping[str, float] | None = None) -> None:
        """Between two blocks, so that the reply to a command already shows the new state."""
        self.advance(answer)
        self.after_write()

    def after_write(self) -> None:
        if self._after_write:
            self.advance()

    def advance(self, answer: Mapping[str, float] | None = None) -> None:
        """Carry out the procedure's requests until it waits."""
        self._after_write = False
        try:
            while self.procedure and not (self.prompt or self._after_write):
                request, answer = self.procedure.send(answer), None
                if request is None:
                    return
                self._grant(request)
        except StopIteration:
            self.procedure = None
        except NullingFailed as failure:
            self._journal.alarm(AlarmName.NULLING, str(failure))
            self._failed(True)
        except Exception as error:  # a fault of ours must not end someone's scan
            log.exception("A procedure failed in the state %s.", self.state)
            message = f"A fault in opmctl: {error!r}. The coils are held. Please report it."
            self._journal.alarm(AlarmName.NULLING, message)
            self._failed(False)

    def enter(self, state: State) -> None:
        self.progress = 0.0
        if state in (State.ZEROING, State.SHIFTING, State.RECOVERING):
            self.moved_at = self._journal.sample
        if state != self.state:
            self.state = state
            self._journal.note(events.StateChange(state))

    def _grant(self, request: base.Request) -> None:
        match request:
            case base.Drive(currents):
                self.wanted = currents
            case base.AfterWrite():
                self._after_write = True
            case base.Enter(state):
                assert state not in RESTING, "only the plan says where it rests"
                self.enter(state or self._rest())
            case base.Progress(share):
                self.progress = share
            case base.Ask(prompt):
                self.enter(State.WAITING)
                self.prompt, self.asked = prompt, True
                self._journal.note(events.Prompted(prompt.text, prompt.channels))
            case base.Adopt():
                self._adopt(request)
