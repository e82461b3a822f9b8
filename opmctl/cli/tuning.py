"""`opmctl tune`, `opmctl calibrate-sensors` and `opmctl coils design`."""

import contextlib
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from opmctl.aliases import Json
from opmctl.cli import options
from opmctl.cli.commission import ask_operator
from opmctl.cli.output import print_json
from opmctl.errors import InputError, need

if TYPE_CHECKING:
    from opmctl.commissioning.session import Session
    from opmctl.rig.schema import Rig

coils = typer.Typer(no_args_is_help=True, help="Design bi-planar coils.")
Metres = Annotated[
    float, typer.Option(min=0.01, max=10, callback=options.finite, help="In metres.")
]


def tune(
    rig_name: options.RigName = "wearable13",
    peak_dB: Annotated[
        float,
        typer.Option(
            "--peak-dB",
            min=0.2,
            max=8,
            callback=options.finite,
            help="The most that it may amplify.",
        ),
    ] = 2.5,
    sim: options.Sim = None,
    seed: options.Seed = 0,
    plot: Annotated[Path, typer.Option(metavar="PNG", help="Where the plot goes.")] = Path(
        "tune.png"
    ),
    as_json: options.AsJson = False,
) -> None:
    """Null the room, measure the tracking loop, and pick its gains. This drives the coils."""
    import numpy as np

    from opmctl.commissioning import tuning
    from opmctl.commissioning.plots import plot_tuning
    from opmctl.devices.plug_ins import load_runnable_rig

    need("matplotlib", "analysis")
    rig = load_runnable_rig(rig_name)
    with _session(rig, sim, seed) as session:
        found = tuning.tune(session, 10 ** (peak_dB / 20))
    rejection = {
        f"{f:g}": float(-20 * np.log10(np.interp(f, found.hertz, found.predicted)))
        for f in (0.01, 0.1, 1)
    }
    result: Json = {
        "ki_per_s": found.ki,
        "kp": found.kp,
        "kd_s": found.kd,
        "delay_ms": found.delay * 1000,
        "phase_margin_deg": found.phase_margin,
        "peak_dB": {
            k: float(20 * np.log10(getattr(found, k).max())) for k in ("predicted", "measured")
        },
        "rejection_dB": rejection,
        "added_noise_percent": {
            "predicted": 100 * found.added_noise("predicted"),
            "measured": 100 * found.added_noise("track"),
        },
        "advice": found.advice,
        "plot": str(plot),
    }
    print_json(result) if as_json else _print_tuning(result)
    gains = f"kp = {found.kp:g}, ki_per_s = {found.ki:g}, kd_s = {found.kd:g}"
    plot_tuning(found, f"{rig.name}{' (simulated)' if sim else ''}: {gains}", plot)


def _print_tuning(result: Json) -> None:
    both = "{predicted:.1f} predicted, {measured:.1f} measured."
    rejection = ", ".join(f"{dB:.0f} at {hertz} Hz" for hertz, dB in result["rejection_dB"].items())
    print("Delay {delay_ms:.1f} ms; phase margin {phase_margin_deg:.0f}°.".format(**result))
    print("Peak, dB:", both.format(**result["peak_dB"]))
    print(f"Rejection, dB: {rejection}, predicted.")
    print("Added noise over 13-80 Hz, %:", both.format(**result["added_noise_percent"]))
    print("That prediction takes rounding to be white, so it can be a third out either way.")
    if result["advice"]:
        print(result["advice"])
    print(f"The plot is {result['plot']}.")
    print("Tracking picks gentler gains by itself. To use these, put under [nulling]:\n")
    for key in ("kp", "ki_per_s", "kd_s"):
        print(f"track.{key} = {result[key]:g}")


def calibrate_sensors(
    out: Annotated[Path, typer.Option(metavar="TSV", help="The helmet table to write.")],
    rig_name: options.RigName = "wearable13",
    sim: options.Sim = None,
    seed: options.Seed = 0,
) -> None:
    """Find each scalp sensor's gain, direction and position from tones in the coils."""
    from opmctl.commissioning import sensor_calibration
    from opmctl.commissioning.new_rig import write_new
    from opmctl.devices.plug_ins import load_runnable_rig

    rig = load_runnable_rig(rig_name)
    sensor_calibration.require_uniform_coils(rig)
    if out.exists():
        raise InputError(f"{out} exists already, and is left as it is. Choose another name.")
    with _session(rig, sim, seed) as session:
        fit = sensor_calibration.calibrate_sensors(session)
    table = fit.table(rig)
    write_new({out: table})
    print(
        *fit.notes,
        fit.summary,
        f"Wrote {len(table.splitlines()) - 1} of {len(fit.names)} channels to {out}.",
        "To use it, name it under [helmet], and remove the scalp sensors' own positions and "
        "directions from the rig file: they would win.",
        sep="\n",
    )


@coils.command()
def design(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the files go.")] = Path("coils"),
    term: Annotated[
        Literal["Bx", "By", "Bz", "dBx/dz", "dBz/dz", "dBy/dz", "dBx/dy", "dBx/dx"],
        typer.Option(help="What it should make."),
    ] = "Bx",
    side: Metres = 1.6,
    separation: Metres = 1.5,
    target: Metres = 0.4,
    turns: Annotated[int, typer.Option(min=2, max=100, help="Loops from zero to the peak.")] = 16,
    tolerance: Annotated[
        float, typer.Option(min=0.01, help="In percent, over the target cube.")
    ] = 5,
    wire_mm: Annotated[
        float, typer.Option(min=0.01, callback=options.finite, help="The copper's diameter.")
    ] = 0.56,
    as_json: options.AsJson = False,
) -> None:
    """Design a coil on two square planes of that side and separation, for a central cube."""
    from opmctl.commissioning.coil_design import design_coil

    facts = design_coil(term, side, separation, target, turns, tolerance, wire_mm, out)
    if as_json:
        return print_json(facts)
    key = next(key for key in facts if key.startswith("nT_per"))
    print(f"{key} = {facts[key]:.3g}, within {facts['worst_error_percent']:.1f} % over the cube.")
    print("{loops} loops, {length_m:.0f} m of wire, {resistance_ohm:.1f} ohms.".format(**facts))
    print(*facts["files"], sep="\n")


@contextlib.contextmanager
def _session(rig: "Rig", sim: str | None, seed: int) -> Iterator["Session"]:
    from threadpoolctl import threadpool_limits

    from opmctl.commissioning.session import nulled
    from opmctl.loop.assemble import live_loop

    if not rig.coils:
        raise InputError(f"The rig {rig.name} has no coils.")
    if rig.has_matrix_coils:
        raise InputError(
            f"The rig {rig.name} has matrix coils. This needs coils that references steer."
        )
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the coils are ramped down
    print("Nulling, then measuring. Nothing in the room may move.", file=sys.stderr)
    with (
        threadpool_limits(1),
        live_loop(rig, sim, seed, paced=False) as loop,
        nulled(loop, ask_operator) as session,
    ):
        yield session
