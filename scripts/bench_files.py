"""Peak memory of replay, export and cleaning, for a recording and for one ten times as long."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from opmctl.messages.channels import Block
from opmctl.recording.manifest import Label
from opmctl.recording.writer import Writer
from opmctl.rig.load import load_rig
from opmctl.rig.wiring import layout_of

COMMANDS = {
    "replay": ["replay", "--speed", "max", "--port", "7696"],
    "export to FIF": ["export", "--to", "fif"],
    "export to BIDS": ["export", "--to", "bids"],
    "clean": ["clean", "--references", "--hfc", "2", "--line", "50"],
}


def make_recording(folder: Path, seconds: int) -> Path:
    layout = layout_of(load_rig("triaxial384"), 6000, np.full(396, 1.5e-9))
    second = np.random.default_rng(0).normal(size=(len(layout.channels), 6000)) * 1e-12
    writer = Writer(folder, layout, Label(), {})
    for index in range(seconds):
        writer.write(Block(6000 * index, second))
    writer.close()
    return writer.files["meg.bin"]


def peak_megabytes(arguments: list[str], folder: Path) -> float:
    with tempfile.TemporaryDirectory(dir=folder) as out:
        command = [sys.executable, "-m", "opmctl", *arguments, "--out", out]
        child = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        peak = 0
        while child.poll() is None:
            peak = max(peak, child.memory_info().rss)
            time.sleep(0.01)
        if child.returncode:
            sys.exit(f"{' '.join(command)} failed.")
    return peak / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=24, help="of the short one; 24 makes 2.3 GB")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as name:
        paths = [make_recording(Path(name), length) for length in (seconds, 10 * seconds)]
        print(
            f"{'Peak MB, for':16}",
            *(f"{path.stat().st_size / 1e9:7.2f} GB" for path in paths),
            "  ratio",
        )
        for title, arguments in COMMANDS.items():
            short, long = (peak_megabytes([*arguments, str(path)], Path(name)) for path in paths)
            print(f"{title:16} {short:10.0f} {long:10.0f} {long / short:7.2f}", flush=True)


if __name__ == "__main__":
    main()
