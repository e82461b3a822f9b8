"""The one owner of the state: which procedure runs, what it will end in, and what commands do."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import CommandRefused, suggest
from opmctl.messages import events
from opmctl.messages.journal import Journal
from opmctl.messages.sensors import SensorReport, SensorState
from opmctl.messages.states import (
    NULLED,
    RESTING,
    STEERED,
    TRACKING,
    Action,
    Situation,
    State,
    require,
)
from opmctl.messages.status import AlarmName, Gains, Prompt
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.control.allocation import Allocator
from opmctl.nulling.control.gate import Gate
from opmctl.nulling.control.settings import TrackSettings
from opmctl.nulling.estimate.dynamics import Dynamics
from opmctl.nulling.estimate.field import NEAR, FieldEstimate
from opmctl.nulling.estimate.references import References
from opmctl.nulling.estimate.sensors import SensorArray
from opmctl.nulling.estimate.witnesses import Witnesses
from opmctl.nulling.procedures import base
from opmctl.nulling.procedures.base import Context, Enter, NullingFailed, Procedure
from opmctl.nulling.procedures.follow import trim
from opmctl.nulling.procedures.null import give_up, is_large_move, null, ramp_to, shift
from opmctl.nulling.procedures.recover import recover
from opmctl.nulling.procedures.track import track
from opmctl.nulling.procedures.verify import try_stored
from opmctl.nulling.procedures.zero import warm_up, zero
from opmctl.nulling.watch import Watch, scalp_is_blinded
from opmctl.rig.schema import Mode, Rig
from opmctl.units import MILLI

log = logging.getLogger(__name__)

_NULLING_ALARMS = AlarmName.NULLING, AlarmName.COIL_LIMIT, AlarmName.UNSTABLE

# It returns False if it found that the room is not nulled.
Task = Callable[[], Procedure[bool | None]]


@dataclass(frozen=True, eq=False)
class ControllerStatus:
    situation: Situation
    nulled: bool = False
    progress: float = 0.0
    residuals: Array | None = None  # T or T/m in each term; None while it cannot be known
    blinded: bool = False  # the field is far from what the scalp sensors were zeroed in
    sensors: tuple[SensorState, ...] = ()
    prompt: Prompt | None = None
    gains: Gains | None = None
    quiet_nT: float = 0.0
    added_noise: float = 0.0  # the share that tracking is expected to add

    @property
    def state(self) -> State:
        return self.situation.state


@dataclass
class _Plan:
    """Every command that moves the coils replaces this whole, so nothing of the last lingers."""

    task: Task | None  # None once it has ended
    rest: State  # what it ends in
    nulls: bool = False  # the task is what nulls the room, so `rest` is only a hope as yet
    drift_only: bool = False  # nulling fell short, but left all that tracking needs
    began_with: Array | None = None  # the currents to go back to, should the task fail
    return_to: Array | None = None  # those to reach first, after a break


class Controller:
    """Sees only what the sensors say, and knows no time but the count of samples.

    A command is checked, against the table of states and then for its arguments, before it changes
    anything.
    """

    def __init__(
        self,
        rig: Rig,
        sfreq: float,
        limits: Array,
        journal: Journal,
        report: SensorReport,
        calibration: Calibration | None = None,
    ) -> None:
        """`limits` is the usable range of each sensor channel, in tesla."""
        self._rig, self._sfreq, self._journal = rig, sfreq, journal
        period = rig.block_size / sfreq
        self.sensors = SensorArray(rig, journal, report)
        self.references = References(rig, limits, report, sfreq)
        self._witnesses = Witnesses(rig, limits, report)
        self._field = FieldEstimate(rig, self.references, self._witnesses)
        self._gate, self._settings = Gate(rig.coils, period), TrackSettings(rig, journal)
        self._context = Context(
            rig,
            sfreq,
            lambda: self._time,
            lambda: self._interval,
            lambda: self.currents - self._injected,
            self._settings,
            self._gate,
            self._field,
            self.sensors,
            journal,
        )
        self._watch = Watch(self._context)
        if calibration:
            self._field.adopt(calibration)
            journal.note(events.Calibrated(calibration.model_dump(), measured=False))
        self._connected = True
        self._interval = period
        self._time = self._progress = 0.0
        self._moved_at = 0  # the sample at which the references' zeros or set-point last moved
        self._injection, self._injected_at = np.zeros((0, len(rig.coils))), 0.0
        self._injected = self._wanted = self._no_currents = np.zeros(len(rig.coils))
        self._state = State.OFF
        self._prompt: Prompt | None = None
        self._asked = False  # no block has been taken since the operator was last waited for
        self._after_write = False
        self._plan = self._switching_off()
        self._procedure = self._carry_out(self._plan)

    @property
    def state(self) -> State:
        return self._state

    @property
    def currents(self) -> Array:
        return self._gate.currents

    @property
    def calibration(self) -> Calibration | None:
        return self._field.calibration

    @property
    def dynamics(self) -> Dynamics | None:
        return self._field.dynamics

    @property
    def situation(self) -> Situation:
        return Situation(
            self._state,
            has_coils=bool(self._rig.coils),
            connected=self._connected,
            has_mode=self._plan.rest in STEERED or self._plan.drift_only,
            has_matrix=self.calibration is not None or self._plan.nulls,
        )

    def status(self) -> ControllerStatus:
        known = self._connected and self._field.known
        nulled = known and self._state in NULLED and self.references.watched
        error = self._field.error() if known else None
        return ControllerStatus(
            self.situation,
            nulled and error is not None and self._field.size(error) < NEAR,
            self._progress,
            error,
            self._connected and scalp_is_blinded(self._context, self._state),
            self.sensors.states,
            self._prompt,
            self._settings.gains,
            self._settings.quiet_nT,
            self._settings.added_noise if self._state in TRACKING else 0.0,
        )

    # What the loop calls.

    def step(self, tesla: Array, report: SensorReport | None) -> Array:
        """From the samples since the last step, (sensor channels, n), to the currents to write."""
        self._interval, self.sensors.samples = tesla.shape[1] / self._sfreq, tesla
        self._time += self._interval
        if report is not None:
            self.sensors.observe(report)
            self.sensors.convergence.observe(report.applied, self._time)
            self._witnesses.note(report)
        if self._rig.coils:
            self._field.observe(tesla, report, self._time)
        self._asked = self._prompt is not None
        self._advance()
        row = round((self._time - self._injected_at) / self._context.period) - 1
        self._injected = (
            self._injection[row] if 0 <= row < len(self._injection) else self._no_currents
        )
        return self._gate.admit(self._wanted + self._injected)

    def finish_step(self) -> None:
        """The checks that bear only on later blocks. Call it once the coils have been written."""
        newest = self.sensors.samples[:, -self._rig.block_size :]
        self._witnesses.observe(newest, self._interval, self.references.calm)
        if self._after_write:
            self._advance()
        self.sensors.mark_bad(self._state in RESTING, self._state in STEERED)
        self._watch.report(self._state)
        self.references.check_liveness()

    def set_limits(self, limits: Array) -> None:
        self.references.set_limits(limits)
        self._witnesses.limits = limits

    def ramp_step(self) -> Array:
        """One step towards zero current. It needs no readings, so it works when all else fails."""
        self._plan, self._procedure = _Plan(None, State.OFF), self._context.wait(0)
        self._connected, self._prompt = False, None
        self._enter(State.RAMPING)
        return self._gate.admit(np.zeros_like(self.currents))

    def inherit(self, currents: Array, nulled: bool) -> None:
        """Take over the currents that an earlier run left flowing, and leave the sensors be."""
        self._gate.currents = currents
        self._journal.note(events.Resumed(nulled))
        if self._plan.nulls:  # as `serve --null` asks
            self._plan.began_with = currents
            self._run(self._plan)
        elif nulled:
            self.references.end_zeroing(np.zeros(len(self.references.names)))
            self._run(_Plan(None, State.HOLD))
        else:
            self._run(_Plan(lambda: give_up(self._context, currents), State.MANUAL))

    def disconnect(self) -> None:
        """No samples come, or the coils cannot be written, until `reconnect`."""
        self._connected = False

    def reconnect(self, flowing: Array, written: Array) -> None:
        """Go back to `written`, and start afresh a procedure that the break has spoilt."""
        self._connected = True
        # Zeroing in the vendor's program may itself be what broke the stream.
        if self._asked and (flowing == written).all():
            return
        self._gate.currents, plan = flowing, self._plan
        if plan.return_to is None and plan.rest != State.OFF:
            plan.return_to = written
        self._run(plan)

    # Commands.

    def start(self, mode: Mode | None = None, recalibrate: bool = False) -> None:
        """Null, then zero and calibrate the sensors. With no coils, only the latter."""
        require(Action.NULL, self.situation)
        if not self._rig.coils:
            return self.zero()
        self._clear_alarms()
        rest = State(mode or self._rig.nulling.mode)
        self._run(_Plan(lambda: null(self._context, recalibrate), rest, nulls=True))

    def zero(self) -> None:
        """Zero and calibrate the sensors in the field as it is, then carry on as before."""
        require(Action.ZERO, self.situation)
        self._run(self._then_as_before(lambda: zero(self._context)))

    def start_sensors(self) -> None:
        require(Action.SENSORS_START, self.situation)
        self._run(self._then_as_before(lambda: warm_up(self._context)))

    def set_mode(self, mode: Mode) -> None:
        """While a procedure is under way, this chooses what it ends in."""
        require(Action(mode), self.situation)
        plan, before = self._plan, self._plan.rest
        plan.rest = self._rest_for(State(mode), plan.drift_only)
        if plan.rest != before and self._state in (*RESTING, State.SETTLING):
            self._run(plan)

    def recover(self) -> None:
        """Bring the field back to where it was nulled, and leave the scalp sensors' zeros be."""
        require(Action.RECOVER, self.situation)
        field = self._field
        if (
            field.known
            and field.size(field.error()) < NEAR
            and not self._journal.alarms.keys() & {AlarmName.FIELD_LOST, AlarmName.NULLING}
        ):
            return self._journal.note(events.Notice("The field is not lost, so nothing was done."))

        def task() -> Procedure[None]:
            if (yield from recover(self._context)) and (yield from self._matrix_holds()):
                return
            self._plan.rest = State.HOLD

        self._run(self._then_as_before(task))

    def off(self) -> None:
        require(Action.OFF, self.situation)
        if self._state != State.OFF:
            self._clear_alarms()
            self._run(self._switching_off())

    def set_currents(self, milliamps: Mapping[str, float]) -> None:
        """The coils that are not named hold. Too high a current is refused, not trimmed."""
        require(Action.CURRENTS, self.situation)
        coils = {coil.name: (index, coil) for index, coil in enumerate(self._rig.coils)}
        target = (self._wanted if self._state == State.MANUAL else self.currents).copy()
        for name, value in milliamps.items():
            if name not in coils:
                raise CommandRefused(f'There is no coil "{name}". {suggest(name, coils)}')
            index, coil = coils[name]
            if not abs(value) <= coil.limit_mA:
                raise CommandRefused(f"{name} takes at most {coil.limit_mA:g} mA, not {value:g}.")
            target[index] = value * MILLI

        def move() -> Procedure[None]:
            yield Enter(None)
            yield from self._context.reach(target)

        self._journal.note(events.Setting(coil_mA=dict(milliamps)))
        self._run(_Plan(move, State.MANUAL))

    def set_gains(self, changes: Mapping[str, float]) -> None:
        require(Action.PID, self.situation)
        self._settings.change(changes)
        if self._state in TRACKING:
            self._run(self._plan)

    def apply_map(self, change: Array, references: Array, since: int) -> None:
        """Add `change` to the currents that made the references read `references`."""
        require(Action.MAP, self.situation)
        field, baseline = self._field, self.references.baseline
        if baseline is None or not field.known:
            raise CommandRefused("Too few references are working to apply a map.")
        if since < self._moved_at:
            raise CommandRefused(
                "The sensors were zeroed, or a map applied, since then. Map it again."
            )
        set_point = field.terms_in(baseline + references) + field.model.terms_per_amp @ change
        move = set_point - field.set_point - field.error()
        target = Allocator(field.model, self._gate.limits).allocate(self.currents, move).currents

        def apply() -> Procedure[bool | None]:
            if is_large_move(self._context, target) and not (yield from self._matrix_holds()):
                return None
            field.set_point = set_point
            self._journal.note(events.MapApplied((change / MILLI).tolist()))
            return (yield from shift(self._context, target))

        self._run(self._then_as_before(apply))

    def confirm(self, nanotesla: Mapping[str, float]) -> None:
        """The operator has done what the prompt asked."""
        require(Action.CONFIRM, self.situation)
        assert self._prompt is not None
        if nanotesla and set(nanotesla) != set(self._prompt.channels):
            wanted = ", ".join(self._prompt.channels)
            raise CommandRefused(
                f"Give a reading for each of {wanted}, or none." if wanted else "Give no readings."
            )
        self._prompt = None
        self._advance_now(nanotesla)

    def mark(self, channels: Sequence[str], bad: bool) -> None:
        """The operator's own marks. A reference that is marked bad is not steered by."""
        marked = self.sensors.mark(channels, bad)
        self.references.bar("marked bad", marked)
        self._witnesses.leave_out(marked)

    def inject(self, currents: Array) -> None:
        """Add one row of (blocks, coils) to the currents in each of the next blocks, as a test."""
        self._injection, self._injected_at = currents, self._time

    # Running procedures.

    def _switching_off(self) -> _Plan:
        return _Plan(lambda: give_up(self._context, np.zeros_like(self.currents)), State.OFF)

    def _then_as_before(self, task: Task) -> _Plan:
        rest = self._plan.rest if self._plan.rest in STEERED else self._unsteered()
        return _Plan(task, rest, drift_only=self._plan.drift_only)

    def _rest_for(self, mode: State, drift_only: bool) -> State:
        if not drift_only:
            return mode
        return State.STEADY if mode == State.TRACK else self._unsteered()

    def _unsteered(self) -> State:
        return State.MANUAL if self.currents.any() else State.OFF

    def _run(self, plan: _Plan) -> None:
        if plan.began_with is None:
            plan.began_with = self.currents
        self._plan, self._procedure = plan, self._carry_out(plan)
        self._wanted, self._prompt, self._asked = self.currents, None, False
        self._advance_now()

    def _carry_out(self, plan: _Plan) -> Procedure[None]:
        if plan.return_to is not None:
            yield from ramp_to(self._context, plan.return_to)
            plan.return_to = None
        if plan.task:
            if (yield from plan.task()) is False and plan.rest in NULLED:
                self._give_up_null(plan)
            if plan.rest == State.HOLD and (plan.nulls or self._state == State.RECOVERING):
                yield from trim(self._context)
            plan.task, plan.nulls = None, False
        if plan.rest in TRACKING and not (yield from self._matrix_holds()):
            plan.rest = State.HOLD
        if plan.rest in TRACKING:
            # After a procedure, a scan should not begin until the drift during it is taken out.
            settling = self._state not in RESTING and (self._field.known or self._field.lost)
            yield Enter(State.SETTLING if settling else None)
            yield from track(self._context, lambda: plan.rest in TRACKING)
            plan.rest = self._rest_for(State.HOLD, plan.drift_only)
        yield Enter(None)

    def _matrix_holds(self) -> Procedure[bool]:
        """A stored matrix is tried on the coils before anything is steered by it."""
        if self.dynamics is None:
            assert self.calibration is not None
            self._journal.clear(AlarmName.NULLING)
            if problem := (yield from try_stored(self._context, self.calibration)):
                mend = 'The coils are held. Run "opmctl null start".'
                self._journal.alarm(AlarmName.NULLING, f"{problem} {mend}")
        return self.dynamics is not None

    def _give_up_null(self, plan: _Plan) -> None:
        plan.drift_only = plan.nulls
        plan.rest = self._rest_for(plan.rest, True) if plan.nulls else self._unsteered()
        if not (plan.nulls and self._journal.alarms.keys() & set(_NULLING_ALARMS)):
            message = 'The references do not show the room nulled. Run "opmctl null start".'
            self._journal.alarm(AlarmName.NULLING, message)

    def _advance_now(self, answer: Mapping[str, float] | None = None) -> None:
        """Between two blocks, so that the reply to a command already shows the new state."""
        self._advance(answer)
        if self._after_write:
            self._advance()

    def _advance(self, answer: Mapping[str, float] | None = None) -> None:
        """Carry out the procedure's requests until it waits."""
        self._after_write = False
        try:
            while not (self._prompt or self._after_write):
                request, answer = self._procedure.send(answer), None
                if request is None:
                    return
                self._grant(request)
        except StopIteration:
            return
        except NullingFailed as failure:
            self._journal.alarm(AlarmName.NULLING, str(failure))
            before = self.currents if self._plan.began_with is None else self._plan.began_with
            self._run(_Plan(lambda: give_up(self._context, before), State.FAULT))
        except Exception as error:  # a fault of ours must not end someone's scan
            log.exception("A procedure failed in the state %s.", self._state)
            message = f"A fault in opmctl: {error!r}. The coils are held. Please report it."
            self._journal.alarm(AlarmName.NULLING, message)
            self._run(_Plan(None, State.FAULT))

    def _grant(self, request: base.Request) -> None:
        match request:
            case base.Drive(currents):
                self._wanted = currents
            case base.AfterWrite():
                self._after_write = True
            case base.Enter(state):
                assert state not in RESTING, "only the plan says where it rests"
                self._enter(state or self._plan.rest)
            case base.Progress(share):
                self._progress = share
            case base.Ask(prompt):
                self._enter(State.WAITING)
                self._prompt, self._asked = prompt, True
                self._journal.note(events.Prompted(prompt.text, prompt.channels))
            case base.Adopt(calibration, store, dynamics):
                self._field.adopt(calibration, dynamics)
                if dynamics:
                    self._settings.suit(dynamics, self._field.model)
                if calibration and store:
                    self._journal.note(events.Calibrated(calibration.model_dump(), measured=True))

    def _enter(self, state: State) -> None:
        self._progress = 0.0
        if state in (State.ZEROING, State.SHIFTING, State.RECOVERING):
            self._moved_at = self._journal.sample
        if state != self._state:
            self._state = state
            self._journal.note(events.StateChange(state))

    def _clear_alarms(self) -> None:
        for name in _NULLING_ALARMS:
            self._journal.clear(name)
