"""Checks that drive the coils: their response, the loop's delay, and each sensor's noise."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import welch

from opmctl.commissioning.findings import Finding
from opmctl.commissioning.session import Operator, Session, nulled
from opmctl.errors import OpmctlError
from opmctl.loop.loop import Loop
from opmctl.nulling.calibration import Calibration
from opmctl.rig.coils import own_terms, reference_patterns
from opmctl.signal.noise import floors_of
from opmctl.units import FEMTO, MILLI, NANO

_NOISE_S = 6.0
_NOISY, _DEAD = 30 * FEMTO, 3 * FEMTO
_STEP_S = 0.1
_STEPS = 10


def run_trials(loop: Loop, operator: Operator) -> Iterator[Finding]:
    try:
        with nulled(loop, operator) as trial:
            for name, message in trial.monitor.alarms.items():
                yield Finding("sensors" if name.startswith("sensor") else "coils", "warn", message)
            noise = list(_noise(trial))  # before the steps, while nothing has moved
            if calibration := loop.controller.calibration:
                yield from _responses(loop, calibration)
                yield _delay(trial, calibration)
            yield from noise
    except OpmctlError as error:
        yield Finding("coils", "fail", str(error))


def _responses(loop: Loop, calibration: Calibration) -> Iterator[Finding]:
    working = calibration.matrix.any(axis=1)
    patterns = reference_patterns(loop.rig)[working] @ own_terms(loop.rig)
    matrix = calibration.matrix[working]
    for coil, pattern, column in zip(loop.rig.coils, patterns.T, matrix.T, strict=True):
        strength = pattern @ column / (pattern @ pattern)
        stray = np.linalg.norm(column - strength * pattern) / np.linalg.norm(column)
        share = abs(strength) / coil.strength
        text = (
            f"{coil.name} gives {strength * MILLI / NANO:+.3g} {coil.unit} per mA, "
            f"{share:.0%} of the rig file's figure."
        )
        if stray > 0.35:
            mend = "But not as its term should: check its output, and the references' directions."
            yield Finding("coils", "fail", f"{text} {mend}")
        elif not 0.67 < share < 1.5:
            yield Finding("coils", "warn", f"{text} Check mA_per_V, then correct the strength.")
        else:
            yield Finding("coils", "ok", text)


def _delay(trial: Session, calibration: Calibration) -> Finding:
    """From a write to half of the references' response, averaged over several steps."""
    loop, coil, pattern = trial.loop, trial.loop.rig.coils[0], calibration.matrix[:, 0]
    sfreq, period = loop.layout.sfreq, trial.period
    start = loop.controller.currents[0] / MILLI
    # Small enough to pass the slew limit in one write.
    step = min(0.2 * NANO / np.abs(pattern).max() / MILLI, 0.9 * coil.slew_mA_per_s * period)
    blocks = []
    for index in range(_STEPS):
        loop.controller.set_currents(
            {coil.name: start - np.copysign(step, start) * (1 - index % 2)}
        )
        blocks.append(trial.run(_STEP_S))
    data = np.hstack([*blocks, trial.run(_STEP_S)])
    current, seen = data[loop.layout.picks("coil")[0]], pattern @ data[loop.layout.picks("ref")]
    length = round(0.9 * _STEP_S * sfreq)
    edges = np.flatnonzero(np.abs(np.diff(current)) > step * MILLI / 2) + 1
    rises = [
        (seen[at : at + length] - seen[at - 1]) / (current[at] - current[at - 1]) for at in edges
    ]
    rise = np.mean(rises, axis=0) / (pattern @ pattern)
    if not rise.max() > 0.5:
        return Finding(
            "delay", "fail", f"The references' analogue outputs do not follow {coil.name}."
        )
    half = int(np.argmax(rise > 0.5))
    delay = (
        float(np.interp(0.5, rise[max(half - 1, 0) : half + 1], [half - 1, half][-half - 1 :]))
        / sfreq
    )
    # Averaging a block and holding the output each add half a period. An integrator behind a
    # delay keeps its peak sensitivity to 1.4 while gain times delay is under 0.37.
    most = 0.37 / (delay + period)
    text = f"{delay * 1000:.1f} ms from write to reference, plus the {period * 1000:g} ms block."
    if loop.rig.nulling.track.ki_per_s > 1.25 * most:
        return Finding(
            "delay", "warn", f"{text} Lower ki_per_s to {most:.0f}, or tracking may ring."
        )
    return Finding("delay", "ok", f"{text} That allows ki_per_s up to {most:.0f}.")


def _noise(trial: Session) -> Iterator[Finding]:
    layout = trial.loop.layout
    trial.run(0.5)
    data = trial.run(_NOISE_S)[layout.picks("meg", "ref")]
    hertz, power = welch(data, layout.sfreq, nperseg=round(layout.sfreq))
    floors = np.sqrt(floors_of(hertz, power))
    for name, floor in zip(layout.names("meg", "ref"), floors, strict=True):
        text = f"{name}: {floor / FEMTO:.1f} fT per root hertz."
        if not floor > _DEAD:
            yield Finding("noise", "fail", f"{text} It is flat or railed: check its cable.")
        elif floor > _NOISY:
            yield Finding("noise", "warn", f"{text} Look for a ground loop, or zero it again.")
        else:
            yield Finding("noise", "ok", text)
