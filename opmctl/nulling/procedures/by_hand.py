"""Nulling with references run from the vendor's program: the operator is the serial line."""

import numpy as np

from opmctl.nulling.procedures.base import Bench, NullingFailed, Stage, State
from opmctl.nulling.procedures.measure import accept
from opmctl.nulling.procedures.verify import analogue_matrix
from opmctl.units import NANO

ZERO_THEM = "In the sensors' own program, field-zero {}, switch field zero off, and calibrate."
_GOOD_ENOUGH = 4  # tolerances: each further round costs the operator a minute


def null_by_hand(bench: Bench) -> Stage[None]:
    references = bench.references
    before = np.inf
    while True:
        typed = yield from bench.ask(
            f"{ZERO_THEM.format('the references')} Then confirm, giving the field that each one's "
            "on-board coils apply; with none given, the currents stay as they are.",
            references.names,
        )
        references.end_zeroing(np.zeros(len(references.names)))
        if before == np.inf:
            bench.enter(State.MEASURING)
            matrix = yield from analogue_matrix(bench, repeats=4)
            bench.adopt(accept(bench, matrix, bench.rig.nulling.reading_lag_s, signs=None))
        if not typed:
            break
        error = bench.decoupler.error(-NANO * np.array([typed[n] for n in references.names]))
        excess = bench.excess(error)
        if excess > max(before, _GOOD_ENOUGH):
            raise NullingFailed(
                "The field has grown. Check the numbers, and their units; if they are right, the "
                "program shows them with the opposite sign, so type them reversed."
            )
        bench.enter(State.NULLING)
        yield from bench.reach(bench.gate.currents - error)
        before = excess
        if excess < _GOOD_ENOUGH:
            break
    if before == np.inf:
        bench.journal.alarm(
            "nulling",
            "No readings were given, so the static field is not nulled: only drift can be tracked.",
        )
