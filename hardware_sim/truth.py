"""The true field, for scoring a run. Nothing that steers the coils may import this."""

from dataclasses import dataclass

import numpy as np

from hardware_sim.basics import NANO, Array
from hardware_sim.head import HELMET_TO_ROOM
from hardware_sim.lab import Lab
from hardware_sim.sensors.response import LINE_WIDTH

HEAD_RADIUS = 0.1
USABLE_V = 4.05  # 1.5 nT at the usual gain
# The mean square of a field of second order over these points is that over the ball.
_GOLDEN = (1 + 5**0.5) / 2
_CORNERS = np.array(
    [np.roll([0, a, b * _GOLDEN], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]
) / np.hypot(1, _GOLDEN)
_SHELL = np.vstack([np.zeros(3), _CORNERS * HEAD_RADIUS * np.sqrt(5 / 7)])
_SHELL_WEIGHTS = np.array([4 / 25] + [21 / 25 / 12] * 12)
_STRIDES_AT_ONCE, _STRIDES_PER_POSE = 200, 10


@dataclass(frozen=True)
class FieldScore:
    centre: float  # T, magnitude
    dbx_dz: float  # T/m, magnitude
    head_rms: float  # T, over a ball at the centre


def true_field(lab: Lab, points: Array) -> Array:
    """(n, 3) -> (n, 3): room and coils now, mains and vibration left out."""
    return lab.room.slow_field(points, lab.time) + lab.coils.patterns(points) @ lab.coils.felt


def score(lab: Lab) -> FieldScore:
    step = 1e-3
    centre, right, left = true_field(lab, np.array([[0, 0, 0], [0, 0, step], [0, 0, -step]]))
    points, weights = head_ball()
    return FieldScore(
        centre=float(np.linalg.norm(centre)),
        dbx_dz=float(abs(right[0] - left[0]) / (2 * step)),
        head_rms=float(np.linalg.norm(true_field(lab, points) * weights)),
    )


def best_head_rms(lab: Lab) -> float:
    """The least rms field at the head that any currents within their limits could give now."""
    from scipy.optimize import lsq_linear  # slow to import, and only wanted at the end of a run

    points, weights = head_ball()
    room = (lab.room.slow_field(points, lab.time) * weights).ravel() / NANO
    if lab.equipment.coils:
        limits = np.array([coil.limit for coil in lab.equipment.coils])
        coils = (lab.coils.patterns(points) * weights[..., None] * limits).reshape(len(room), -1)
        room = room + coils / NANO @ lsq_linear(coils / NANO, -room, (-1, 1), method="bvls").x
    return float(np.linalg.norm(room)) * NANO


def beyond_references(lab: Lab, aim: Array | float = 0.0) -> float:
    """How far the field at the head is, as an rms, from what the references would have it be.

    That is the field of the currents that bring their true readings nearest to `aim`.
    """
    bank, fixed = lab.sensors, ~lab.mounting.worn
    positions, axes = lab.mounting.fixed()
    sensors, axis = (rows[fixed[bank.sensor_of]] for rows in (bank.sensor_of, bank.axis_of))
    rank = np.cumsum(fixed)[sensors] - 1
    along = axes[rank, axis]
    reads = (true_field(lab, positions[rank]) * along).sum(axis=1)
    per_amp = np.einsum("ci,cik->ck", along, lab.coils.patterns(positions[rank]))
    excess = np.linalg.lstsq(per_amp, reads + bank.onboard.offset[sensors, axis] - aim)[0]
    points, weights = head_ball()
    return float(np.linalg.norm(lab.coils.patterns(points) @ excess * weights))


class HeadField:
    """Notes the true field over the head, wherever that is. Mains and vibration are left out."""

    def __init__(self, lab: Lab) -> None:
        self._lab, self._rms = lab, list[Array]()
        self._times, self._currents = [lab.time], [lab.coils.felt]
        lab.watchers.append(self._note)

    @property
    def rms(self) -> Array:
        """After each stride so far."""
        self._work_out()
        return np.concatenate(self._rms)

    @property
    def worst_rms(self) -> float:
        return float(self.rms.max())

    def _note(self) -> None:
        lab = self._lab
        for end in lab.stride_ends:
            self._times.append((lab.n_samples - lab.stride_ends[-1] + end) / lab.equipment.sfreq)
            self._currents.append(lab.coils.felt_at(end - 1))
            if len(self._times) == _STRIDES_AT_ONCE:
                self._work_out()

    def _work_out(self) -> None:
        if not self._times:
            return
        lab, times = self._lab, np.array(self._times)
        courses = np.vstack([lab.room.slow_courses(times), np.transpose(self._currents)])
        points = lab.head.pose(times[::_STRIDES_PER_POSE])[0][:, None] + _SHELL
        patterns = np.concatenate([lab.room.patterns(points), lab.coils.patterns(points)], axis=-1)
        fields = np.einsum(
            "tpis,st->tpi", patterns[np.arange(len(times)) // _STRIDES_PER_POSE], courses
        )
        self._rms.append(np.sqrt((fields**2).sum(axis=2) @ _SHELL_WEIGHTS).astype(np.float32))
        self._times, self._currents = [], []


class Waveform:
    """Keeps the true field over a head at the centre, sample by sample, mains and all."""

    def __init__(self, lab: Lab) -> None:
        points, weights = head_ball()
        patterns = np.concatenate([lab.room.patterns(points), lab.coils.patterns(points)], axis=-1)
        self.patterns = (patterns * weights[..., None]).reshape(-1, patterns.shape[-1])
        self._spans: list[Array] = []
        lab.watchers.append(lambda: self._spans.append(lab.courses))

    @property
    def courses(self) -> Array:
        """(sources, n). `patterns @` a column of it has the rms over the head as its norm."""
        return np.hstack(self._spans)


class SaturationCount:
    """Counts scalp samples that are truly out of range, including those that look healthy."""

    def __init__(self, lab: Lab) -> None:
        self._bank = bank = lab.sensors
        worn = np.array([spec.worn for spec in lab.equipment.sensors])[bank.sensor_of]
        self._sensors, self._axes = bank.sensor_of[worn], bank.axis_of[worn]
        self._range = USABLE_V / bank.volts_per_tesla[worn]
        self._out = self._all = 0
        lab.watchers.append(self._count)

    @property
    def fraction(self) -> float:
        return self._out / self._all if self._all else 0.0

    def _count(self) -> None:
        cell = self._bank.cell
        along = np.abs(cell[self._sensors, self._axes]) > self._range
        across = (cell * cell).sum(axis=1)[self._sensors] > (LINE_WIDTH / 2) ** 2
        self._out += int(np.count_nonzero(along | across))
        self._all += along.size


def head_ball() -> tuple[Array, Array]:
    """Gaussian quadrature over the head: points (n, 3), and roots of their weights (n, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    radius, cosine, azimuth = np.meshgrid(
        (nodes + 1) / 2, nodes, np.arange(10) * np.pi / 5, indexing="ij"
    )
    volume = (weights[:, None, None] * weights[:, None] * radius**2).reshape(-1, 1)
    sine = np.sqrt(1 - cosine**2)
    directions = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine], axis=-1)
    points = HEAD_RADIUS * radius[..., None] * directions
    return points.reshape(-1, 3), np.sqrt(volume / volume.sum())


def scalp_sensors(lab: Lab) -> tuple[Array, Array, Array]:
    """Each scalp channel's gain, direction and position in the helmet, cross-talk included."""
    bank, worn = lab.sensors, lab.mounting.worn
    positions, axes = lab.mounting.on_head(np.array([lab.time]))
    sensors, axis = (rows[worn[bank.sensor_of]] for rows in (bank.sensor_of, bank.axis_of))
    rank = np.cumsum(worn)[sensors] - 1
    vectors = axes[0, rank, axis] @ HELMET_TO_ROOM
    lengths = np.linalg.norm(vectors, axis=1)
    return (
        bank.onboard.gain[sensors, axis] * lengths,
        vectors / lengths[:, None],
        positions[0, rank] @ HELMET_TO_ROOM,
    )
