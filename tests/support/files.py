"""Files for tests: real ones where they are to hand, and edited copies of shipped ones."""

import json
import struct
from pathlib import Path

import mne
import numpy as np
import pytest

from opmctl.common.shipped import shipped

ROOT = Path(__file__).resolve().parents[2]


def real_file(relative):
    path = ROOT.parent / "shared" / "data" / relative
    if not path.exists():
        pytest.skip(f"other labs' files are not here: ../shared/data/{relative}")
    return path


def edited_rig(folder, *replacements, base="wearable13", append=""):
    """A copy of a shipped rig with the first occurrence of each (old, new) replaced."""
    text = shipped("rig")[base].read_text(encoding="utf-8")
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    path = folder / "rig.toml"
    path.write_text(text + append, encoding="utf-8")
    return path


def only(folder, pattern):
    (path,) = Path(folder).rglob(pattern)
    return path


def read_with_mne(folder):
    return mne.io.read_raw_fil(only(folder, "*_meg.bin"), preload=True, verbose="error")


def recorded_events(folder, kind):
    lines = only(folder, "*_events.jsonl").read_bytes().splitlines()
    return [event for event in map(json.loads, lines) if event["kind"] == kind]


def write_cmeg(folder, volts, names, block=300, sfreq=1200.0, gain="1.00x"):
    times = 3.7e9 + np.arange(volts.shape[1]) / sfreq
    rows = np.vstack([times, volts])
    path = folder / "20240101_120000.cMEG"
    with path.open("wb") as file:
        for start in range(0, rows.shape[1], block):
            part = rows[:, start : start + block]
            file.write(struct.pack(">II", *part.shape) + part.astype(">f8").tobytes())
    info = f"Operator: x\nOPM Gain: {gain}\nSensor Names:  {', '.join(names)}\n"
    path.with_name("20240101_120000_SessionInfo.txt").write_text(info)
    return path
