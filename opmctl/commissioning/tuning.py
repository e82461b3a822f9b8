"""Measures the tracking loop, and picks its gain for a stated margin."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from opmctl.aliases import Array
from opmctl.commissioning.session import Session, phasors
from opmctl.errors import OpmctlError
from opmctl.fields.frames import head_points
from opmctl.fields.terms import term_fields
from opmctl.messages.states import TRACKING
from opmctl.messages.status import AlarmName
from opmctl.rig.coils import controlled_terms, own_terms
from opmctl.units import MILLI, PICO

NOISE_BAND_HZ = (13, 80)
_SECONDS = 8.0
_RUN_UP_S = 1.0
_NOISE_S = 16.0
_TONE = 20 * PICO


@dataclass(frozen=True, eq=False)
class Tuning:
    ki: float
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


def tune(session: Session, peak: float) -> Tuning:
    """No frequency may be amplified by more than the ratio `peak`. The loop is left tracking."""
    period, controller = session.period, session.controller
    tones = np.unique(np.rint(np.geomspace(0.25, 0.44 / period, 20) * _SECONDS / 3)) * 3 / _SECONDS
    mains = session.loop.layout.mains_hz * np.arange(1, 6)
    aliases = np.abs(mains - np.rint(mains * period) / period)
    tones = tones[np.abs(tones[:, None] - aliases).min(axis=1) > 1]
    hertz = np.geomspace(0.01, 0.5 / period, 600)

    responses = []
    for coil in range(session.matrix.shape[1]):
        _, current, error = _excite(session, coil, tones)
        # The error of one block decides the current of the next.
        responses.append(error / current * np.exp(-2j * np.pi * tones * period))
    plants = np.array([_between(hertz, tones, response) for response in responses])
    if not 0.5 < np.abs(plants[:, 0]).min() <= np.abs(plants[:, 0]).max() < 2:
        raise OpmctlError(
            'The references do not follow the coils. Run "opmctl doctor --drive-coils".'
        )

    def sensitivity(ki: float) -> Array:
        return 1 / (1 + plants * ki * period / (1 - np.exp(-2j * np.pi * hertz * period)))

    # Upwards from a low gain, since the peak also falls again once the loop is unstable.
    ki = 1.0
    while np.abs(sensitivity(1.01 * ki)).max() < peak:
        ki *= 1.01
    ki = float(np.floor(10 * ki) / 10)
    predicted = sensitivity(ki)[0]

    noise_hertz, held, references = _spectra(session)
    controller.set_gains({"kp": 0.0, "ki_per_s": ki, "kd_s": 0.0})
    controller.set_mode("track")
    injected, current, _ = _excite(session, 0, tones)
    session.run(_RUN_UP_S)
    tracked = _spectra(session)[1]
    if controller.state not in TRACKING or AlarmName.UNSTABLE in session.monitor.alarms:
        raise OpmctlError(
            f"Tracking was not stable at ki_per_s = {ki:g}. Ask for a lower --peak-dB."
        )

    loop = 1 / predicted - 1
    slow = tones < 0.1 / period
    lag = -np.unwrap(np.angle(responses[0]))[slow]
    left = np.interp(noise_hertz, hertz, predicted)
    floor = np.minimum(held, np.median(held))  # what stands above it is the room's, and is rejected
    added = _added_noise(session, references, left, noise_hertz)
    expected = np.sqrt(floor**2 + (held**2 - floor**2) * np.abs(left) ** 2 + added**2)
    return Tuning(
        ki,
        float(lag @ tones[slow] / (2 * np.pi * tones[slow] @ tones[slow])),
        tones,
        np.abs(current / injected),
        hertz,
        np.abs(predicted),
        180 + float(np.degrees(np.angle(loop[np.argmax(np.abs(loop) < 1)]))),
        noise_hertz,
        {"hold": held, "track": tracked, "predicted": expected},
    )


def _excite(session: Session, coil: int, tones: Array) -> tuple[Array, Array, Array]:
    """The tones as injected, as they flowed, and as the controller's error, block by block."""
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
    # Both are of this coil's term, in its own amperes: other coils may make that term too.
    model, term = session.model, own_terms(session.loop.rig)[:, coil].argmax()
    made = model.terms_per_amp[term]
    error = np.linalg.pinv(model.patterns)[term] @ blocks[layout.picks("ref")] / made[coil]
    flowed = made @ blocks[layout.picks("coil")] / made[coil]
    rows = np.array([signal[skip : skip + n, coil], flowed, error])
    injected, current, seen = phasors(rows, tones, 1 / period)
    return injected, current, seen


def _between(hertz: Array, tones: Array, response: Array) -> Array:
    phase = np.interp(hertz, [0, *tones], [0, *np.unwrap(np.angle(response))])
    return np.interp(hertz, tones, np.abs(response)) * np.exp(1j * phase)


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
    at_head = terms @ model.terms_per_amp
    copied = np.mean((terms @ np.linalg.pinv(model.patterns)) ** 2 @ floors**2)
    finest = [coil.fine or coil for coil in rig.coils]
    steps = np.array([f.mA_per_V * MILLI * rig.daq.of(f.output).step_volts for f in finest])
    rounding = np.mean(at_head**2 @ steps**2) / 12 * 2 * session.period
    held_and_sensed = np.sinc(hertz * session.period) ** 2 / (1 + (hertz / 130) ** 2)
    return np.sqrt(
        copied * np.abs(1 - sensitivity) ** 2
        + rounding * np.abs(sensitivity) ** 2 * held_and_sensed
    )
