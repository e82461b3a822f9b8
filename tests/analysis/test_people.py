"""Two people never become one; sessions; empty rooms."""

import json
from dataclasses import replace
from datetime import timedelta
from urllib.parse import unquote

import mne_bids
import pytest

from opmctl.analysis.bids import export_bids
from opmctl.analysis.bids_dataset import read_rows
from opmctl.analysis.export import export_fif
from opmctl.errors import InputError
from opmctl.messages.channels import Block
from opmctl.recording.manifest import Label
from opmctl.recording.opening import open_recording
from tests.support.files import read_bids, validator_issues
from tests.support.recordings import record, samples

PEOPLE = ["3-14", "31-4", "314", "王芳", "王伟", "ab", "AB", "=1\t", "x" * 50 + "1", "x" * 50 + "2"]
BLOCKS = [Block(0, samples(30))]


@pytest.fixture
def scan(tmp_path):
    recording = open_recording(record(tmp_path / "in", BLOCKS))
    started = recording.layout.started

    def labelled(hours=0, **label):
        recording.label = Label(**label)
        when = None if hours is None else started + timedelta(hours=hours)
        recording.layout = replace(recording.layout, started=when)
        return recording

    return labelled


def subject_of(path):
    return next(part for part in path.name.split("_") if part.startswith("sub-")).casefold()


def assert_apart_and_stable(name_of):
    names = [name_of(person) for person in PEOPLE]
    assert len(set(names)) == len(PEOPLE) and names[0] == "sub-314"
    assert [name_of(person) for person in PEOPLE[:4]] == names[:4]
    assert name_of("sub-02") == name_of("02") == "sub-02"


def test_they_are_kept_apart_when_recording_starts(tmp_path):
    assert_apart_and_stable(
        lambda who: subject_of(record(tmp_path, BLOCKS, label=Label(participant=who)))
    )


@pytest.mark.slow
def test_they_are_kept_apart_in_fif_and_in_bids_which_keeps_what_was_typed(scan, tmp_path):
    assert_apart_and_stable(
        lambda who: subject_of(export_fif(scan(participant=who), tmp_path / "fif"))
    )
    root = tmp_path / "bids"
    assert_apart_and_stable(lambda who: subject_of(export_bids(scan(participant=who), root)))
    typed = [unquote(row["typed_label"]) for row in read_rows(root / "participants.tsv")]
    assert typed == [*(person.strip() for person in PEOPLE), "02"]
    assert "\t=" not in (root / "participants.tsv").read_text(encoding="utf-8")


def test_a_subject_that_was_there_before_is_not_taken_over_and_keeps_its_row(scan, tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\tgroup\nsub-314\t9\tpatient\n")
    assert subject_of(export_bids(scan(participant="3-14"), tmp_path)) != "sub-314"
    assert subject_of(export_bids(scan(participant="314"), tmp_path)) == "sub-314"
    first = read_rows(tmp_path / "participants.tsv")[0]
    assert (first["age"], first["group"]) == ("9", "patient")


@pytest.mark.slow
def test_sessions_and_empty_rooms_are_filed_and_linked_in_either_order(scan, tmp_path):
    root, who = tmp_path / "bids", {"participant": "01", "task": "rest"}
    before = export_bids(scan(1, session="1-2", **who), root)
    room = export_bids(scan(empty_room=True), root)
    after = export_bids(scan(2, session="12", **who), root)
    much_later = export_bids(scan(100, session="c", **who), root)
    day = f"{scan().layout.started:%Y%m%d}"
    assert room.name == f"sub-emptyroom_ses-{day}_task-noise_run-1_meg.fif"
    assert before.parent != after.parent and read_bids(after).n_times == 30
    for path in (before, after):
        found = mne_bids.get_bids_path_from_fname(path).find_empty_room(True, verbose="error")
        assert found.fpath == room
    assert "AssociatedEmptyRoom" not in json.loads(much_later.with_suffix(".json").read_text())
    errors, warnings = validator_issues(root)
    assert not errors and not [warning for warning in warnings if "EVENTS" in warning.split()[0]]


def test_an_empty_room_with_no_date_needs_a_session(scan, tmp_path):
    with pytest.raises(InputError, match="--session YYYYMMDD"):
        export_bids(scan(None, participant="emptyroom"), tmp_path)
    path = export_bids(scan(None, participant="emptyroom", session="20260102"), tmp_path)
    assert "ses-20260102" in path.name and read_bids(path).info["meas_date"] is None
