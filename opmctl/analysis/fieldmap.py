"""A field map from a recording and a motion capture export."""

import logging
from collections.abc import Iterator

from opmctl.aliases import Array, Json
from opmctl.analysis.as_recorded import as_recorded
from opmctl.analysis.triggers import read_triggers
from opmctl.errors import InputError, suggest
from opmctl.fields.poses import Motion
from opmctl.messages.states import STEERED, State
from opmctl.nulling.mapping.samples import Bins, bin_size, map_from
from opmctl.nulling.mapping.summary import summarise
from opmctl.recording import spans
from opmctl.recording.base import Recording, bad_channels
from opmctl.recording.readers.own import OwnRecording

log = logging.getLogger(__name__)

_TRIMMED_S = 0.02


def start_of_motion(recording: Recording, motion: Motion, channel: str | None) -> float:
    """Seconds into the recording at which the motion's first row lies.

    The trigger rises as the capture starts, which an export's first row may be long after.
    """
    if (late := motion.start_in_take) > _TRIMMED_S:
        log.warning(
            "The motion export starts %.2f s into its take. %s",
            late,
            f"{channel} is taken to mark the take's start."
            if channel
            else "Its first row is put at the recording's start: give --sync-trigger if it is not.",
        )
    if channel is None:
        return 0.0
    if channel not in (names := recording.layout.names("trigger")):
        raise InputError(f'There is no trigger "{channel}". {suggest(channel, names)}')
    line = read_triggers(recording).lines[names.index(channel)]
    if len(rises := line.starts[(line.values != 0) & (line.starts > 0)]):
        return float(rises[0]) / recording.layout.sfreq + late
    raise InputError(f"{channel} never rises. Start the recording before the motion capture.")


def map_recording(recording: Recording, motion: Motion, motion_start: float = 0.0) -> Json:
    """The keys of `fieldmap --json`."""
    rig, calibration = as_recorded(recording)
    bins = Bins(recording.layout)
    for part in _steady_parts(recording):
        bins.add(*part)
    mapped = map_from(bins, motion, motion_start, rig, bad_channels(recording))
    run, first = "", _steady(recording).start
    if isinstance(recording, OwnRecording):
        run, first = (
            str(recording.manifest.source.get("run", "")),
            first + recording.manifest.first_sample,
        )
    return summarise(mapped, recording.layout, rig, calibration, run, first)


def _steady(recording: Recording) -> spans.Span:
    if spans.in_states(recording, [State.FOLLOW]):
        raise InputError(
            "The coils followed the head, which hides the field. Record in hold or track."
        )
    states = [*STEERED, State.REPLAY]
    span = spans.longest_in_states(recording, states) or spans.longest_in_states(
        recording, [State.OFF, State.MANUAL]
    )
    if span is None:
        raise InputError(
            "The sensors were not working during this recording. Record after nulling."
        )
    return span


def _steady_parts(recording: Recording) -> Iterator[tuple[int, Array]]:
    span, size = _steady(recording), 25 * bin_size(recording.layout)
    gaps = spans.gaps(recording)
    for start in range(span.start, span.stop, size):
        stop = min(start + size, span.stop)
        if not any(gap.start < stop and start < gap.stop for gap in gaps):
            yield start, recording.read(start, stop)
