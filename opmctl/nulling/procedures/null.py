"""The stages, strung together into what an operator asks for."""

import numpy as np

from opmctl.aliases import Array
from opmctl.messages.sensors import SensorAction, SensorState
from opmctl.nulling.procedures.base import Bench, NullingFailed, Stage, State
from opmctl.nulling.procedures.by_hand import ZERO_THEM, null_by_hand
from opmctl.nulling.procedures.coarse import null_coarsely
from opmctl.nulling.procedures.measure import measure, require_distinct, still_holds
from opmctl.nulling.procedures.verify import NOT_FOLLOWING, verify
from opmctl.nulling.procedures.zero import zero_and_calibrate
from opmctl.units import NANO

_WORTH_ZEROING = 0.2 * NANO


def warm_up(bench: Bench) -> Stage[None]:
    """A sensor that takes too long is failed by its driver, so this always ends."""
    roster = bench.roster
    if not roster.named(SensorState.COLD, SensorState.WARMING, SensorState.FAILED):
        return
    bench.enter(State.WARMING)
    roster.ask(SensorAction.START)
    yield from bench.wait(2 * bench.period)  # until the request has gone and a report has come
    while roster.named(SensorState.COLD, SensorState.WARMING):
        bench.progress = roster.warmth
        yield
    if len(roster.named(SensorState.FAILED)) == len(roster.everyone):
        raise NullingFailed('Every sensor has failed. Run "opmctl doctor".')


def null(bench: Bench, recalibrate: bool) -> Stage[None]:
    require_distinct(bench, bench.expected, "Move or add references, or remove a coil.")
    bench.references.bar(NOT_FOLLOWING, [])
    yield from warm_up(bench)
    if bench.references_by_hand:
        yield from null_by_hand(bench)
        yield from zero(bench)
        return
    bench.begin_zeroing(bench.roster.everyone)
    calibration = None if recalibrate else bench.calibration
    if calibration and not (yield from still_holds(bench, calibration)):
        bench.journal.note("calibration_stale")
        calibration = None
    if calibration is None:
        calibration = yield from measure(bench)
        bench.announce(calibration)
    yield from null_coarsely(bench, calibration.reading_lag_s)
    # The sensors have followed the field all along, so they need little more time.
    yield from zero_and_calibrate(bench, lags=3)
    yield from verify(bench)
    yield from _zero_by_hand(bench)


def zero(bench: Bench) -> Stage[None]:
    yield from warm_up(bench)
    if len(bench.roster.named(SensorState.MANUAL)) < len(bench.roster.everyone):
        bench.begin_zeroing(bench.roster.everyone)
        yield from zero_and_calibrate(bench, lags=10)
    yield from _zero_by_hand(bench)


def shift(bench: Bench, currents: Array) -> Stage[None]:
    """Go to the currents of a field map. Zeroing costs accuracy, so a small move skips it."""
    moved = np.abs(bench.decoupler.matrix @ (currents - bench.gate.currents)).max()
    bench.enter(State.SHIFTING)
    yield from bench.reach(currents)
    if moved > _WORTH_ZEROING:
        yield from zero(bench)
    yield from bench.wait(0.1)  # for the references to see the move


def give_up(bench: Bench, currents: Array, then: State) -> Stage[None]:
    # A procedure that was cut short may have left the scalp sensors zeroing.
    bench.roster.ask(SensorAction.STOP_ZEROING)
    if bench.rig.coils:
        # Only in field-zero mode can the references show the operator a field this large.
        bench.begin_zeroing(bench.references.sensors)
    yield from ramp_to(bench, currents)
    bench.enter(then)


def ramp_to(bench: Bench, currents: Array) -> Stage[None]:
    if (bench.gate.currents != currents).any():
        bench.enter(State.RAMPING)
    yield from bench.reach(currents)


def _zero_by_hand(bench: Bench) -> Stage[None]:
    if names := bench.roster.named(SensorState.MANUAL):
        which = "every sensor" if len(names) == len(bench.roster.everyone) else ", ".join(names)
        yield from bench.ask(f"{ZERO_THEM.format(which)} Then confirm.")
        if bench.references_by_hand:
            bench.references.end_zeroing(np.zeros(len(bench.references.names)))
            bench.set_point = np.zeros_like(
                bench.set_point
            )  # they were zeroed where they should be
