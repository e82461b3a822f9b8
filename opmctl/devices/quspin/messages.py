"""What a sensor's messages mean. The wording is that of triaxial firmware 2.20."""

import re
from collections.abc import Collection

ZEROING_ON = re.compile(r"release field zero", re.I)
ZEROING_OFF = re.compile(r"exit field zero", re.I)
AUTO_START = re.compile(r"auto start|light check|heating|locks on", re.I)
CALIBRATION_ROUND = re.compile(r"ortho", re.I)
UNLOCKED = re.compile(r"laser not locked|laser unlocked", re.I)
FAULT = re.compile(r"auto start failed|no light detected|overheat|no modulation signal", re.I)
WORRYING = re.compile(r"fail|error|fault|warning", re.I)  # in wording that is not known

_GAIN = re.compile(r"output gain (0\.33|1|3|0\.1)", re.I)
_FACTORS = re.compile(r"calib X:(\d+\.\d\d),\s*Y:(\d+\.\d\d),\s*Z:(\d+\.\d\d)\b", re.I)
_DECIMAL = re.compile(r"\d+\.\d+")


def gain_in(text: str) -> float | None:
    match = _GAIN.fullmatch(text)
    return float(match[1]) if match else None


def factors_in(text: str, axes: Collection[str], any_wording: bool) -> list[float]:
    """A calibration's result for `axes`. Other firmware may put it in `any_wording`."""
    if match := _FACTORS.match(text):
        return [float(match["XYZ".index(axis) + 1]) for axis in axes]
    known = (ZEROING_ON, ZEROING_OFF, AUTO_START, CALIBRATION_ROUND, FAULT, _GAIN)
    if not any_wording or any(pattern.search(text) for pattern in known):
        return []
    return [float(number) for number in _DECIMAL.findall(text)]
