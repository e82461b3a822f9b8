"""Checks that drive the coils: their response, the loop's delay, and each sensor's noise."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import welch

from opmctl.commissioning.findings import Finding
from opmctl.commissioning.session import Operator, Session, nulled
from opmctl.commissioning.tracker_checks import check_axes
from opmctl.errors import OpmctlError
from opmctl.loop.loop import Loop
from opmctl.messages.status import Gains
from opmctl.nulling.calibration import Calibration
from opmctl.nulling.control.gains import peak, suited
from opmctl.rig.coils import own_terms, reference_patterns
from opmctl.signal.noise import floors_of
from opmctl.units import FEMTO, MILLI, NANO

_NOISE_S = 6.0
_NOISY, _DEAD = 30 * FEMTO, 3 * FEMTO
_RINGING = 1.45  # the most that fixed gains should amplify any frequency by


def run_trials(loop: Loop, operator: Operator) -> Iterator[Finding]:
    try:
        with nulled(loop, operator) as trial:
            for name, message in trial.monitor.alarms.items():
                yield Finding("sensors" if name.startswith("sensor") else "coils", "warn", message)
            if (calibration := loop.controller.calibration) and calibration.loops:
                yield from _loop_gains(loop, calibration.loops.gains)
            elif calibration:
                yield from _responses(loop, calibration)
                yield _delay(trial)
            if calibration and loop.rig.tracker:
                yield from check_axes(trial)
            yield from _noise(trial)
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


def _loop_gains(loop: Loop, gains: list[float]) -> Iterator[Finding]:
    for coil, gain in zip(loop.rig.coils, gains, strict=True):
        text = f"{coil.name} gives {gain:+.0%} of what its wire should."
        if 0.67 < abs(gain) < 1.5:
            yield Finding("coils", "ok", text)
        else:
            yield Finding("coils", "warn", f"{text} Check its mA_per_V, turns and corners_mm.")


def _delay(trial: Session) -> Finding:
    """From the same measurement, and by the same rule, as the gains that tracking picks."""
    try:
        dynamics = trial.dynamics
    except OpmctlError:
        return Finding("delay", "fail", "The references' analogue outputs do not follow the coils.")
    best, given = suited(dynamics), trial.loop.rig.nulling.track
    text = (
        f"{(dynamics.delay - dynamics.interval) * 1000:.1f} ms from write to reference, "
        f"plus {dynamics.interval * 1000:.3g} ms between deliveries of samples."
    )
    most = f"{best.ki_per_s:g}" + (f", with kp = {best.kp:g}" if best.kp else "")
    gains = Gains(given.kp, given.ki_per_s, given.kd_s)
    if not given.measured and peak(dynamics, gains) > _RINGING:
        return Finding("delay", "warn", f"{text} Lower ki_per_s to {most}, or tracking may ring.")
    return Finding("delay", "ok", f"{text} That allows ki_per_s up to {most}.")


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
