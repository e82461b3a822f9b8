"""Writes a cleaned copy of a recording, a window at a time. The original is never touched."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from opmctl.aliases import Array, Json
from opmctl.errors import InputError
from opmctl.fields.poses import Motion
from opmctl.messages.channels import SENSOR_LAG_S, Block, Layout
from opmctl.messages.states import State
from opmctl.recording import spans
from opmctl.recording.base import Progress, Recording, bad_channels, chunk_size, chunks
from opmctl.recording.readers.own import OwnRecording
from opmctl.recording.writer import Writer
from opmctl.rig.schema import Gradiometer
from opmctl.signal import windowed
from opmctl.signal.cleaning import FieldCorrection, Linearise
from opmctl.signal.gradiometers import Gradiometers
from opmctl.textfiles.text import read_text

WINDOW_S = 10.0
_FRAME_RATE = 100.0

Step = Callable[[Array, int], None]  # cleans samples in place, given the first one's number


@dataclass(frozen=True)
class Recipe:
    """The steps are taken in this order."""

    linearise: bool = False
    references: bool = False
    motion: Motion | None = None
    motion_start: float = 0.0
    hfc: int = 0
    lines: Sequence[float] = ()
    gradiometers: Sequence[Gradiometer] = ()


def clean(
    recording: Recording, recipe: Recipe, out: Path, progress: Progress | None = None
) -> Path:
    steps = list(_steps(recording, recipe))
    pairs = Gradiometers(recording.layout, recipe.gradiometers)
    done = [record for record, _ in steps] + [pairs.record] * bool(recipe.gradiometers)
    if not done:
        raise InputError(
            "Name a step: --references, --poses, --motion, --hfc, --line, --gradiometers or "
            "--linearise."
        )
    layout = replace(pairs.layout, cleaning=(*recording.layout.cleaning, *done))

    def cleaned(start: int, data: Array) -> Array:
        for _, step in steps:
            step(data, start)
        return data

    looks_ahead = recipe.references or recipe.motion or recipe.lines
    blocks = (
        _overlapping(recording, cleaned)
        if looks_ahead
        else (
            Block(b.first_sample, cleaned(b.first_sample, b.data.copy())) for b in chunks(recording)
        )
    )
    writer = _writer(recording, layout, out)
    try:
        for event in recording.events:
            writer.add_event(event)
        writer.add_poses(recording.poses())
        for block in blocks:
            writer.write(Block(block.first_sample, pairs.extended(block.data)))
            if progress:
                progress(block.end)
        writer.close()
    except OSError as error:
        raise InputError(f"Cannot write to {writer.files.folder}: {error.strerror}.") from None
    return writer.files.folder


def _steps(recording: Recording, recipe: Recipe) -> Iterator[tuple[Json, Step]]:
    layout, bad, sfreq = recording.layout, bad_channels(recording), recording.layout.sfreq
    scalp = layout.picks("meg")
    if recipe.linearise:
        linearise = Linearise(layout)
        yield linearise.record, _by_parts(linearise.apply)
    if recipe.references:
        rows = [row for row in layout.picks("ref") if layout.channels[row].name not in bad]
        if not rows:
            raise InputError("The recording has no good reference channel. Drop --references.")
        if spans.in_states(recording, [State.FOLLOW]):
            raise InputError(
                "The coils followed the head, so the references say nothing of it. Use --hfc 2."
            )
        record = {
            "step": "references",
            "channels": [layout.channels[row].name for row in rows],
            "window_s": WINDOW_S,
        }
        yield record, lambda data, _: windowed.regress_references(data, scalp, data[rows], sfreq)
    if motion := recipe.motion:
        times = np.linspace(0, recording.n_samples / sfreq, 1000) - recipe.motion_start
        if (covered := float(motion.tracked(times).mean())) < 0.5:
            raise InputError(
                f"The motion covers only {covered:.0%} of the recording. Do they belong together?"
            )

        def by_motion(data: Array, start: int) -> None:
            seconds = max(data.shape[1] - 1, 1) / sfreq
            frames = np.linspace(0, seconds, int(seconds * _FRAME_RATE) + 2)
            pose = motion.at(frames + start / sfreq - recipe.motion_start - SENSOR_LAG_S)
            windowed.regress_motion(data, scalp, pose, 1 / frames[1])

        yield (
            {
                "step": "motion",
                "window_s": WINDOW_S,
                "starts_s": recipe.motion_start,
                "tracked": covered,
            },
            by_motion,
        )
    if recipe.hfc:
        correction = FieldCorrection(layout, recipe.hfc, bad)
        yield correction.record, _by_parts(correction.apply)
    if recipe.lines:
        if not all(5 <= hertz < sfreq / 2 - 1 for hertz in recipe.lines):
            raise InputError(f"--line must be from 5 Hz to below {sfreq / 2 - 1:g} Hz.")
        sensors = layout.picks("meg", "ref")
        record = {"step": "line", "hertz": list(recipe.lines)}
        yield record, lambda data, _: windowed.remove_lines(data, sensors, recipe.lines, sfreq)


def _overlapping(recording: Recording, cleaned: Callable[[int, Array], Array]) -> Iterator[Block]:
    """Windows that overlap by half, each fading into the next. The last takes in the rest."""
    hop, total = round(WINDOW_S / 2 * recording.layout.sfreq), recording.n_samples
    starts = range(0, max(total - 2 * hop, 0) + 1, hop) if total else range(0)
    fade_in = np.sin(np.pi / 2 * (np.arange(hop) + 0.5) / hop) ** 2
    n_channels = len(recording.layout.channels)
    # At 384 channels a window is 200 MB, so it is never copied whole.
    window = np.empty((n_channels, total - starts[-1] if starts else 0))
    tail = np.empty((n_channels, hop if len(starts) > 1 else 0))
    for start in starts:
        last = start == starts[-1]
        data = window if last else window[:, : 2 * hop]
        for part in _parts(data):
            data[:, part] = recording.read(start + part.start, start + part.stop)
        cleaned(start, data)
        for row, earlier in zip(data, tail, strict=True):
            if start:  # written so, channels that no step changed come out exactly as they were
                row[:hop] += (earlier - row[:hop]) * (1 - fade_in)
            if not last:
                earlier[:] = row[hop:]
        for part in _parts(data if last else data[:, :hop]):
            yield Block(start + part.start, data[:, part].copy())


def _parts(data: Array) -> list[slice]:
    """Its columns, a few megabytes at a time."""
    size, n = chunk_size(len(data)), data.shape[1]
    return [slice(at, min(at + size, n)) for at in range(0, n, size)]


def _by_parts(apply: Callable[[Array], None]) -> Step:
    def step(data: Array, _: int) -> None:
        for part in _parts(data):
            apply(data[:, part])

    return step


def _writer(recording: Recording, layout: Layout, out: Path) -> Writer:
    source: Json = {"kind": "cleaned", "from": recording.layout.name}
    attachments = {}
    if isinstance(recording, OwnRecording):
        source["from"] = recording.files.folder.name
        endings = [
            ending
            for ending in ("rig.toml", "calibration.json")
            if recording.files[ending].exists()
        ]
        attachments = {ending: read_text(recording.files[ending]) for ending in endings}
    return Writer(out, layout, recording.label, source, attachments=attachments, live=False)
