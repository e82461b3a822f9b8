"""Which way each scalp channel's field-zero reading runs, for a helmet that is tracked."""

import numpy as np

from opmctl.fields.terms import TERMS
from opmctl.nulling.procedures.readings import Reader
from opmctl.rig.coils import controlled_terms

_LEAST_READINGS = 8


def learn_signs(reader: Reader) -> None:
    """From the readings during the probes, which the references and the tracker can foretell."""
    context, log = reader.context, reader.context.readings
    tracked = [index for index, rotation in enumerate(log.rotations) if rotation is not None]
    if context.following is None or len(tracked) < _LEAST_READINGS:
        return
    helmet, references, terms = (
        context.following.helmet,
        context.references,
        controlled_terms(context.rig),
    )
    theirs = log.series(log.places(references.rows))[1] * references.signs * references.usable
    found = context.field.terms_in(theirs[tracked].T)
    uniform = np.array([found[terms.index(t)] if t in terms else 0 * found[0] for t in TERMS[:3]])
    rotations = np.array([log.rotations[index] for index in tracked])
    expected = np.einsum("tij,it->tj", rotations, uniform) @ helmet.patterns[:, :3].T
    seen = log.series(log.places(helmet.rows))[1][tracked]
    # A channel across the room's field reads little of it, and there the changes decide.
    changes = (seen - seen.mean(axis=0)) * (expected - expected.mean(axis=0))
    large = np.abs(expected) > 0.3 * np.linalg.norm(uniform, axis=0)[:, None]
    helmet.set_signs(np.where((changes + seen * expected * large).sum(axis=0) < 0, -1.0, 1.0))
