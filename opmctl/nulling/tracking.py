"""Following the room's drift on the references' analogue signal."""

import numpy as np

from opmctl.nulling.bench import Bench, Stage, State
from opmctl.nulling.pid import PidBank

_FADE_S = 0.3


def track(bench: Bench) -> Stage[None]:
    """Runs until it is replaced. The coils hold for as long as a reference is out of range."""
    bench.enter(State.TRACK)
    references = bench.references
    gains = bench.rig.nulling.track
    fade = np.exp(-bench.period / _FADE_S)
    while True:
        bench.wanted = bench.gate.currents
        while references.field is None:
            yield
        # What built up before tracking began is taken out gently, not in the first block.
        excused = bench.decoupler.error(references.field)
        pids = PidBank(gains.kp, gains.ki_per_s, gains.kd_s, np.zeros_like(excused))
        while references.field is not None:
            error = bench.decoupler.error(references.field) - excused
            bench.wanted = pids.step(error, bench.gate.currents, bench.period)
            excused = excused * fade
            yield
