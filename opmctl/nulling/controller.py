"""The state machine: which procedure runs, and what the operator's commands do to it."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array
from opmctl.errors import CommandRefused, suggest
from opmctl.messages.journal import Journal
from opmctl.messages.sensors import SensorReport, SensorState
from opmctl.messages.states import RESTING
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.procedures import null as procedures
from opmctl.nulling.procedures.base import AFTER_WRITE, Bench, NullingFailed, Prompt, Stage, State
from opmctl.nulling.procedures.track import track
from opmctl.rig.schema import Mode, Rig, TrackGains
from opmctl.units import MILLI, NANO

AT_REST = tuple(map(State, RESTING))

# Beyond this a sensor's output may have folded back into range, so its own signal cannot tell.
_BLINDING_CHANGE = 5 * NANO


@dataclass(frozen=True, eq=False)
class NullingStatus:
    state: str
    progress: float = 0.0
    residuals: Array | None = None  # T or T/m in each coil's term; None while it cannot be known
    blinded: bool = False  # the field is far from what the scalp sensors were zeroed in
    sensors: tuple[SensorState, ...] = ()
    prompt: Prompt | None = None
    gains: TrackGains | None = None


class Controller:
    """Sees only what the sensors say, and knows no time but the count of samples."""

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
        self._bench = bench = Bench(rig, sfreq, limits, journal)
        self._sfreq = sfreq
        self.roster, self.references = bench.roster, bench.references
        self.roster.observe(report)
        if calibration:
            bench.adopt(calibration)
        self._injection: Iterator[Array] = iter(())
        self._mode: Mode | None = None  # what procedures end in; None until the room is nulled
        self._procedure: Callable[[], Stage[None]] = self._switch_off
        self._stage = self._switch_off()
        self._unfinished: bool | None = None  # whether it has yielded AFTER_WRITE

    @property
    def state(self) -> State:
        return self._bench.state

    @property
    def currents(self) -> Array:
        return self._bench.gate.currents

    @property
    def calibration(self) -> Calibration | None:
        return self._bench.calibration

    @property
    def nulled(self) -> bool:
        return self.state in (State.HOLD, State.TRACK)

    def step(self, tesla: Array, report: SensorReport | None, n_samples: int) -> Array:
        """From the newest block (references, n) of `n_samples` to the currents to write."""
        bench = self._bench
        bench.time += n_samples / self._sfreq
        if report is not None:
            self.roster.observe(report)
        if bench.rig.coils:
            self.references.observe(tesla, report, bench.time)
            bench.steer_by_usable()
        self._unfinished = next(self._stage, None)
        bench.injected = test = next(self._injection, None)
        return bench.gate.admit(bench.wanted if test is None else bench.wanted + test)

    def finish_step(self) -> None:
        """The checks that bear only on later blocks. Call it once the coils have been written."""
        if self._unfinished:
            self._unfinished = next(self._stage, None)
        self.roster.mark_bad(self.state in AT_REST, self.nulled)
        self._bench.report_unusable()
        self.references.check_flatness()

    def ramp_step(self) -> Array:
        """One step towards zero current. It needs no readings, so it works when all else fails."""
        self._bench.enter(State.RAMPING)
        self._stage = self._bench.wait(0)
        self._bench.wanted, self.references.field = np.zeros_like(self.currents), None
        return self._bench.gate.admit(self._bench.wanted)

    def status(self, known: bool = True) -> NullingStatus:
        """Unless the field is `known`, as it is not while no samples come, it has no residuals."""
        bench, references = self._bench, self.references
        residuals, blinded = None, False
        if known and bench.can_steer and references.field is not None:
            residuals = bench.decoupler.as_terms(bench.error())
            if self.state in (State.OFF, State.MANUAL, State.FAULT):
                change = references.field - (
                    0 if references.baseline is None else references.baseline
                )
                blinded = bool(np.abs(change * references.usable).max() > _BLINDING_CHANGE)
        return NullingStatus(
            self.state,
            bench.progress,
            residuals,
            blinded,
            self.roster.states,
            bench.prompt,
            bench.gains,
        )

    def inherit(self, currents: Array, nulled: bool) -> None:
        """Take over the currents that an earlier run left flowing, and leave the sensors be."""
        bench = self._bench
        bench.gate.currents = currents
        bench.journal.note("resumed", nulled=nulled)
        if self._procedure != self._switch_off:
            self.recover(currents, currents)  # nulling was asked for, and starts from these
        elif nulled:
            self._mode = "hold"
            self.references.end_zeroing(np.zeros(len(self.references.names)))
            self._run(self._rest)
        else:
            self._run(lambda: procedures.give_up(bench, currents, State.MANUAL))

    def recover(self, flowing: Array, written: Array) -> None:
        """After a break in the samples, go back to `written`, and start the procedure afresh."""
        procedure = self._procedure

        def resume() -> Stage[None]:
            yield from procedures.ramp_to(self._bench, written)
            yield from procedure()

        self._bench.gate.currents = flowing
        self._run(resume)
        self._procedure = procedure

    def start(self, mode: Mode | None = None, recalibrate: bool = False) -> None:
        """Null, then zero and calibrate the sensors. With no coils, only the latter."""
        if not self._bench.rig.coils:
            return self.zero()
        self.require_rest()
        self._mode = mode or self._bench.rig.nulling.mode
        self._clear_alarms()
        self._run_then_rest(lambda: procedures.null(self._bench, recalibrate))

    def zero(self) -> None:
        """Zero and calibrate the sensors in the field as it is, then carry on as before."""
        self.require_rest()
        self._run_then_rest(lambda: procedures.zero(self._bench))

    def start_sensors(self) -> None:
        self.require_rest()
        self._run_then_rest(lambda: procedures.warm_up(self._bench))

    def set_mode(self, mode: Mode) -> None:
        """While nulling is under way, this chooses what it ends in."""
        self._require_coils()
        resting = self.state in AT_REST
        if self._mode is None or (resting and mode == "track" and not self._bench.calibration):
            raise CommandRefused('The room is not nulled. Run "opmctl null start" first.')
        self._mode = mode
        if (resting and self.state != mode) or (self.state == State.SETTLING and mode == "hold"):
            self._run(self._rest)

    def off(self) -> None:
        self._mode = None
        if self.state != State.OFF:
            self._clear_alarms()
            self._run(self._switch_off)

    def set_currents(self, milliamps: Mapping[str, float]) -> None:
        """The coils that are not named hold. Too high a current is refused, not trimmed."""
        self._require_coils()
        self.require_rest()
        bench = self._bench
        coils = {coil.name: (index, coil) for index, coil in enumerate(bench.rig.coils)}
        target = (bench.wanted if self.state == State.MANUAL else self.currents).copy()
        for name, value in milliamps.items():
            if name not in coils:
                raise CommandRefused(f'There is no coil "{name}". {suggest(name, coils)}')
            index, coil = coils[name]
            if not abs(value) <= coil.limit_mA:
                raise CommandRefused(f"{name} takes at most {coil.limit_mA:g} mA, not {value:g}.")
            target[index] = value * MILLI

        def move() -> Stage[None]:
            bench.enter(State.MANUAL)
            yield from bench.reach(target)

        bench.journal.note("setting", coil_mA=dict(milliamps))
        self._run(move)

    def set_gains(self, changes: Mapping[str, float]) -> None:
        self._require_coils()
        self._bench.gains = self._bench.gains.model_copy(update=changes)
        self._bench.journal.note("setting", pid=self._bench.gains.model_dump())
        if self.state == State.TRACK:
            self._run(self._rest)

    def apply_map(self, change: Array, references: Array, since: int) -> None:
        """Add `change` to the currents that made the references read `references`."""
        bench, baseline = self._bench, self.references.baseline
        if not self.nulled or baseline is None or not bench.can_steer:
            raise CommandRefused("A map can be applied only while the room is nulled.")
        if since < bench.changed_at:
            raise CommandRefused(
                "The sensors were zeroed, or a map applied, since then. Map it again."
            )
        bench.set_point = bench.decoupler.error(baseline + references) + change
        bench.changed_at = bench.journal.sample
        bench.journal.note("map", change_mA=(change / MILLI).tolist())
        currents = bench.gate.within_limits(self.currents - bench.error())
        self._run_then_rest(lambda: procedures.shift(bench, currents))

    def inject(self, currents: Array) -> None:
        """Add one row of (blocks, coils) to the currents in each of the next blocks, as a test."""
        self._injection = iter(currents)

    def confirm(self, nanotesla: Mapping[str, float]) -> None:
        """The operator has done what the prompt asked."""
        self._bench.answer(nanotesla)

    def leave_out(self, channels: Collection[str]) -> None:
        self.roster.marked_by_operator = channels
        self.references.bar("marked bad", channels)

    def require_rest(self) -> None:
        if self.state not in AT_REST:
            raise CommandRefused(f'Busy {self.state}. Wait, or stop it with "opmctl null off".')

    def _require_coils(self) -> None:
        if not self._bench.rig.coils:
            raise CommandRefused(f"The rig {self._bench.rig.name} has no coils.")

    def _run(self, procedure: Callable[[], Stage[None]]) -> None:
        self._bench.wanted, self._bench.prompt = self.currents, None
        self._procedure = procedure
        self._stage = self._guarded(procedure())
        # So that the reply to a command already shows the new state.
        if next(self._stage, None) is AFTER_WRITE:
            next(self._stage, None)

    def _run_then_rest(self, procedure: Callable[[], Stage[None]]) -> None:
        def both() -> Stage[None]:
            yield from procedure()
            yield from self._rest()

        self._run(both)

    def _guarded(self, stage: Stage[None]) -> Stage[None]:
        before = self.currents
        try:
            yield from stage
        except NullingFailed as failure:
            self._mode = None
            self._bench.journal.alarm("nulling", str(failure))
            self._procedure = lambda: procedures.give_up(self._bench, before, State.FAULT)
            yield from self._procedure()

    def _rest(self) -> Stage[None]:
        self._procedure = self._rest
        if self._mode == "track":
            yield from track(self._bench)
            self._mode = "hold"
        self._bench.enter(
            State.HOLD if self._mode else State.MANUAL if self.currents.any() else State.OFF
        )

    def _switch_off(self) -> Stage[None]:
        return procedures.give_up(self._bench, np.zeros_like(self.currents), State.OFF)

    def _clear_alarms(self) -> None:
        for name in ("nulling", "coil_limit", "unstable"):
            self._bench.journal.clear(name)
