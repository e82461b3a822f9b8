"""Whatever is done to a file or a message: a clear error or a result, never a crash or a hang."""

import asyncio
import contextlib
import json
import re
import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hardware_sim.motion_capture import export_motion
from opmctl import Block, Client, Event, OpmctlError
from opmctl.analysis.coregistration import coregister
from opmctl.analysis.export import export_fif
from opmctl.analysis.inspection import inspect
from opmctl.daemon.commands import COMMANDS, answer
from opmctl.devices.simulated_lab import _read_wires, load_scenario
from opmctl.loop.calibration_file import load_calibration
from opmctl.loop.last_outputs import LastOutputs
from opmctl.recording.base import chunks
from opmctl.recording.opening import open_recording
from opmctl.recording.readers.motive import read_motive
from opmctl.rig.helmet import read_helmet
from opmctl.rig.load import load_rig
from opmctl.rig.shipped import shipped
from opmctl.stream import protocol
from opmctl.stream.keys import add_key, load_client_key
from tests.support.daemons import free_port, serving, simulated_loop
from tests.support.files import write_cmeg, write_ucl
from tests.support.heads import ELP, TABLE, beside, cerca
from tests.support.recordings import record, samples
from tests.support.rooms import room, scenario, stored_calibration

pytestmark = pytest.mark.slow

NASTY = [
    b"",
    b"0",
    b"-1",
    b"nan",
    b"inf",
    b"1e308",
    b"1e-320",
    b"9" * 400,
    b"null",
    b"true",
    b"[]",
    b"{}",
    b'"',
    b'"x"',
]
NASTY += [b"\t", b"\n", b",", b";", b"\0", b"\xff\xff\xff\xff", b"\xff\xfe"]
edits = st.lists(
    st.tuples(
        st.sampled_from(["word", "word", "word", "bytes", "line", "cut"]),
        st.integers(0, 10**6),
        st.sampled_from(NASTY),
    ),
    min_size=1,
    max_size=3,
)


def damaged(content, changes):
    for how, where, new in changes:
        pattern = {
            "word": rb'"[^"\n]*"|[\w.+-]+',
            "line": rb"[^\n]*\n",
            "bytes": rb"(?s).{1,4}",
            "cut": rb"(?s).",
        }[how]
        if places := list(re.finditer(pattern, content[:6000])):
            place = places[where * 7919 % len(places)]
            content = content[: place.start()] + (
                b"" if how == "cut" else new + content[place.end() :]
            )
    return content


def read_all(path):
    recording = open_recording(path.parent)
    json.dumps(inspect(recording))
    coregister(recording.layout)
    for _ in chunks(recording):
        pass


READERS = {
    "rig/cap2.toml": load_rig,
    "rig/nodding.toml": load_scenario,
    "rig/helmet.tsv": lambda path: read_helmet(path, None, ""),
    "rig/*.fif": lambda path: read_helmet(path, None, ""),
    "rig/calibration.json": lambda path: load_calibration(path, load_rig("wearable13")),
    "rig/outputs.json": lambda path: LastOutputs(path, load_rig("cap2")).close(),
    "rig/take.csv": read_motive,
    "rig/wires.csv": _read_wires,
    "rig/client.key": load_client_key,
    **dict.fromkeys(
        ["head/*/*.xyz", "head/*/*Transform.tsv", "head/*/*.ELP", "head/*/*marks.csv"], read_all
    ),
    **dict.fromkeys(["own/*/*opmctl.json", "own/*/*events.jsonl", "own/*/*channels.tsv"], read_all),
    **dict.fromkeys(
        [
            "ucl/*meg.json",
            "ucl/*channels.tsv",
            "ucl/*positions.tsv",
            "ucl/*system.json",
            "ucl/*.bin",
        ],
        read_all,
    ),
    **dict.fromkeys(
        [
            "ucl/*events.tsv",
            "old/*.cMEG",
            "old/*.txt",
            "new/*channels.tsv",
            "new/*Config.tsv",
            "lvm/*",
        ],
        read_all,
    ),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("files")
    rig, old, new, lvm = (root / name for name in ("rig", "old", "new", "lvm"))
    for folder in (rig, old, new, lvm):
        folder.mkdir()
    shutil.copy(shipped("rig")["cap2"], rig)
    shutil.copy(shipped("scenario")["nodding"], rig)
    table = "Name\tPx\tPy\tPz\tOx\tOy\tOz\tGain\nA Y\t0.05\t0\t0.08\t0\t1\t0\t1\n"
    table += "A Z\t0.05\t0\t0.08\t0\t0\t1\t1\n"
    (rig / "helmet.tsv").write_text(table)
    (rig / "calibration.json").write_text(stored_calibration().model_dump_json(indent=1))
    (rig / "outputs.json").write_text(
        '{"format_version": 1, "nulled": true, "volts": {"a/ao0": 1.5}}'
    )
    (rig / "wires.csv").write_text("loop,x_m,y_m,z_m\n1,0,0,0.7\n1,1,0,0.7\n1,0,1,0.7\n1,0,0,0.7\n")
    export_motion(room(scene=scenario("nodding")).lab, 3, 3.05, rig / "take.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPMCTL_STATE_DIR", str(root))
        add_key("a", False, rig / "client.key")
    events = [
        Event(1, "mark", {"text": "x"}),
        Event(2, "bad", {"channels": ["S01-Z"], "bad": True}),
    ]
    own = record(root / "own", [Block(0, samples(5)), Block(9, samples(5))], events)
    export_fif(open_recording(own), rig)
    beside(root / "head", {**cerca(), **ELP, **TABLE})
    values = np.random.default_rng(0).normal(size=(2, 20))
    write_ucl(
        root / "ucl",
        1e4 * values,
        [("A", "MEG", "fT"), ("T", "TRIG", "V")],
        [("A", 50, 0, 80, 0, 0, 1)],
    )
    marks = {"nas": [0, 90, 0], "lpa": [-70, 0, 0], "rpa": [70, 0, 0]}
    (root / "ucl" / "x_coordsystem.json").write_text(json.dumps({"HeadCoilCoordinates": marks}))
    (root / "ucl" / "x_events.tsv").write_text("onset\tduration\ttrial_type\n0.01\t0\tgo\n")
    write_cmeg(old, values, ["A [Y]", "A [Z]"], block=5)
    write_cmeg(new, values, ["A [Y]", "A [Z]"]).rename(new / "a_meg_001.cMEG")
    (new / "a_channels.tsv").write_text(
        "name\ttype\tV/nT\nA [Y]\tMEGMAG\t2.7\nA [Z]\tMEGMAG\t2.7\n"
    )
    (new / "a_HelmConfig.tsv").write_text(table)
    rows = "".join(f"{n / 375:.6f}\t1.50\t0.00\n" for n in range(4))
    (lvm / "a.lvm").write_text(
        f"Y_Unit_Label\tpT\tV\nDelta_X\t0.002667\nX_Value\tX1\tA1\tComment\n{rows}"
    )
    for pattern, read in READERS.items():  # or the damage would prove nothing
        read(*root.glob(pattern))
    return root


@pytest.mark.parametrize("pattern", READERS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, on numbers such as 1e308
@settings(max_examples=120)
@given(changes=edits)
def test_a_damaged_file(files, pattern, changes):
    (path,) = files.glob(pattern)
    whole = path.read_bytes()
    try:
        path.write_bytes(damaged(whole, changes))
        READERS[pattern](path)
    except OpmctlError as error:
        assert str(files) in str(error)
    finally:
        path.write_bytes(whole)


values = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.text(max_size=5)
    | st.sampled_from(["start", "Bx", "S01-Z", "max", 3]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["Bx", "R1-Y", ""]), inner, max_size=2)
    ),
    max_leaves=3,
)


@st.composite
def requests(draw):
    name = draw(st.sampled_from(sorted(set(COMMANDS) - {"stop"})))
    fields = draw(
        st.fixed_dictionaries({}, optional=dict.fromkeys(COMMANDS[name][0].model_fields, values))
    )
    body = json.dumps({"protocol": 1, "command": name, **fields}).encode()
    return damaged(body, draw(edits)) if draw(st.integers(0, 3)) == 0 else body


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with serving(
        simulated_loop()[0], free_port(), data_folder=tmp_path_factory.mktemp("data")
    ) as daemon:
        with Client(daemon._options.port) as client:
            client.status()
        yield daemon


@settings(max_examples=400, suppress_health_check=[HealthCheck.too_slow])
@given(requests() | st.binary(max_size=40))
def test_any_request_is_answered(daemon, body):
    sent = asyncio.run_coroutine_threadsafe(answer(daemon, body), daemon._loop).result(30)
    reply = protocol.decode(sent)
    assert reply["ok"] or reply["error"]["code"] in ("bad_request", "refused")
    assert not daemon.done.done()


@given(edits, st.integers(0, 100))
def test_a_damaged_block_is_an_error_of_ours(changes, n_bytes):
    head = protocol.encode({"first_sample": 5, "n_channels": 2, "n_samples": 5})
    with contextlib.suppress(OpmctlError):
        block = protocol.unpack_block(protocol.decode(damaged(head, changes)), [bytes(n_bytes)])
        assert block.data.nbytes == n_bytes
