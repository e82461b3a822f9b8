"""The state machine: which stage runs, and what the operator's commands do to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opmctl.common.data import NANO, Array
from opmctl.common.errors import CommandRefused
from opmctl.common.journal import Journal
from opmctl.common.sensors import SensorAction, SensorReport
from opmctl.nulling.bench import Bench, NullingFailed, Stage, State
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.coarse import null_coarsely
from opmctl.nulling.probing import measure, require_distinct, still_holds
from opmctl.nulling.tracking import track
from opmctl.nulling.zeroing import zero_and_calibrate
from opmctl.rig.schema import Mode, Rig

AT_REST = (State.OFF, State.HOLD, State.TRACK, State.FAULT)

# Beyond this a sensor's output may have folded back into range, so its own signal cannot tell.
_BLINDING_CHANGE = 5 * NANO


@dataclass(frozen=True, eq=False)
class NullingStatus:
    state: str
    progress: float = 0.0
    residuals: Array | None = None  # T or T/m in each coil's term; None while it cannot be known
    blinded: bool = False  # the field is far from what the scalp sensors were zeroed in


class Controller:
    """Sees only what the sensors say, and knows no time but the count of its own steps."""

    def __init__(
        self,
        rig: Rig,
        sfreq: float,
        limits: Array,
        journal: Journal,
        calibration: Calibration | None = None,
    ) -> None:
        """`limits` is the usable range of each sensor channel, in tesla."""
        self._bench = Bench(rig, sfreq, limits, journal)
        if calibration:
            self._bench.adopt(calibration)
        self._mode: Mode | None = None  # what the procedure under way ends in; None is "off"
        self._stage: Stage[None] = self._switch_off()

    @property
    def state(self) -> State:
        return self._bench.state

    @property
    def currents(self) -> Array:
        return self._bench.gate.currents

    def step(self, tesla: Array, report: SensorReport | None) -> Array:
        """Take the newest block (sensor channels, n) and return the currents to write."""
        bench = self._bench
        bench.time += bench.period
        bench.references.observe(tesla, report)
        if report is not None:
            bench.sensor_states = report.states
        next(self._stage, None)
        currents = bench.gate.admit(bench.wanted)
        self._watch()
        return currents

    def ramp_step(self) -> Array:
        """One step towards zero current. It needs no readings, so it works when all else fails."""
        self._bench.enter(State.RAMPING)
        self._stage = self._bench.wait(0)
        self._bench.wanted = np.zeros_like(self.currents)
        return self._bench.gate.admit(self._bench.wanted)

    def take_sensor_requests(self) -> list[tuple[SensorAction, Sequence[int]]]:
        requests, self._bench.sensor_requests = self._bench.sensor_requests, []
        return requests

    def status(self) -> NullingStatus:
        bench = self._bench
        field, baseline = bench.references.field, bench.references.baseline
        if field is None or not bench.rig.coils:
            return NullingStatus(bench.state, bench.progress)
        change = field if baseline is None else field - baseline
        return NullingStatus(
            bench.state,
            bench.progress,
            bench.decoupler.as_terms(bench.decoupler.error(field)),
            bench.state in (State.OFF, State.FAULT) and np.abs(change).max() > _BLINDING_CHANGE,
        )

    def start(self, mode: Mode | None = None, recalibrate: bool = False) -> None:
        """Null, then zero and calibrate the sensors. With no coils, only the latter."""
        self._require_rest()
        if not self._bench.rig.coils:
            return self.zero()
        self._mode = mode or self._bench.rig.nulling.mode
        self._run(self._null(recalibrate))

    def zero(self) -> None:
        """Zero and calibrate the sensors in the field as it is, then carry on as before."""
        self._require_rest()
        self._run(self._zero())

    def set_mode(self, mode: Mode) -> None:
        """While nulling is under way, this chooses what it ends in."""
        if not self._bench.rig.coils:
            raise CommandRefused(f"The rig {self._bench.rig.name} has no coils to {mode} with.")
        if self._mode is None:
            raise CommandRefused('The room is not nulled. Run "opmctl null start" first.')
        self._mode = mode
        if self.state in AT_REST and self.state != mode:
            self._run(self._rest())

    def off(self) -> None:
        self._mode = None
        if self.state != State.OFF:
            self._clear_alarms()
            self._run(self._switch_off())

    def _require_rest(self) -> None:
        if self.state not in AT_REST:
            raise CommandRefused(f'Busy {self.state}. Wait, or stop it with "opmctl null off".')

    def _run(self, stage: Stage[None]) -> None:
        self._bench.wanted = self.currents
        self._stage = self._guarded(stage)
        next(self._stage, None)  # so that the reply to a command already shows the new state

    def _guarded(self, stage: Stage[None]) -> Stage[None]:
        before = self.currents
        try:
            yield from stage
        except NullingFailed as failure:
            self._mode = None
            self._bench.journal.alarm("nulling", str(failure))
            yield from self._give_up(before, State.FAULT)

    def _null(self, recalibrate: bool) -> Stage[None]:
        bench = self._bench
        self._clear_alarms()
        require_distinct(bench, bench.expected, "Move or add references, or remove a coil.")
        bench.begin_zeroing(bench.all_sensors)
        calibration = None if recalibrate else bench.calibration
        if calibration and not (yield from still_holds(bench, calibration)):
            bench.journal.note("calibration_stale")
            calibration = None
        if calibration is None:
            calibration = yield from measure(bench)
            bench.adopt(calibration)
            bench.journal.note("calibration", calibration=calibration.model_dump(), measured=True)
        yield from null_coarsely(bench, calibration.reading_lag_s)
        # The sensors have followed the field all along, so they need little more time.
        yield from zero_and_calibrate(bench, lags=3)
        yield from self._rest()

    def _zero(self) -> Stage[None]:
        self._bench.begin_zeroing(self._bench.all_sensors)
        yield from zero_and_calibrate(self._bench, lags=10)
        yield from self._rest()

    def _rest(self) -> Stage[None]:
        if self._mode == "track":
            yield from track(self._bench)
        else:
            self._bench.enter(State.HOLD if self._mode or self.currents.any() else State.OFF)

    def _switch_off(self) -> Stage[None]:
        return self._give_up(np.zeros_like(self.currents), State.OFF)

    def _give_up(self, currents: Array, then: State) -> Stage[None]:
        bench = self._bench
        # A procedure that was cut short may have left the scalp sensors zeroing.
        bench.sensor_requests.append((SensorAction.STOP_ZEROING, bench.all_sensors))
        if bench.rig.coils:
            # Only in field-zero mode can the references show the operator a field this large.
            bench.begin_zeroing(bench.references.sensors)
        if (self.currents != currents).any():
            bench.enter(State.RAMPING)
        yield from bench.reach(currents)
        bench.enter(then)

    def _clear_alarms(self) -> None:
        for name in ("nulling", "coil_limit"):
            self._bench.journal.clear(name)

    def _watch(self) -> None:
        bench = self._bench
        if bench.state in (State.HOLD, State.TRACK) and bench.references.out_of_range:
            if "references" not in bench.journal.alarms:
                bench.journal.alarm(
                    "references",
                    f"Reference {', '.join(bench.references.out_of_range)} is out of range, so "
                    'the coils are held. If it stays so, run "opmctl null start".',
                )
        else:
            bench.journal.clear("references")
