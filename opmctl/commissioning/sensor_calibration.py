"""Each scalp sensor's gain, direction and position, from tones in the room's coils."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from opmctl.aliases import Array, Mask
from opmctl.commissioning.sensor_fit import Problem, solve
from opmctl.commissioning.session import Session, phasors
from opmctl.errors import OpmctlError
from opmctl.fields.frames import HELMET_TO_ROOM
from opmctl.fields.terms import TERMS, is_gradient
from opmctl.rig.schema import Rig
from opmctl.rig.wiring import sensor_channels
from opmctl.units import MILLI, NANO

_SECONDS = 10.0
_TONE = 0.15 * NANO
_COVERAGE = 2.0  # times the rms error: at least 95 %, whatever the shape of the errors
_CROSS_AXIS = 0.004  # what is left in a cell after zeroing turns its axes by this much
_MOST_DISTANCE, _MOST_ANGLE, _MOST_UNEXPLAINED = 6 * MILLI, np.radians(6), 0.03
_MOST_MISFIT = 0.2


@dataclass(frozen=True, eq=False)
class SensorFit:
    """One row for each scalp channel, in the frame of an upright helmet at the centre."""

    names: list[str]
    gains: Array
    directions: Array
    positions: Array  # NaN where the coils cannot tell
    # The true values lie within these, 19 times in 20.
    direction_errors: Array  # radians; also a bound on the gain's, as a share
    position_errors: Array
    leak: float  # the share that a coil makes of each other term, as an rms
    notes: list[str]

    @property
    def summary(self) -> str:
        angle = np.degrees(np.nanmedian(self.direction_errors))
        text = f"Directions are good to {angle:.1f}°"
        if np.isfinite(self.position_errors).any():
            text += f", and positions to {np.nanmedian(self.position_errors) / MILLI:.1f} mm"
        return f"{text} (95 %, median). Each coil leaks about {self.leak:.1%} into other terms."

    def table(self, rig: Rig) -> str:
        """A helmet table. Where a position could not be found, the rig file's stands."""
        lines = ["Name\tPx\tPy\tPz\tOx\tOy\tOz\tGain\tPerror_mm\tOerror_deg"]
        scalp = [channel for channel in sensor_channels(rig) if not channel.is_reference]
        for channel, gain, direction, found, reach, angle in zip(
            scalp,
            self.gains,
            self.directions,
            self.positions,
            self.position_errors,
            self.direction_errors,
            strict=True,
        ):
            position = found if np.isfinite(found).all() else channel.position
            if position is not None and np.isfinite(gain):
                numbers = [
                    *(f"{x / MILLI:.2f}" for x in position),
                    *(f"{x:.5f}" for x in (*direction, gain)),
                    f"{reach / MILLI:.2f}" if np.isfinite(reach) else "n/a",
                    f"{np.degrees(angle):.2f}",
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
    stated = [[channel.sensor.axes[channel.label].response] for channel in channels]
    responses, noise = _responses(session)
    fixed = np.array([channel.is_reference for channel in channels])
    uniform = [not is_gradient(str(coil.term)) for coil in rig.coils]
    sizes = np.linalg.norm((responses / np.abs(session.matrix).max(axis=0))[:, uniform], axis=1)
    live = sizes > 0.3 * np.median(sizes)
    sensors = np.array([channel.sensor_index for channel in channels])
    places = np.zeros((len(rig.sensors), 3))
    for channel in channels:
        turn = np.eye(3) if channel.is_reference else HELMET_TO_ROOM
        places[channel.sensor_index] = turn @ (channel.position or np.zeros(3))
    directions = np.array([channel.direction or (0, 0, 0) for channel in channels])
    terms = [str(coil.term) for coil in rig.coils]
    found = solve(
        Problem(
            (responses * stated)[live],
            noise,
            terms,
            sensors[live],
            fixed[live],
            directions[live],
            places,
        )
    )

    vectors, spread = np.full((len(channels), 3), np.nan), np.full(len(channels), np.nan)
    vectors[live], spread[live] = (
        found.vectors,
        _COVERAGE * np.hypot(found.vector_errors, _CROSS_AXIS),
    )
    gains, scalp = np.linalg.norm(vectors, axis=1), ~fixed
    if not (live & scalp).any():
        raise OpmctlError("No scalp sensor responds to the coils.")
    if found.misfit > _MOST_UNEXPLAINED or np.nanmedian(spread[scalp]) > _MOST_ANGLE:
        raise OpmctlError(
            f"The coils' fields are too uneven to calibrate by: {found.misfit:.1%} of them is not "
            f"explained, and directions are uncertain by {np.degrees(np.nanmedian(spread)):.1f}°."
        )
    reach = _COVERAGE * found.place_errors[sensors]
    placed = live & (reach < _MOST_DISTANCE)
    return SensorFit(
        [channel.name for channel in channels if not channel.is_reference],
        (gains / np.nanmean(gains))[scalp],
        (vectors / gains[:, None])[scalp] @ HELMET_TO_ROOM,
        np.where(placed[:, None], found.places[sensors], np.nan)[scalp] @ HELMET_TO_ROOM,
        spread[scalp],
        np.where(placed, reach, np.nan)[scalp],
        found.leak,
        list(_notes(rig, live, placed)),
    )


def _notes(rig: Rig, live: Mask, placed: Mask) -> Iterator[str]:
    scalp = [(row, c) for row, c in enumerate(sensor_channels(rig)) if not c.is_reference]
    if names := [channel.name for row, channel in scalp if not live[row]]:
        yield f"No response from {', '.join(names)}: left out."
    if lost := len({channel.sensor_index for row, channel in scalp if not placed[row]}):
        gradients = len({coil.term for coil in rig.coils if is_gradient(str(coil.term))})
        yield (
            f"With {gradients} gradient coils, the position of {lost} sensors cannot be determined "
            f"within {_MOST_DISTANCE / MILLI:g} mm. They keep the rig file's, or are left out if "
            "it has none."
        )


def _responses(session: Session) -> tuple[Array, Array]:
    """(sensor channels, coils) in T/A, and each coil's noise. Each has its own tone."""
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
    return ratios.real, np.sqrt((ratios.imag**2).mean(axis=0))
