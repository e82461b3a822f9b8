"""What a rig file says of its coils, as arrays. Several coils may share a term."""

from collections.abc import Sequence

import numpy as np

from opmctl.aliases import Array
from opmctl.fields.coil_model import CoilModel
from opmctl.fields.coil_shapes import CoilShapes
from opmctl.fields.terms import TERMS, is_gradient, term_patterns
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import reference_channels
from opmctl.units import MILLI, NANO


def controlled_terms(rig: Rig) -> list[str]:
    if rig.has_matrix_coils:
        return list(TERMS)
    return list(dict.fromkeys(str(coil.term) for coil in rig.coils))


def coil_shapes(rig: Rig) -> CoilShapes:
    shapes = [coil.term or np.array(coil.corners_mm) * MILLI for coil in rig.coils]
    return CoilShapes(shapes, [coil.strength for coil in rig.coils])


def own_terms(rig: Rig) -> Array:
    """(controlled terms, coils): 1 where a coil is meant to make a term."""
    terms = controlled_terms(rig)
    return np.eye(len(terms))[:, [terms.index(str(coil.term)) for coil in rig.coils]]


def tolerances(rig: Rig) -> Array:
    """How much may be left of each controlled term, in T or T/m."""
    field, gradient = rig.nulling.tolerance_nT, rig.nulling.tolerance_nT_per_m
    return np.array([gradient if is_gradient(t) else field for t in controlled_terms(rig)]) * NANO


def reference_patterns(rig: Rig) -> Array:
    """(reference channels, controlled terms): what each would read of one unit of each."""
    references = reference_channels(rig)
    if not rig.coils:
        return np.zeros((len(references), 0))
    return term_patterns(
        controlled_terms(rig),
        np.array([channel.position for channel in references]),
        np.array([channel.direction for channel in references]),
    )


def expected_matrix(rig: Rig) -> Array:
    """(reference channels, coils), in T/A, but for the polarities, which only measuring shows."""
    return reference_patterns(rig) @ own_terms(rig) * [coil.strength for coil in rig.coils]


def coil_model(rig: Rig, matrix: Array) -> CoilModel:
    return CoilModel(controlled_terms(rig), reference_patterns(rig), matrix, own_terms(rig))


def coil_terms(rig: Rig, strengths: Array | Sequence[float]) -> Array:
    """(8, coils): each coil's strength, in the row of its own term."""
    return np.eye(len(TERMS))[:, [TERMS.index(str(coil.term)) for coil in rig.coils]] * strengths
