"""Following the room's drift on the references' analogue signal."""

import numpy as np

from opmctl.messages.states import RESTING
from opmctl.nulling.control.guard import Guard
from opmctl.nulling.control.pid import PidBank
from opmctl.nulling.procedures.base import AFTER_WRITE, Bench, Stage, State
from opmctl.units import NANO

_FADE_S = 0.2
_SETTLE_S = 4 * _FADE_S
_PAUSE_S = 0.5
_SECOND_CHANCE_S = 10.0


def track(bench: Bench) -> Stage[None]:
    """Runs until it is replaced, or until it proves unstable and leaves the last good currents.

    A slammed door can look like instability once, so only a second time counts.
    """
    # After a procedure, a scan should not begin until the drift during it has been taken out.
    settling = bench.state not in RESTING and bench.can_steer
    bench.enter(State.SETTLING if settling else State.TRACK)
    forgiven_at = -np.inf
    while True:
        while not bench.can_steer:
            yield
        guard = _new_guard(bench)
        trouble = yield from _follow(bench, guard, forgiven_at)
        bench.enter(State.TRACK)
        yield from bench.reach(guard.last_good)
        if trouble and bench.time < forgiven_at:
            mend = 'Lower the gains, or run "opmctl null start --recalibrate".'
            bench.journal.alarm("unstable", f"{trouble} The coils are held. {mend}")
            return
        if trouble:
            bench.journal.alarm("unstable", f"{trouble} Trying once more.")
            forgiven_at = bench.time + _SECOND_CHANCE_S
            yield from bench.wait(_PAUSE_S)


def _new_guard(bench: Bench) -> Guard:
    # It has to act while the references can still see.
    field = min(bench.rig.nulling.runaway_nT * NANO, 0.7 * bench.references.limits.min())
    amperes = field / np.abs(bench.decoupler.matrix).max(axis=0)
    return Guard(bench.gate.currents, amperes, bench.period)


def _follow(bench: Bench, guard: Guard, forgiven_at: float) -> Stage[str | None]:
    """Returns what went wrong, or None if too few references were left."""
    gains, gate = bench.gains, bench.gate
    fade = np.exp(-bench.period / _FADE_S)
    # What built up before tracking began is taken out gently, not in the first block.
    excused = bench.error()
    pids = PidBank(gains.kp, gains.ki_per_s, gains.kd_s, np.zeros_like(excused))
    settled_at = bench.time + _SETTLE_S
    while bench.can_steer:
        error = bench.error() - excused
        flowing = gate.currents if bench.injected is None else gate.currents - bench.injected
        bench.wanted = pids.step(error, flowing, bench.period)
        yield AFTER_WRITE
        if bench.time >= settled_at:
            bench.enter(State.TRACK)
        # At its limit a coil is doing all that it can, and its error is no sign of instability.
        stuck = gate.at_limit & (error * gate.currents < 0)
        if found := guard.check(error * ~stuck, gate.currents):
            return f"Tracking was {found[0]} on {bench.coil_names(found[1])}."
        if stuck.any() and "coil_limit" not in bench.journal.alarms:
            names = bench.coil_names(np.flatnonzero(stuck).tolist())
            bench.journal.alarm("coil_limit", f"Coil {names} reached its limit while tracking.")
        if bench.time > forgiven_at:
            bench.journal.clear("unstable")
        excused = excused * fade
        yield
    return None
