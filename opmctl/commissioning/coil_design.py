"""The simulator's method of designing a coil, for a lab that wants to wind one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware_sim.coils.biot_savart import segments_of, wire_field
from hardware_sim.coils.design import Geometry, design_wires
from opmctl.aliases import Array, Json
from opmctl.commissioning.plots import plot_homogeneity, plot_wires
from opmctl.errors import InputError
from opmctl.fields.terms import TERMS, is_gradient, term_fields
from opmctl.textfiles.writing import write_json, write_whole
from opmctl.units import MILLI, NANO

_COPPER_OHM_M = 1.72e-8
_WEIGHTS = 10.0 ** np.arange(-3, -11, -0.5)


def design_coil(
    term: str,
    side: float,
    separation: float,
    target: float,
    turns: int,
    tolerance: float,
    wire_mm: float,
    out: Path,
) -> Json:
    """The most efficient coil whose wires are within `tolerance` percent over the target cube."""
    if not target < 0.9 * min(side, separation):
        raise InputError("The target must fit well inside the planes. Make --target smaller.")
    stem = out / term.replace("/", "_")
    paths = {
        name: Path(f"{stem}_{name}")
        for name in ("wires.csv", "wires.svg", "homogeneity.png", "design.json")
    }
    if taken := [path for path in paths.values() if path.exists()]:
        raise InputError(f"{taken[0]} exists already. Choose another --out.")

    edge = np.linspace(-target / 2, target / 2, 7)
    cube = np.stack(np.meshgrid(edge, edge, edge), axis=-1).reshape(-1, 3)
    wanted = term_fields(cube)[..., TERMS.index(term)]
    largest = np.linalg.norm(wanted, axis=1).max()
    geometry, tried = Geometry(side, separation, target, turns=turns), []
    for weight in _WEIGHTS:
        wires = design_wires(term, replace(geometry, power_weight=weight))
        segments = segments_of(wires)
        field = wire_field(segments, cube)
        efficiency = (field * wanted).sum() / (wanted**2).sum()
        tried.append(100 * np.linalg.norm(field / efficiency - wanted, axis=1).max() / largest)
        if (
            tried[-1] <= 0.9 * tolerance
        ):  # some is left for the points between those that were tried
            break
    else:
        raise InputError(
            f"These planes get no closer than {min(tried):.1f} %. Use larger planes, more --turns, "
            "a smaller --target or a larger --tolerance."
        )

    def error_in(plane: str) -> Array:
        points = np.zeros((len(grid), len(grid), 3))
        points[..., ["xyz".index(axis) for axis in plane]] = np.stack(
            np.meshgrid(grid, grid, indexing="ij"), -1
        )
        made = wire_field(segments, points.reshape(-1, 3)).reshape(points.shape) / efficiency
        return (
            100
            * np.linalg.norm(made - term_fields(points)[..., TERMS.index(term)], axis=-1)
            / largest
        )

    grid = np.linspace(-1, 1, 25) * min(0.75 * target, 0.48 * separation)
    title = f"{term} coil"
    plot_homogeneity(
        grid,
        {plane: error_in(plane) for plane in ("xy", "xz", "zy")},
        target,
        title,
        paths["homogeneity.png"],
    )
    plot_wires(wires, side, title, paths["wires.svg"])
    rows = (
        f"{loop},{x:.6f},{y:.6f},{z:.6f}\n"
        for loop, wire in enumerate(wires, 1)
        for x, y, z in wire
    )
    write_whole(paths["wires.csv"], "loop,x_m,y_m,z_m\n" + "".join(rows))
    length = float(np.linalg.norm(segments[1] - segments[0], axis=0).sum())
    facts = {
        "format_version": 1,
        "term": term,
        "nT_per_m_per_mA" if is_gradient(term) else "nT_per_mA": float(efficiency * MILLI / NANO),
        "worst_error_percent": float(tried[-1]),
        "loops": len(wires),
        "length_m": length,
        "resistance_ohm": _COPPER_OHM_M * length / (np.pi * (wire_mm * MILLI / 2) ** 2),
        "side_m": side,
        "separation_m": separation,
        "target_m": target,
        "wire_mm": wire_mm,
    }
    write_json(paths["design.json"], facts)
    return {**facts, "files": [str(path) for path in paths.values()]}
