"""A scan of the head in its helmet, written as Cerca's software writes one."""

from pathlib import Path

import numpy as np

from hardware_sim.basics import Array, random_stream, rotation_matrices
from hardware_sim.lab import Lab

SCALP_RADIUS = 0.08
_NOISE = 0.0003  # m
_POINTS = 600


def export_digitisation(lab: Lab, points_path: Path, transform_path: Path) -> None:
    """The scanner has a frame of its own, drawn from the seed."""
    assert lab.subject
    rng = random_stream(lab.seed, "digitiser")
    directions = rng.normal(size=(_POINTS, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    on_head = SCALP_RADIUS * np.vstack([directions, [[0, 1, 0], [-1, 0, 0], [1, 0, 0]]])
    to_scan: Array = np.eye(4)
    to_scan[:3] = np.column_stack([rotation_matrices(rng.uniform(-3, 3, 3)), rng.normal(0, 0.3, 3)])
    points = lab.subject.in_helmet(on_head) @ to_scan[:3, :3].T + to_scan[:3, 3]
    points += rng.normal(0, _NOISE, points.shape)
    np.savetxt(points_path, points, "%.6f", header=f"{len(points)}\nSimulated", comments="")
    np.savetxt(transform_path, to_scan, "%.9f", "\t")
