"""Each scalp sensor's gain, direction and position, from tones in the room's coils."""

from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.commissioning.session import Session, phasors
from opmctl.errors import OpmctlError
from opmctl.fields.frames import HELMET_TO_ROOM
from opmctl.fields.terms import TERMS, is_gradient, term_fields
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import sensor_channels
from opmctl.units import MILLI, NANO

_SECONDS = 10.0
_TONE = 0.15 * NANO
_LEAST_LEVERAGE = 0.1  # a 1 % error in a response then moves a position by up to 1 cm
_MOST_MISFIT = 0.2


@dataclass(frozen=True, eq=False)
class SensorFit:
    """One row for each scalp channel, in the frame of an upright helmet at the centre."""

    names: list[str]
    gains: Array
    directions: Array
    positions: Array  # NaN where the coils cannot tell
    notes: list[str]

    def table(self, rig: Rig) -> str:
        """A helmet table. Where a position could not be found, the rig file's stands."""
        lines = ["Name\tPx\tPy\tPz\tOx\tOy\tOz\tGain"]
        scalp = [channel for channel in sensor_channels(rig) if not channel.is_reference]
        for channel, gain, direction, found in zip(
            scalp, self.gains, self.directions, self.positions, strict=True
        ):
            position = found if np.isfinite(found).all() else channel.position
            if position is not None and np.isfinite(gain):
                numbers = [
                    *(f"{x / MILLI:.2f}" for x in position),
                    *(f"{x:.5f}" for x in (*direction, gain)),
                ]
                lines.append(
                    "\t".join(
                        [f"{channel.sensor.slot or channel.sensor.name} {channel.label}", *numbers]
                    )
                )
        return "\n".join(lines) + "\n"


def require_uniform_coils(rig: Rig) -> None:
    if missing := [term for term in TERMS[:3] if all(coil.term != term for coil in rig.coils)]:
        raise OpmctlError(
            f"The rig {rig.name} has no {' or '.join(missing)} coil, so its coils cannot determine "
            "a sensor's gain or direction, nor therefore its position."
        )


def calibrate_sensors(session: Session) -> SensorFit:
    rig = session.loop.rig
    channels = sensor_channels(rig)
    responses = _responses(session) * [
        [channel.sensor.axes[channel.label].response] for channel in channels
    ]
    fixed = np.array([channel.is_reference for channel in channels])
    columns: dict[str, int] = {coil.term: index for index, coil in enumerate(rig.coils)}
    stated = np.array([channel.direction for channel in channels if channel.is_reference])
    vectors = _sensing_vectors(responses[:, [columns[term] for term in TERMS[:3]]], fixed, stated)
    gains = np.linalg.norm(vectors, axis=1)
    dead = ~(gains > 0.3)

    gradients = [term for term in columns if is_gradient(term)]
    slopes = term_fields(np.eye(3), gradients) - term_fields(np.zeros(3), gradients)
    levers = np.einsum("ci,jik->ckj", vectors * ~dead[:, None], slopes)  # response per metre
    sensors = np.array([channel.sensor_index for channel in channels])
    known = np.array([channel.position for channel in channels if channel.is_reference])
    positions = _positions(
        responses[:, [columns[t] for t in gradients]], levers, sensors, fixed, known
    )

    scalp, notes = ~fixed, []
    if names := [c.name for c, is_dead in zip(channels, dead & scalp, strict=True) if is_dead]:
        notes.append(f"No response from {', '.join(names)}: left out.")
    if lost := len(set(sensors[scalp & np.isnan(positions[:, 0])])):
        notes.append(
            f"With {len(gradients)} gradient coils, the position of {lost} sensors cannot be "
            "determined. They keep the rig file's, or are left out if it has none."
        )
    return SensorFit(
        [channel.name for channel in channels if not channel.is_reference],
        np.where(dead, np.nan, gains)[scalp],
        (vectors / np.maximum(gains, 1e-9)[:, None])[scalp] @ HELMET_TO_ROOM,
        positions[scalp] @ HELMET_TO_ROOM,
        notes,
    )


def _responses(session: Session) -> Array:
    """(sensor channels, coils), in tesla per ampere. Each coil has a tone of its own."""
    layout, n_coils = session.loop.layout, session.matrix.shape[1]
    tones = 3.1 + 0.7 * np.arange(n_coils)
    times = np.arange(round((_SECONDS + 1) / session.period)) * session.period
    session.controller.inject(
        np.sin(2 * np.pi * np.outer(times, tones)) * _TONE / np.abs(session.matrix).max(axis=0)
    )
    session.run(0.5)
    data = session.run(_SECONDS)
    if saturated := session.monitor.status().saturated:
        raise OpmctlError(f"{saturated[0]} is saturated. The head must keep still.")
    found = phasors(data, tones, layout.sfreq)
    ratios = found[layout.picks("meg", "ref")] / np.diag(found[layout.picks("coil")])
    ratios = ratios * np.exp(-0.5j * np.angle((ratios**2).sum(axis=0)))  # takes the delay out
    if np.linalg.norm(ratios.imag) > _MOST_MISFIT * np.linalg.norm(ratios.real):
        raise OpmctlError("The tones are lost in other signals. The head must keep still.")
    return ratios.real


def _sensing_vectors(responses: Array, fixed: Mask, stated: Array) -> Array:
    """Gain times direction. The coils' strengths are those that make the gains 1 on average.

    That is far finer than the few references could give, each with its own gain error.
    """
    scaled = responses / np.abs(responses).max()
    size = np.linalg.norm(scaled, axis=1)
    live = size > 0.3 * np.median(size)
    weights = np.linalg.lstsq(scaled[live] ** 2, np.ones(np.count_nonzero(live)))[0]
    signs = np.sign((responses[fixed] * stated).sum(axis=0))
    vectors = scaled * np.sqrt(np.abs(weights)) * signs
    return vectors / np.linalg.norm(vectors[live], axis=1).mean()


def _positions(responses: Array, levers: Array, sensors: Array, fixed: Mask, known: Array) -> Array:
    """Responses are strength × lever · position. The references' known places set the scale."""

    def strengths_from(rows: Mask, places: Array) -> Array:
        expected = np.einsum("ckj,cj->ck", levers[rows], places)
        return (expected * responses[rows]).sum(axis=0) / (expected**2).sum(axis=0)

    positions = np.full((len(responses), 3), np.nan)
    solvable = {}
    for rows in (sensors == sensor for sensor in np.unique(sensors[~fixed])):
        design = levers[rows].reshape(-1, 3)
        if len(design) >= 3 and np.linalg.svd(design, compute_uv=False)[-1] > _LEAST_LEVERAGE:
            solvable[tuple(np.flatnonzero(rows))] = np.linalg.pinv(design)
    if not solvable:
        return positions
    anchor = strengths = strengths_from(fixed, known)
    for _ in range(20):
        for rows_of_sensor, inverse in solvable.items():
            rows = np.array(rows_of_sensor)
            positions[rows] = inverse @ (responses[rows] / strengths).ravel()
        # Sensors with more responses than unknowns show how the coils compare with each other.
        placed = np.isfinite(positions[:, 0])
        strengths = strengths_from(placed, positions[placed])
        strengths = strengths * np.mean(anchor / strengths)
    return positions
