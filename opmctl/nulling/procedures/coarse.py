"""Coarse nulling, on field-zero readings: the only signal that reaches as far as 25 nT."""

from collections import deque

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.nulling.control.pid import PidBank
from opmctl.nulling.procedures.base import Bench, NullingFailed, Stage, State
from opmctl.units import NANO

_SETTLED_READINGS = 8  # about a second's worth
_READING_INTERVAL_S = 1 / 7.5
_HOPELESS = 10  # tolerances


def null_coarsely(bench: Bench, lag: float) -> Stage[None]:
    bench.enter(State.NULLING)
    # The controller's zero sits on the readings' lag; the interval between them bounds its speed.
    bandwidth = min(1.25 / lag, 0.35 / _READING_INTERVAL_S)
    _, felt = yield from bench.next_reading()
    error = bench.error()
    pids = PidBank(bandwidth * lag, bandwidth, 0.0, error)
    first, before = bench.excess(error), bench.decoupler.as_terms(error - felt)
    errors: deque[Array] = deque(maxlen=_SETTLED_READINGS)
    solutions: deque[Array] = deque(maxlen=_SETTLED_READINGS)
    last, deadline = bench.time, bench.time + bench.rig.nulling.timeout_s
    while True:
        _, flowing = yield from bench.next_reading()
        dt, last = bench.time - last, bench.time
        error = bench.error()
        bench.wanted = pids.step(error, bench.gate.currents, dt)

        # Each reading says which currents would null the room. Their mean has less noise than
        # whatever the controller last asked for.
        felt = felt - (flowing - felt) * np.expm1(-dt / lag)
        errors.append(error)
        solutions.append(felt - error)
        solution = np.mean(solutions, axis=0)
        short = np.abs(solution) > bench.gate.limits
        left = np.mean(errors, axis=0)
        excess = bench.excess(left - (bench.gate.within_limits(solution) - solution))
        bench.progress = float(np.clip(1 - np.log1p(excess) / np.log(2 + first), 0, 1))
        if (excess < 1 and len(errors) == _SETTLED_READINGS) or bench.time > deadline:
            break

    after = bench.decoupler.as_terms(left)
    _report(bench, excess, short, after)
    terms = zip(
        bench.rig.coils, (np.column_stack([before, after]) / NANO).round(4).tolist(), strict=True
    )
    bench.journal.note("nulled", terms={coil.term: pair for coil, pair in terms})
    yield from bench.reach(solution)


def _report(bench: Bench, excess: float, short: Mask, left: Array) -> None:
    if excess >= 1:
        message = (
            f"The field did not settle in {bench.rig.nulling.timeout_s:g} s: it is "
            f"{excess:.1f} times the tolerance. Is the door shut, and nothing magnetic moving?"
        )
        if not excess < _HOPELESS:
            raise NullingFailed(message)
        bench.journal.alarm("nulling", message)
    if short.any():
        coils = np.flatnonzero(short).tolist()
        amounts = ", ".join(f"{abs(left[i]) / NANO:.2g} {bench.rig.coils[i].unit}" for i in coils)
        bench.journal.alarm(
            "coil_limit",
            f"Coil {bench.coil_names(coils)} reached its limit, leaving {amounts}. "
            "Degauss the room, or raise limit_mA if the coil and its amplifier allow.",
        )
