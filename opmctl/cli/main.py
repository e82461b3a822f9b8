"""The `opmctl` command."""

import gc
import sys
from typing import Annotated

import typer

from opmctl import __version__
from opmctl.cli import (
    analyse,
    commission,
    console,
    demo,
    fieldmap,
    files,
    keys,
    remote,
    replay,
    serve,
    simulate,
    tuning,
)
from opmctl.cli.output import printable, start_logging
from opmctl.errors import OpmctlError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    serve.serve,
    console.console,
    remote.status,
    remote.null,
    remote.zero,
    remote.sensors,
    remote.confirm,
    remote.record,
    remote.mark,
    remote.stop,
    simulate.simulate,
    replay.replay,
    remote.playback,
    files.inspect,
    files.export,
    analyse.clean,
    analyse.report,
    analyse.lsl,
    commission.init,
    commission.doctor,
    fieldmap.fieldmap,
    tuning.tune,
    tuning.calibrate_sensors,
):
    app.command()(command)
app.add_typer(keys.keys, name="keys")
app.add_typer(tuning.coils, name="coils")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"opmctl {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Acquisition and field nulling for wearable MEG. To see it work, run: opmctl demo"""


def main() -> None:
    start_logging()
    try:
        app(prog_name="opmctl")
    except OpmctlError as error:
        print(f"opmctl: {printable(str(error))}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()  # Python's last collection would be a fifth of the time that `status` takes
