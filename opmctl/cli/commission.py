"""`opmctl init` and `opmctl doctor`."""

import signal
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opmctl.cli import options
from opmctl.cli.output import print_json, printable
from opmctl.commissioning.findings import Finding
from opmctl.errors import DeviceError, OpmctlError
from opmctl.messages.status import Prompt

if TYPE_CHECKING:
    from opmctl.rig.schema import Rig


def init(
    file: Annotated[Path, typer.Argument(help="The rig file to write.")] = Path("my-rig.toml"),
    source: Annotated[
        str | None,
        typer.Option(
            "--from", "--rig", metavar="RIG", help="Copy this rig; do not look for devices."
        ),
    ] = None,
) -> None:
    """Write a commented rig file, from the devices that are plugged in or from a shipped rig."""
    from opmctl.commissioning.new_rig import copy_rig, draft_rig, write_new
    from opmctl.devices.ni.survey import find_modules
    from opmctl.devices.quspin.ports import likely_ports

    try:
        files = (
            copy_rig(source, file) if source else draft_rig(find_modules(), likely_ports(), file)
        )
    except DeviceError as error:
        cause = str(error).partition(", or run without")[0].rstrip(".")
        raise DeviceError(
            f"{cause}. Or copy a shipped rig: opmctl init --from ni-example"
        ) from None
    write_new(files)
    print(f'Wrote {" and ".join(map(str, files))}. Edit it, then run: opmctl doctor --rig "{file}"')


def doctor(
    rig_name: options.RigName = "wearable13",
    drive_coils: Annotated[
        bool,
        typer.Option(
            "--drive-coils",
            help="Consent to null the room, and measure the coils, the delay and the noise.",
        ),
    ] = False,
    sim: options.Sim = None,
    seed: options.Seed = 0,
    data_dir: options.DataDir = Path("recordings"),
    as_json: options.AsJson = False,
    bundle: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Zip the findings, rig and driver logs, for a report."),
    ] = None,
) -> None:
    """Check the driver, devices, channels, rate, serial ports and disk, and name each mend."""
    from opmctl.commissioning.bundle import require_free, write_bundle
    from opmctl.devices.plug_ins import load_runnable_rig

    rig = load_runnable_rig(rig_name)
    if bundle:
        require_free(bundle)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the coils are ramped down
    findings = []
    for finding in _examine(rig, drive_coils, sim, seed, data_dir):
        findings.append(finding)
        line = f"{finding.outcome.upper():<5} {finding.check:<9} {printable(finding.message)}"
        print(line, file=sys.stderr if as_json else sys.stdout, flush=True)
    if bundle:
        write_bundle(bundle, rig, findings, data_dir)
        print(f"Wrote {bundle}. It holds no recording, label or mark.", file=sys.stderr)
    failures = sum(finding.outcome == "fail" for finding in findings)
    if as_json:
        print_json({"ok": not failures, "findings": [asdict(finding) for finding in findings]})
    if failures:
        raise OpmctlError(f"{failures} of the checks failed.")
    if not drive_coils:
        print("To measure the noise and any coils too, add --drive-coils.", file=sys.stderr)


def _examine(
    rig: "Rig", drive_coils: bool, sim: str | None, seed: int, data_dir: Path
) -> Iterator[Finding]:
    from opmctl.commissioning import checks
    from opmctl.commissioning.disk_check import check_disk
    from opmctl.commissioning.tracker_checks import check_tracker
    from opmctl.commissioning.trials import run_trials
    from opmctl.devices.natnet.link import is_this_computer
    from opmctl.devices.plug_ins import sensor_control_name
    from opmctl.loop.assemble import live_loop

    sensors = f"{len(rig.sensors)} sensors" if rig.sensors else "the sensors that its source has"
    what = f"{sensors}, {len(rig.triggers)} triggers, {len(rig.coils)} coils"
    yield Finding("rig", "ok", f"{rig.name}{' (simulated)' if sim else ''}: {what}.")
    completed = [rig]
    hardware = [] if sim else list(checks.check_hardware(rig, opened=completed.append))
    yield from hardware
    if sim and rig.tracker and is_this_computer(rig.tracker.host or ""):
        yield from check_tracker(rig)
    elif sim and rig.tracker:
        yield Finding("tracker", "ok", "The simulator's own cameras stand in for it.")
    if sensor_control_name(rig) == "quspin":
        yield checks.check_rate(rig)
    yield check_disk(completed[-1], data_dir)
    if drive_coils and any(f.outcome == "fail" and f.check != "serial" for f in hardware):
        yield Finding("coils", "warn", "Not driven: mend the failures above first.")
    elif drive_coils:
        print("Starting the sensors and nulling. This can take some minutes.", file=sys.stderr)
        with live_loop(rig, sim, seed, paced=False) as loop:
            yield from run_trials(loop, ask_operator)


def ask_operator(prompt: Prompt) -> dict[str, float]:
    print(printable(prompt.text), file=sys.stderr)
    if prompt.channels and typer.confirm("Give readings?", default=True, err=True):
        return {n: typer.prompt(f"{n} in nT", type=float, err=True) for n in prompt.channels}
    typer.confirm("Done?", default=True, abort=True, err=True)
    return {}
