import numpy as np
import pytest

from hardware_sim.coils.biot_savart import segments_of, wire_field
from hardware_sim.coils.design import Geometry, design_wires
from hardware_sim.coils.field_map import FieldMap, Winding
from hardware_sim.fields import TERMS, linear_patterns
from tests.support.rooms import room


def test_biot_savart_gives_the_textbook_field_of_a_ring():
    angle = np.linspace(0, 2 * np.pi, 2001)
    ring = np.column_stack([0.3 * np.cos(angle), 0.3 * np.sin(angle), 0 * angle])
    ring += (1, 2, 3)
    field = wire_field(segments_of([ring]), np.array([[1, 2, 3.4]]))[0]
    on_axis = 4e-7 * np.pi * 0.3**2 / (2 * 0.5**3)
    assert field / on_axis == pytest.approx([0, 0, 1], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
def test_wires_are_closed_loops_that_make_their_term_within_5_percent_over_the_cube(term):
    wires = design_wires(term, Geometry())
    assert all(np.array_equal(wire[0], wire[-1]) for wire in wires)
    corners = np.abs(np.vstack(wires))
    assert corners[:, :2].max() <= 0.8 and set(corners[:, 2]) == {0.75}

    edge = np.linspace(-0.2, 0.2, 6)
    points = np.stack(np.meshgrid(edge, edge, edge), axis=-1).reshape(-1, 3)
    wanted = linear_patterns(points)[..., TERMS.index(term)]
    assert (wire_field(segments_of(wires), points) * wanted).sum() > 0
    error = np.linalg.norm(Winding(term).field(points) - wanted, axis=1).max()
    assert error < 0.05 * np.linalg.norm(wanted, axis=1).max()


@pytest.mark.slow
def test_the_map_agrees_with_the_wires_inside_its_box_and_beyond():
    points = np.random.default_rng(0).uniform(-0.45, 0.45, (40, 3))
    fields = FieldMap([Winding(term) for term in TERMS])(points)
    for index, term in enumerate(TERMS):
        exact = Winding(term).field(points)
        assert np.abs(fields[..., index] - exact).max() < 3e-4 * np.abs(exact).max()


def test_the_cache_is_used_and_a_damaged_one_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("OPMCTL_CACHE_DIR", str(tmp_path))
    point = np.array([[0.1, 0.1, 0.1]])
    first = FieldMap([Winding("Bz")])(point)
    with monkeypatch.context() as patch:
        patch.delattr(Winding, "_fit")
        assert np.array_equal(FieldMap([Winding("Bz")])(point), first)
    (cached,) = tmp_path.iterdir()
    cached.write_bytes(cached.read_bytes()[:300])
    assert np.array_equal(FieldMap([Winding("Bz")])(point), first)


def test_strength_and_polarity_are_drawn_from_the_seed():
    labs = [room(seed=seed).lab for seed in range(10)]
    ratios = np.array([lab.coils.strengths for lab in labs])
    ratios /= [coil.strength for coil in labs[0].equipment.coils]
    assert 0.8 <= np.abs(ratios).min() < 0.85 and 1.15 < np.abs(ratios).max() <= 1.2
    assert (ratios.min(axis=0) < 0).all() and (ratios.max(axis=0) > 0).all()
