"""What a recording holds, and whether it is intact."""

from collections import Counter

from opmctl.aliases import Json
from opmctl.messages.events import Mark
from opmctl.recording import spans
from opmctl.recording.base import Recording, bad_channels
from opmctl.recording.readers.own import OwnRecording


def inspect(recording: Recording) -> Json:
    layout = recording.layout
    kinds = Counter("other" if c.kind == "coil" else c.kind for c in layout.channels)
    own = recording if isinstance(recording, OwnRecording) else None
    matches = own.checksum_matches() if own else None
    return {
        "sfreq": layout.sfreq,
        "n_samples": recording.n_samples,
        "duration_s": recording.n_samples / layout.sfreq,
        "channels": {kind: kinds[kind] for kind in ("meg", "ref", "trigger", "other")},
        "placed": sum(c.kind == "meg" and c.position is not None for c in layout.channels),
        "bad": sorted(bad_channels(recording)),
        "gaps": [{"sample": g.start, "n_samples": g.stop - g.start} for g in spans.gaps(recording)],
        "marks": [
            {"sample": e.sample, "text": e.text} for e in recording.events if isinstance(e, Mark)
        ],
        "label": own.manifest.label.model_dump() if own else None,
        "checksum": {True: "ok", False: "mismatch", None: None}[matches],
        "started_utc": layout.started.isoformat() if layout.started else None,
        "mains_Hz": layout.mains_hz,
        "landmarks": [scan.source for scan in layout.digitisations],
        "n_poses": len(recording.poses()),
        "cleaning": list(layout.cleaning),
    }
