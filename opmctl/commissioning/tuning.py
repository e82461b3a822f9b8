"""Measures the tracking loop, and picks its gains for a stated margin."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from opmctl.aliases import Array
from opmctl.commissioning.best_gains import best_gains
from opmctl.commissioning.session import Session, phasors
from opmctl.errors import OpmctlError
from opmctl.fields.frames import head_points
from opmctl.fields.terms import term_fields
from opmctl.messages.states import TRACKING
from opmctl.messages.status import COSTLY_NOISE_PERCENT, AlarmName
from opmctl.nulling.control.gains import left_over, loop_gain, suited
from opmctl.nulling.control.settings import rounding_noise
from opmctl.rig.coils import controlled_terms, own_terms
from opmctl.units import PICO

NOISE_BAND_HZ = (13, 80)
_SECONDS = 8.0
_RUN_UP_S = 1.0
_NOISE_S = 16.0
_TONE = 20 * PICO


@dataclass(frozen=True, eq=False)
class Tuning:
    ki: float
    kp: float
    kd: float
    delay: float  # s, round the whole loop
    tones: Array
    measured: Array  # the share of a disturbance that is left, at each tone
    hertz: Array
    predicted: Array  # the same at each of `hertz`
    phase_margin: float  # degrees
    noise_hertz: Array
    noise: dict[str, Array]  # T/√Hz at the scalp: "hold", "track" and "predicted"

    def added_noise(self, which: str) -> float:
        band = (self.noise_hertz >= NOISE_BAND_HZ[0]) & (self.noise_hertz <= NOISE_BAND_HZ[1])
        return float(np.median(self.noise[which][band]) / np.median(self.noise["hold"][band]) - 1)

    @property
    def advice(self) -> str | None:
        if (percent := 100 * self.added_noise("track")) < COSTLY_NOISE_PERCENT:
            return None
        return (
            f"Tracking all the time costs signal: it adds {percent:.0f} % to the noise. Set "
            "track.quiet_nT = 0.1 under [nulling], give the coils fine outputs, or hold."
        )


def tune(session: Session, peak: float) -> Tuning:
    """No frequency may be amplified by more than the ratio `peak`. The loop is left tracking."""
    period, controller, dynamics = session.period, session.controller, session.dynamics
    mains_hz, fastest = session.loop.layout.likely_mains_hz, 0.5 / dynamics.interval
    # P and D would amplify the jitter of samples that come in bursts, which no model here has.
    steady = dynamics.interval < 1.5 * period
    gains = (
        best_gains(dynamics, peak, mains_hz) if steady else suited(dynamics, 20 * np.log10(peak))
    )
    # Bursts come unevenly, which blurs the highest tones.
    highest = fastest * (0.88 if steady else 0.4)
    tones = np.unique(np.rint(np.geomspace(0.25, highest, 20) * _SECONDS / 3)) * 3 / _SECONDS
    mains = mains_hz * np.arange(1, 6)
    aliases = np.abs(mains - np.rint(mains * period) / period)
    tones = tones[np.abs(tones[:, None] - aliases).min(axis=1) > 1]
    hertz = np.geomspace(0.01, fastest, 600)
    loops = loop_gain(dynamics, gains, hertz)
    coil = int(np.abs(1 + loops).min(axis=1).argmin())  # the nearest to ringing
    loop, predicted = loops[coil], left_over(dynamics, gains, hertz, mains_hz)[0, coil]

    noise_hertz, held, references = _spectra(session)
    controller.set_gains({**gains.to_json(), "quiet_nT": 0.0})
    controller.set_mode("track")
    injected, current = _excite(session, coil, tones)
    session.run(_RUN_UP_S)
    tracked = _spectra(session)[1]
    if controller.state not in TRACKING or AlarmName.UNSTABLE in session.monitor.alarms:
        raise OpmctlError(
            f"Tracking was not stable at ki_per_s = {gains.ki_per_s:g}. Ask for a lower --peak-dB."
        )

    left = np.interp(noise_hertz, hertz, predicted)
    floor = np.minimum(held, np.median(held))  # what stands above it is the room's, and is rejected
    added = _added_noise(session, references, left, noise_hertz)
    expected = np.sqrt(floor**2 + (held**2 - floor**2) * np.abs(left) ** 2 + added**2)
    return Tuning(
        gains.ki_per_s,
        gains.kp,
        gains.kd_s,
        dynamics.delay,
        tones,
        np.abs(current / injected),
        hertz,
        np.abs(predicted),
        180 + float(np.degrees(np.angle(loop[np.argmax(np.abs(loop) < 1)]))),
        noise_hertz,
        {"hold": held, "track": tracked, "predicted": expected},
    )


def _excite(session: Session, coil: int, tones: Array) -> tuple[Array, Array]:
    """The tones as injected, and as they flowed."""
    layout, size, period = session.loop.layout, session.loop.rig.block_size, session.period
    n, skip = round(_SECONDS / period), round(_RUN_UP_S / period)
    # Smaller above 10 Hz for the slew limit's sake, and with phases that keep the peaks apart.
    sizes = _TONE / np.abs(session.matrix[:, coil]).max() * np.minimum(1, 10 / tones)
    phases = np.pi * np.arange(len(tones)) ** 2 / len(tones)
    signal = np.zeros((skip + n + 2, session.matrix.shape[1]))
    signal[:, coil] = (
        np.sin(2 * np.pi * np.outer(np.arange(len(signal)) * period, tones) + phases) @ sizes
    )
    session.controller.inject(signal)
    data = session.run(len(signal) * period)[:, skip * size : (skip + n) * size]
    blocks = data.reshape(len(data), n, size).mean(axis=2)
    # In this coil's own amperes of its term: other coils may make that term too.
    made = session.model.terms_per_amp[own_terms(session.loop.rig)[:, coil].argmax()]
    flowed = made @ blocks[layout.picks("coil")] / made[coil]
    injected, current = phasors(
        np.array([signal[skip : skip + n, coil], flowed]), tones, 1 / period
    )
    return injected, current


def _spectra(session: Session) -> tuple[Array, Array, Array]:
    """Frequencies, the median scalp density, and each reference's floor."""
    layout = session.loop.layout
    hertz, power = welch(session.run(_NOISE_S), layout.sfreq, nperseg=round(layout.sfreq))
    shown = (hertz >= 2) & (hertz <= 0.5 / session.period)
    density = np.sqrt(power[:, shown])
    scalp = density[layout.picks("meg") or layout.picks("ref")]
    return hertz[shown], np.median(scalp, axis=0), np.median(density[layout.picks("ref")], axis=1)


def _added_noise(session: Session, floors: Array, sensitivity: Array, hertz: Array) -> Array:
    """The references' own noise, which the loop copies to the head, and the outputs' steps."""
    rig, model = session.loop.rig, session.model
    terms = np.vstack(list(term_fields(head_points(), controlled_terms(rig))))
    copied = np.mean((terms @ np.linalg.pinv(model.patterns)) ** 2 @ floors**2)
    interval = session.dynamics.interval
    rounding = rounding_noise(rig, model.rms_per_amp, interval) ** 2
    held_and_sensed = np.sinc(hertz * interval) ** 2 / (1 + (hertz / 130) ** 2)
    return np.sqrt(
        copied * np.abs(1 - sensitivity) ** 2
        + rounding * np.abs(sensitivity) ** 2 * held_and_sensed
    )
