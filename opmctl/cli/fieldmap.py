"""`opmctl fieldmap`."""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from opmctl.aliases import Json
from opmctl.cli import options
from opmctl.cli.output import print_json, printable
from opmctl.errors import InputError
from opmctl.stream.client import Client
from opmctl.stream.protocol import DEFAULT_PORT, LOOPBACK

log = logging.getLogger(__name__)


def fieldmap(
    path: Annotated[
        Path | None,
        typer.Argument(
            help="A recording. With none, the running daemon's field is mapped and mended."
        ),
    ] = None,
    motion: Annotated[
        Path | None,
        typer.Option(
            metavar="CSV", help="Motive's export, if the recording has no poses of its own."
        ),
    ] = None,
    apply: Annotated[
        bool, typer.Option("--apply", help="Send the correction to the daemon.")
    ] = False,
    axes: Annotated[
        str, typer.Option(help="The room's x, y and z in the tracker's, as -z,y,x.")
    ] = "x,y,z",
    body_axes: Annotated[str, typer.Option(help="The helmet's in the rigid body's.")] = "x,y,z",
    origin_mm: Annotated[str, typer.Option(help="The coils' centre, for the tracker.")] = "0,0,0",
    sync_trigger: options.SyncTrigger = None,
    rigid_body: options.RigidBody = None,
    motion_units: options.MotionUnits = None,
    helmet: options.Helmet = None,
    position_units: options.PositionUnits = None,
    precision: options.Precision = None,
    port: options.Port = DEFAULT_PORT,
    host: options.Host = LOOPBACK,
    key: options.Key = None,
    as_json: options.AsJson = False,
) -> None:
    """Map the field around the head from a minute of nodding and turning."""
    from opmctl.analysis.fieldmap import map_recording, start_of_motion
    from opmctl.analysis.head_motion import recorded_motion
    from opmctl.fields.tracker_frames import Frames
    from opmctl.nulling.mapping.summary import LEAST_EXPLAINED
    from opmctl.recording.readers.motive import read_motive

    frames = Frames(axes, body_axes, origin_mm)
    given = {name: value != getattr(Frames, name) for name, value in vars(frames).items()}
    options.warn_if_idle(
        "--motion",
        bool(motion),
        sync_trigger=sync_trigger,
        rigid_body=rigid_body,
        motion_units=motion_units,
        **given,
    )
    if path is None:
        if motion:
            raise InputError("--motion needs the recording of the same minute. Name that too.")
        with Client(port, host, key=key) as client:
            return _map_live(client, as_json)
    recording = options.open_path(path, position_units, precision, helmet)
    if motion:
        take = frames.into_room(read_motive(motion, rigid_body, motion_units))
        result = map_recording(recording, take, start_of_motion(recording, take, sync_trigger))
    else:
        result = map_recording(recording, recorded_motion(recording))
    if result["explained"] < LEAST_EXPLAINED:
        result["correction"] = None
        log.warning(
            "The map explains only %.0f%% of the signal. Check %s.",
            100 * result["explained"],
            "--axes, --body-axes and --sync-trigger" if motion else "the axes under [tracker]",
        )
    if as_json:
        print_json(result)
    else:
        _print(result)
    if apply:
        if not result["correction"]:
            raise InputError(
                "Not applied: that needs a good fit, to a recording made with the coils."
            )
        with Client(port, host, key=key) as client:
            client.apply_map(result["correction"])
        log.info("Applied. The sensors are zeroed again if the change is large: keep still.")


def _map_live(client: Client, as_json: bool) -> None:
    from opmctl.commissioning.live_mapping import map_live

    said = None

    def tell(number: int, share: float, words: str) -> None:
        """The console reads these lines."""
        nonlocal said
        if said != (said := f"Round {number}, {10 * int(10 * share)} %: {words}."):
            print(said, file=sys.stderr, flush=True)

    result = map_live(client, tell)
    print_json(result) if as_json else _print(result)
    log.info("Applied.")


def _print(result: Json) -> None:
    def row(values: list[float], spreads: list[float]) -> str:
        return "".join(f"{v:+9.3f} ±{s:.3f}" for v, s in zip(values, spreads, strict=True))

    print(f"{'At the origin':<16}" + "".join(f"{axis:>9}{'':7}" for axis in "xyz"))
    print(f"{'B, nT':<16}{row(result['field_nT'], result['field_sd_nT'])}")
    for axis, *pair in zip(
        "xyz", result["gradient_nT_per_m"], result["gradient_sd_nT_per_m"], strict=True
    ):
        print(f"{f'grad B{axis}, nT/m':<16}{row(*pair)}")
    print(
        "\nThe fit explains {explained:.1%}. Over the head: {head_rms_nT:.3f} nT rms.".format(
            **result
        )
    )
    if result["correction"]:
        print(
            "Applying the map leaves {corrected_head_rms_nT:.3f} nT. "
            "With no limits, these coils would leave {unreachable_rms_nT:.3f}.".format(**result)
        )
        changes = ", ".join(
            f"{name} {mA:+.3f}" for name, mA in result["correction"]["change_mA"].items()
        )
        print(
            printable(f"Change, mA: {changes}"),
            *(f"{name} is at its limit." for name in result["limited"]),
            sep="\n",
        )
