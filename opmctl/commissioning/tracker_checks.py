"""Whether the head tracker streams the helmet, and in the right axes."""

import contextlib
import time
from collections.abc import Callable, Iterator

import numpy as np

from opmctl.aliases import Array
from opmctl.commissioning.findings import Finding
from opmctl.commissioning.session import Session, phasors
from opmctl.devices.natnet.tracker import NatNetTracker
from opmctl.devices.plug_ins import open_tracker
from opmctl.errors import DeviceError
from opmctl.fields.rotations import matrix_of, nearest_rotation
from opmctl.fields.terms import TERMS, term_fields
from opmctl.fields.tracker_frames import axes_of, axes_text
from opmctl.messages.poses import Pose
from opmctl.rig.coils import controlled_terms
from opmctl.rig.schema import Rig
from opmctl.units import MILLI, NANO

_LISTEN_S, _STEP_S = 3.0, 0.005
_TONE, _TONE_S = 0.15 * NANO, 4.0
_MOST_TURN_DEG, _MOST_TILT_DEG, _MOST_SHIFT = 15, 50, 0.05


def check_tracker(rig: Rig, sleep: Callable[[float], None] = time.sleep) -> Iterator[Finding]:
    poses, problem, rate = list[Pose](), None, rig.daq.rate_Hz or 1000.0
    with contextlib.closing(
        open_tracker(rig.model_copy(update={"daq": rig.daq.model_copy(update={"rate_Hz": rate})}))
    ) as tracker:
        began = time.perf_counter()
        while (elapsed := time.perf_counter() - began) < _LISTEN_S and len(poses) < 120:
            try:
                poses += tracker.poll(round(elapsed * rate))
            except DeviceError as error:
                problem = str(error)
            sleep(_STEP_S)
    if len(poses) < 2:
        yield Finding(
            "tracker",
            "fail",
            problem or "The helmet is not seen. Check that nothing hides its markers.",
        )
        return
    text = f"{(len(poses) - 1) * rate / (poses[-1].sample - poses[0].sample):.0f} poses a second"
    if isinstance(tracker, NatNetTracker) and (server := tracker.server):
        text += f" from {server.application}, the last {tracker.latency / MILLI:.0f} ms old"
    yield Finding("tracker", "ok", f"{text}.")
    place = np.array(poses[-1].position) / MILLI
    text = f"The helmet is at {', '.join(f'{round(mm)}' for mm in place)} mm"
    if (np.abs(place) > rig.nulling.volume_mm).any():
        yield Finding(
            "tracker", "warn", f"{text}, outside volume_mm. If it is not, check origin_mm and axes."
        )
    elif (
        tilt := np.degrees(np.arccos(np.clip(matrix_of(poses[-1].quaternion)[1, 2], -1, 1)))
    ) > _MOST_TILT_DEG:
        yield Finding(
            "tracker",
            "warn",
            f"{text}, {tilt:.0f}° from upright. If it is not, check body_axes and axes.",
        )
    else:
        yield Finding("tracker", "ok", f"{text}, and upright.")


def check_axes(session: Session) -> Iterator[Finding]:
    """Tones in the coils show how the helmet really lies. The room is nulled."""
    rig, head = session.loop.rig, session.controller.head
    layout, terms = session.loop.layout, controlled_terms(rig)
    rows = [i for i in layout.picks("meg") if layout.channels[i].direction]
    if rig.has_matrix_coils:  # they could not have been measured otherwise
        yield Finding("tracker", "ok", "Its axes agree with how the helmet feels the coils.")
        return
    if len(rows) < 6 or not {*TERMS[:3]} <= {*terms}:
        yield Finding(
            "tracker",
            "warn",
            "Its axes can be checked only with Bx, By and Bz coils and six placed channels.",
        )
        return
    felt, poses = _play_tones(session, rows)
    if not (head.fresh and len(poses) > 10):
        yield Finding("tracker", "fail", "The helmet was not tracked, so its axes are not checked.")
        return
    places, axes = np.array(
        [(layout.channels[i].position, layout.channels[i].direction) for i in rows]
    ).swapaxes(0, 1)
    true = nearest_rotation(
        felt[:, [terms.index(term) for term in TERMS[:3]]].T @ np.linalg.pinv(axes).T
    )
    told = nearest_rotation(np.mean([matrix_of(pose.quaternion) for pose in poses], axis=0))
    turn = np.degrees(np.arccos(np.clip((np.trace(true.T @ told) - 1) / 2, -1, 1)))
    text = f"Its axes are {turn:.0f}° from how the helmet feels the coils."
    if turn > _MOST_TURN_DEG:
        yield Finding("tracker", "fail", f"{text} {_mend(rig, true.T @ told)}")
        return
    yield Finding("tracker", "ok", text)
    if gradients := [term for term in terms if term not in TERMS[:3]]:
        axes, places = axes @ true.T, places @ true.T
        design = np.einsum("ci,jig->cgj", axes, term_fields(np.eye(3), gradients)).reshape(-1, 3)
        places += np.mean([pose.position for pose in poses], axis=0)
        due = np.einsum("ci,cig->cg", axes, term_fields(places, gradients))
        shift = np.linalg.lstsq(
            design, (felt[:, list(map(terms.index, gradients))] - due).ravel(), 0.1
        )[0]
        text = f"It is {np.linalg.norm(shift) / MILLI:.0f} mm from where the coils find the helmet."
        if np.linalg.norm(shift) < _MOST_SHIFT:
            yield Finding("tracker", "ok", text)
        else:
            yield Finding(
                "tracker", "fail", f"{text} Check origin_mm, axes and the rigid body's pivot."
            )


def _play_tones(session: Session, rows: list[int]) -> tuple[Array, list[Pose]]:
    """(rows, terms): what those channels read of one unit of each term."""
    model, layout = session.model, session.loop.layout
    hertz = 3 + 0.75 * np.arange(model.patterns.shape[1])
    times = np.arange(round(_TONE_S / session.period)) * session.period
    sizes = _TONE / np.abs(model.patterns).max(axis=0) / 2
    session.controller.inject(
        np.sin(2 * np.pi * np.outer(times, hertz)) * sizes @ model.amps_per_term.T
    )
    session.poses.clear()
    tones = phasors(session.run(_TONE_S), hertz, layout.sfreq)
    estimator = model.estimator(session.controller.references.usable)
    return (tones[rows] / np.diag(estimator @ tones[layout.picks("ref")])).real, session.poses


def _mend(rig: Rig, error: Array) -> str:
    assert rig.tracker
    better = error @ axes_of(rig.tracker.body_axes, "")
    if np.abs(better - better.round()).max() < 0.3:
        return f'If axes under [tracker] is right, set body_axes = "{axes_text(better.round())}".'
    return "Check axes under [tracker]. Make the rigid body anew, with the helmet square to them."
