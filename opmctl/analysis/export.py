"""FIF and BIDS. Both stream from disk, and neither overwrites anything."""

import itertools
import re
import unicodedata
from functools import partial
from pathlib import Path

from opmctl.errors import InputError, need
from opmctl.recording.base import Progress, Recording, chunk_size
from opmctl.recording.manifest import Label
from opmctl.recording.readers.own import OwnRecording
from opmctl.textfiles.writing import retry_if_in_use, scratch_folder

SPLIT_SIZE = "2GB"  # all that FIF can address
_SCAN_PATIENCE_S = 30.0  # a virus scanner may read the whole of a new file before it lets go


def export_fif(recording: Recording, out: Path, progress: Progress | None = None) -> Path:
    """Returns the first file. The others, if it needs more, are beside it."""
    need("mne", "analysis")
    from opmctl.analysis.mne_raw import LazyRaw

    if not recording.n_samples:
        raise InputError("The recording holds no samples.")
    layout = recording.layout
    name = recording.files.prefix if isinstance(recording, OwnRecording) else layout.name
    name = re.sub(r"(_meg|_raw|\.fif)+$", "", name)
    paths = (out / f"{name}{f'_{n}' if n > 1 else ''}_raw.fif" for n in itertools.count(1))
    try:
        out.mkdir(parents=True, exist_ok=True)
        path = next(path for path in paths if not path.exists())
        # Written aside, so that an export that is interrupted cannot pass for a whole one.
        with scratch_folder(out, ".export-") as aside:
            seconds = min(chunk_size(len(layout.channels)) / layout.sfreq, 1.0)
            LazyRaw(recording, progress).save(
                aside / path.name,
                buffer_size_sec=seconds,
                split_size=SPLIT_SIZE,
                verbose="error",
            )
            # The first file goes last, for the same reason.
            for part in sorted(aside.iterdir(), key=lambda part: part.name == path.name):
                retry_if_in_use(partial(part.replace, out / part.name), _SCAN_PATIENCE_S)
    except OSError as error:
        raise InputError(f"Cannot write in {out}: {error.strerror or error}.") from None
    return path


def export_bids(
    recording: Recording, root: Path, label: Label, progress: Progress | None = None
) -> Path:
    """Adds to the dataset at `root`, or starts one. If the run is taken, the next free one."""
    mne, mne_bids = need("mne", "analysis"), need("mne_bids", "analysis")
    entities = {"subject": _entity(label.participant), "task": _entity(label.task)}
    targets = (
        mne_bids.BIDSPath(**entities, run=run, datatype="meg", suffix="meg", root=root)
        for run in itertools.count(label.run)
    )
    try:
        root.mkdir(parents=True, exist_ok=True)
        target = next(t for t in targets if not t.copy().update(extension=".json").fpath.exists())
        # BIDS admits none of the native OPM formats, and mne-bids wants a file to copy from.
        with scratch_folder(root, ".export-") as aside:
            raw = mne.io.read_raw_fif(export_fif(recording, aside, progress), verbose="error")
            written = mne_bids.write_raw_bids(raw, target, verbose="error")
        # It takes every FIF for an Elekta's.
        sidecar = target.copy().update(extension=".json")
        mne_bids.update_sidecar_json(sidecar, {"Manufacturer": "n/a"}, verbose="error")
    except OSError as error:
        raise InputError(f"Cannot write in {root}: {error.strerror or error}.") from None
    return Path(written.fpath)


def _entity(words: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", words))[:40] or "unnamed"
