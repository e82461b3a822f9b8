"""Pictures for `tune` and `coils design`."""

from pathlib import Path
from typing import Any

import numpy as np

from opmctl.aliases import Array
from opmctl.commissioning.tuning import NOISE_BAND_HZ, Tuning
from opmctl.plotting import new_figure, save
from opmctl.units import FEMTO


def plot_tuning(tuning: Tuning, title: str, path: Path) -> None:
    figure = new_figure(10, 4, title)
    left, right = figure.subplots(1, 2)
    left.semilogx(tuning.hertz, -20 * np.log10(tuning.predicted), label="predicted")
    left.semilogx(tuning.tones, -20 * np.log10(tuning.measured), "o", label="measured")
    left.axhline(0, color="grey", linewidth=0.8)
    left.set(xlabel="Hz", ylabel="Rejection at the references, dB")
    for name, label, style in (
        ("hold", "hold", "C2"),
        ("predicted", "track, predicted", "C0"),
        ("track", "track, measured", "C1"),
    ):
        right.loglog(tuning.noise_hertz, tuning.noise[name] / FEMTO, style, label=label)
    right.axvspan(*NOISE_BAND_HZ, color="grey", alpha=0.12)
    right.set(xlabel="Hz", ylabel="Median scalp noise, fT/√Hz", ylim=(5, 500))
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.legend()
    save(figure, path)


def plot_wires(wires: list[Array], side: float, title: str, path: Path) -> None:
    figure = new_figure(10, 5.4, f"{title}. Seen from +z; red runs anticlockwise, blue clockwise")
    for axes, sign in zip(figure.subplots(1, 2), (-1, 1), strict=True):
        for x, y, z in (wire.T for wire in wires if wire[0, 2] * sign > 0):
            anticlockwise = x[:-1] @ y[1:] > y[:-1] @ x[1:]
            axes.plot(x, y, "C3" if anticlockwise else "C0", linewidth=0.6)
            axes.set_title(f"z = {z[0]:+g} m")
        axes.set(
            xlim=(-side / 2, side / 2),
            ylim=(-side / 2, side / 2),
            aspect=1,
            xlabel="x, m",
            ylabel="y, m",
        )
    save(figure, path)


def plot_homogeneity(
    grid: Array, errors: dict[str, Array], target: float, title: str, path: Path
) -> None:
    """`errors` are percentages over `grid` × `grid`, by the two axes of their plane."""
    figure = new_figure(11, 3.9, f"{title}. The square is the target")
    corner = target / 2 * np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]])
    filled: Any = None
    for axes, (plane, values) in zip(figure.subplots(1, 3), errors.items(), strict=True):
        levels = [0, 0.1, 0.2, 0.5, 1, 2, 5, 10]
        filled = axes.contourf(grid, grid, values.T, levels, colors=_SHADES, extend="max")
        axes.plot(*corner, "k")
        axes.set(aspect=1, xlabel=f"{plane[0]}, m", ylabel=f"{plane[1]}, m")
    figure.colorbar(filled, ax=figure.axes, label="Error, % of the largest target field")
    save(figure, path)


_SHADES = ["#f7fbff", "#deebf7", "#c6dbef", "#9ecae1", "#6baed6", "#3182bd", "#fdae6b", "#e6550d"]
