"""Draw the pictures of docs/how-it-works.md. The curves and the wires are the simulator's."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hardware_sim import truth
from hardware_sim.coils.design import Geometry, design_wires
from hardware_sim.sensors.response import respond
from opmctl.commissioning.session import nulled
from opmctl.devices.simulated import simulated_devices
from opmctl.devices.simulated_lab import build_lab, load_scenario
from opmctl.loop.loop import Loop
from opmctl.rig.load import load_rig
from opmctl.units import NANO

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "pictures"


def sensor(figure: Figure) -> None:
    axes, field = figure.subplots(), np.linspace(-60, 60, 601)
    reads = respond(np.array([[0 * field, 0 * field, field * NANO]]))[0, 2] / NANO
    axes.plot(field, reads)
    axes.axvspan(-1.5, 1.5, color="C2", alpha=0.35)
    arrow = {"arrowstyle": "->"}
    axes.annotate("Working range, ±1.5 nT", (-1.5, 3), (-45, 4.5), arrowprops=arrow)
    axes.annotate(
        "A shielded room, 25 nT", (25, np.interp(25, field, reads)), (20, 1), arrowprops=arrow
    )
    axes.set(xlabel="Field at the sensor, nT", ylabel="What it senses, nT")
    axes.grid(alpha=0.3)


def coils(figure: Figure) -> None:
    plan, plane = figure.subplots(1, 2, width_ratios=[3, 2])
    for z in (-0.75, 0.75):
        plan.plot([z, z], [-0.8, 0.8], "C0", linewidth=4)
        plan.text(0.95 * z, 0.65, "Coil plane", ha="left" if z < 0 else "right", color="C0")
    turn = np.linspace(0, 2 * np.pi, 60)
    plan.fill(
        0.1 * np.cos(turn), 0.1 * np.sin(turn), "0.75", [-0.03, 0, 0.03], [0.09, 0.14, 0.09], "0.75"
    )
    plan.plot([-0.2, 0.2, 0.2, -0.2, -0.2], [-0.2, -0.2, 0.2, 0.2, -0.2], "C2--")
    plan.text(0, 0.24, "Working volume", ha="center", color="C2")
    plan.plot([-0.15, 0.15], [-0.15, -0.15], "C3s")
    plan.text(0, -0.34, "References", ha="center", color="C3")
    plan.set(aspect=1, xlim=(-1.1, 1.1), xlabel="z, m", ylabel="x, m", title="The room, from above")
    for x, y, z in (wire.T for wire in design_wires("Bx", Geometry())):
        if z[0] > 0:
            plane.plot(x, y, "C3" if x[:-1] @ y[1:] > y[:-1] @ x[1:] else "C0", linewidth=0.5)
    plane.set(aspect=1, xlabel="x, m", ylabel="y, m", title="One plane of the Bx coil")


def loop(figure: Figure) -> None:
    axes = figure.subplots()
    axes.set(xlim=(0, 10), ylim=(-0.1, 3))
    axes.set_axis_off()
    boxes: dict[str, Any] = {}
    for name, place, ours in (
        ("Fit the\nfield terms", (1.2, 2.4), True),
        ("Subtract the\nset-points", (3.2, 2.4), True),
        ("PID for\neach term", (5.1, 2.4), True),
        ("Terms to\ncurrents", (6.9, 2.4), True),
        ("Current and\nslew limits", (8.8, 2.4), True),
        ("Amplifiers\nand coils", (8.8, 1.1), False),
        ("Field in\nthe room", (5.1, 1.1), False),
        ("References", (1.2, 1.1), False),
        ("Lifts, trams, doors", (5.1, 0.1), False),
    ):
        style = {"boxstyle": "round,pad=0.5", "fc": "#d6e6f7" if ours else "#eeeeee", "ec": "0.4"}
        boxes[name] = axes.text(*place, name, ha="center", va="center", bbox=style)
    *ring, outside = boxes.values()
    for one, other in [*zip(ring, ring[1:] + ring[:1], strict=True), (outside, ring[6])]:
        ends = {"patchA": one.get_bbox_patch(), "patchB": other.get_bbox_patch()}
        axes.annotate(
            "",
            other.get_position(),
            one.get_position(),
            arrowprops={"arrowstyle": "-|>", "color": "k", **ends},
            zorder=5,
        )


def hold_and_track(figure: Figure) -> None:
    axes, rig = figure.subplots(), load_rig("wearable13")
    for mode in ("hold", "track"):
        lab = build_lab(rig, load_scenario("drifting"), 0)
        with nulled(Loop(simulated_devices(rig, lab, paced=False)), lambda _: {}) as session:
            session.controller.set_mode(mode)
            head = truth.HeadField(lab)
            session.run(60)
            axes.plot(np.linspace(0, 60, len(head.rms)), head.rms / NANO, label=mode)
    axes.set(xlabel="Seconds after nulling", ylabel="Field at the head, nT rms", ylim=0)
    axes.legend(title="Simulated")
    axes.grid(alpha=0.3)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for draw, height in ((sensor, 2.6), (coils, 3.3), (loop, 2.5), (hold_and_track, 2.6)):
        draw(figure := Figure((7.5, height), layout="constrained"))
        figure.savefig(FOLDER / f"{draw.__name__.replace('_', '-')}.png", dpi=100)
