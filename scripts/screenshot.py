"""Make the README's picture: the console during a simulated scan. On a server, use xvfb-run."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from opmctl import Client


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="docs/pictures/console.png", type=Path)
    parser.add_argument("--rig", default="helmet50")
    parser.add_argument("--scenario", default="listening")
    parser.add_argument("--port", default=7690, type=int)
    args = parser.parse_args()
    opmctl, port = [sys.executable, "-m", "opmctl"], ["--port", str(args.port)]
    serve = [*opmctl, "serve", "--rig", args.rig, "--sim", args.scenario, "--null", *port]
    console = [
        *opmctl,
        "console",
        "--screenshot",
        str(args.picture.resolve()),
        "--after",
        "100",
        *port,
    ]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(serve, cwd=folder),
        # A fresh configuration folder, so that the picture shows the default layout.
        subprocess.Popen(console, env=os.environ | {"XDG_CONFIG_HOME": folder}) as window,
        Client(args.port, timeout=30) as client,
    ):
        try:
            statuses = (item for item in client.stream() if isinstance(item, dict))
            next(status for status in statuses if status["state"] in ("hold", "off", "fault"))
            client.record_start(participant="01", task="tones")
            next(status for status in statuses if status["samples"] > 96 * status["sfreq"])
            client.mark("asked to keep still")
            window.wait()
        finally:
            client.stop()


if __name__ == "__main__":
    main()
