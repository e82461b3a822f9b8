import contextlib
import itertools
import json
import logging
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from opmctl.devices.device_log import BoundedLog, DeviceLog
from opmctl.devices.quspin.traffic import Traffic
from opmctl.messages.sensors import SensorAction
from opmctl.rig.load import load_rig
from tests.support.hardware import on_ni_and_quspin
from tests.support.serial_log import entries_of, play

RIG = load_rig("ni-example")
TWO = RIG.model_copy(update={"sensors": RIG.sensors[:2], "coils": []})


def numbers_in(folder):
    return [[e["n"] for e in entries_of(path.read_text())] for path in sorted(folder.iterdir())]


def test_the_log_is_bounded_and_keeps_the_start_of_the_run_and_its_end(tmp_path):
    for run in (0, 1000):
        log = BoundedLog(tmp_path, "serial", 100, 4)
        for n in range(run, run + 500):
            log.add({"n": n})
            log.flush()
    files = numbers_in(tmp_path)
    assert len(files) == 4 and files[0][0] == 1000 and files[-1][-1] == 1499
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 4 * 120


def test_a_log_that_cannot_be_written_warns_once_and_catches_up(tmp_path, caplog):
    (tmp_path / "logs").touch()
    log = BoundedLog(tmp_path / "logs", "serial", 100, 4)
    for n in range(3):
        log.add({"n": n})
        log.flush()
    (tmp_path / "logs").unlink()
    log.flush()
    assert numbers_in(tmp_path / "logs") == [[0, 1, 2]] and len(caplog.records) == 1


def test_errors_are_kept_whole_and_a_repeated_one_once(tmp_path):
    with contextlib.closing(DeviceLog(tmp_path)) as log:
        for _ in range(100):
            log.error("NI error -200077\nProperty: Range")
        logging.getLogger("opmctl.devices.ni").warning("No watchdog.")
        logging.getLogger("opmctl.daemon").warning("Mark: a name")
    log._thread.join()
    (path,) = tmp_path.iterdir()
    errors = [entry["error"] for entry in entries_of(path.read_text())]
    assert errors == ["NI error -200077\nProperty: Range", "No watchdog."]


@given(st.lists(st.integers(0, 30), max_size=5))
def test_the_digital_stream_is_blanked_however_it_is_split(cuts):
    data, entries = b"|21\r\n!8391234\r\n!77\r\n~053012\r\n\xff", []
    traffic, edges = Traffic(entries.append, lambda: 0), [0, *sorted(cuts), len(data)]
    for start, stop in itertools.pairwise(edges):
        traffic.received("S01", data[start:stop])
    logged = "".join(json.loads(json.dumps(entry))["received"] for entry in entries)
    assert logged == "|21\r\n!0000000\r\n!00\r\n~053012\r\n\xff"


@pytest.mark.slow
def test_a_log_played_to_the_driver_brings_about_what_happened(tmp_path):
    log = DeviceLog(tmp_path / "logs")
    with contextlib.closing(log), on_ni_and_quspin(tmp_path, TWO, None, log, warm_up_s=1) as run:
        run.null()
        run.devices.sensors.set_gain(3.0, [0])
        run.rack.ports[1].unplug()
        run.run(1)
        run.devices.sensors.send(SensorAction.START, [0])
        last = run.devices.sensors.poll()
    log._thread.join()
    reports, sent = play(TWO, entries_of(next(tmp_path.rglob("serial-*")).read_text()))
    assert list(sent.values()) == [module.received for module in run.rack.modules]
    assert reports[-1][1].states == last.states == ("ready", "failed")
    assert sent["S01"].endswith(b"b") and run.devices.sensors.gains == (3, 1)
    assert "S02 was cut off" in next(tmp_path.rglob("errors-*")).read_text()


def test_a_stored_log_of_a_sensor_that_overheats():
    """The log is from the stand-in. One from a lab's bundle can be put beside it."""
    text = (Path(__file__).parent / "serial_logs" / "overheat.jsonl").read_text()
    reports, sent = play(RIG.model_copy(update={"sensors": RIG.sensors[:1]}), entries_of(text))
    states = list(dict.fromkeys(report.states[0] for _, report in reports))
    assert states == ["warming", "ready", "failed"] and sent == {"S01": b">`"}
    assert reports[-1][1].problems[0].startswith('reports "Cell overheat detected')
