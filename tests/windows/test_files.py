"""Windows' ways with files. Where a system or Wine lacks them, they are injected."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest

from hardware_sim.coils.field_map import Winding
from opmctl.analysis.export import export_fif
from opmctl.commissioning.disk_check import check_disk
from opmctl.errors import InputError
from opmctl.messages.channels import Block
from opmctl.messages.events import Bad, Mark
from opmctl.recording.manifest import Label
from opmctl.recording.opening import open_recording
from opmctl.recording.writer import Writer
from opmctl.rig.load import load_rig
from opmctl.stream.keys import add_key, load_server_keys, server_keys_path
from tests.support.file_faults import FaultyFile, deny_creating_in, held_open, refusal
from tests.support.files import only, recorded_events
from tests.support.recordings import layout, record, samples


@pytest.fixture
def recording(tmp_path):
    return open_recording(record(tmp_path / "in", [Block(0, samples(100))]))


@pytest.fixture
def denied(tmp_path, monkeypatch):
    """A folder whose ACL denies writing."""
    (folder := tmp_path / "denied").mkdir()
    deny_creating_in(monkeypatch, folder)
    # tempfile asks which system this is before it takes a refusal for a name that is in use.
    as_on_windows = type(os)("os")
    vars(as_on_windows).update(vars(os), name="nt")
    monkeypatch.setattr(tempfile, "_os", as_on_windows)
    monkeypatch.setattr(tempfile, "_O_TMPFILE_WORKS", False, raising=False)
    return folder


@pytest.fixture
def scanner(monkeypatch):
    """Each new file is in use the first time that it is to be moved or deleted."""
    seen = set()

    def once_refused(function):
        def call(path, *arguments, **options):
            if (key := (function, str(path))) not in seen:
                seen.add(key)
                raise refusal(path)
            return function(path, *arguments, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, once_refused(getattr(os, name)))


def test_doctor_reports_a_folder_whose_acl_denies_writing(denied):
    finding = check_disk(load_rig("wearable13"), denied / "data")
    assert finding.outcome == "fail" and "Access is denied" in finding.message


def test_doctor_leaves_nothing_in_a_folder_that_it_has_tried(tmp_path):
    assert "has room for" in check_disk(load_rig("wearable13"), tmp_path).message
    assert not list(tmp_path.iterdir())


def test_export_reports_a_folder_whose_acl_denies_writing(recording, denied):
    with pytest.raises(InputError, match=r"Cannot write in .*Access is denied"):
        export_fif(recording, denied)


def test_an_export_is_never_in_an_owner_only_folder(recording, tmp_path, monkeypatch):
    """On Windows, Python gives a folder of mode 700 an ACL that its files keep when moved."""
    modes, mkdir = [], os.mkdir

    def noting(path, mode=0o777, **options):
        if tmp_path in Path(path).parents:
            modes.append(mode)
        mkdir(path, mode, **options)

    monkeypatch.setattr(os, "mkdir", noting)
    export_fif(recording, tmp_path / "out")
    assert len(modes) > 1 and set(modes) == {0o777}


def test_an_export_waits_for_a_virus_scanner(recording, tmp_path, scanner):
    path = export_fif(recording, tmp_path / "out")
    assert list(path.parent.iterdir()) == [path] and open_recording(path).n_samples == 100


def test_a_key_is_added_in_spite_of_a_virus_scanner(tmp_path, scanner):
    add_key("a", False, tmp_path / "a.key")
    assert list(load_server_keys().clients) == ["a"]


def test_keys_that_cannot_be_replaced_leave_no_copy_of_a_secret(tmp_path):
    add_key("a", False, tmp_path / "a.key")
    with held_open(server_keys_path()), pytest.raises(InputError, match=r"keys\.json"):
        add_key("b", False, tmp_path / "b.key")
    assert list(server_keys_path().parent.iterdir()) == [server_keys_path()]


def test_a_field_map_that_is_in_use_leaves_no_litter_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OPMCTL_CACHE_DIR", str(tmp_path))
    winding = Winding("Bz", [np.array([[0, 0, 0.7], [1, 0, 0.7], [0, 1, 0.7], [0, 0, 0.7]])])
    series = winding.series(np.full(3, 0.2))
    (path := only(tmp_path, "*.npy")).write_bytes(b"damaged")
    with held_open(path):
        assert np.array_equal(winding.series(np.full(3, 0.2)), series)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_writer_that_is_closed_names_the_sidecar_that_it_could_not_write(tmp_path):
    writer = Writer(tmp_path, layout(), Label(), {})
    with held_open(writer.files["channels.tsv"], shut_out_writers=True):
        writer.add_event(Bad(["S01-Z"], True))
        writer.write(Block(0, samples(5)))
        with pytest.raises(InputError, match=r"channels\.tsv.*samples are whole"):
            writer.close()
    recording = open_recording(tmp_path)
    assert recording.n_samples == 5 and recording.checksum_matches()


@pytest.mark.slow
def test_events_do_not_wait_without_bound_and_their_loss_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr("opmctl.recording.sidecar_writer._MOST_WAITING_BYTES", 100)
    events = FaultyFile(monkeypatch, "events.jsonl")
    writer = Writer(tmp_path, layout(), Label(), {})
    events.room = 0
    for text in "abcde":
        writer.add_event(Mark(text))
    events.room = None
    with pytest.raises(InputError, match="lacks 2 lines"):
        writer.close()
    assert [mark["text"] for mark in recorded_events(tmp_path, "mark")] == ["a", "b", "c"]
