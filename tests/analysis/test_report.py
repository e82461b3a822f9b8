import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from opmctl import Block, Event
from opmctl.analysis.report import make_report
from opmctl.recording.manifest import Label
from opmctl.recording.opening import open_recording
from tests.support.daemons import opmctl_json
from tests.support.files import real_file
from tests.support.recordings import record

pytestmark = pytest.mark.slow

MARKUP = '</td><script>alert(1)</script><img src="x" onerror="alert(2)"> & $\\oops$'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + "|"


@pytest.mark.parametrize("nulling, verdict", [("hold", "good"), ("off", "repeat")])
def test_the_verdict_on_a_nodding_scan(tmp_path, nulling, verdict):
    opmctl_json("simulate", "--scenario", "nodding", "--nulling", nulling, "--out", tmp_path)
    result = opmctl_json("report", tmp_path)
    text = Page(Path(result["path"]).read_text(encoding="utf-8")).text
    assert result["verdict"] == verdict and "TRIG1|10|TRIG2|5|" in text
    assert bool(re.search(r"Bx, nT\|\+2\d\.\d\d\|[+-]0\.0", text)) == (nulling == "hold")
    assert any("saturated" in reason for reason in result["reasons"]) == (nulling == "off")


def test_text_stays_text_the_page_needs_no_other_file_and_faults_are_listed(tmp_path):
    data = np.random.default_rng(0).normal(size=(28, 9000)) * 3e-13
    data[3], data[4] = 0, data[4] * 10
    blocks = [Block(0, data[:, :3000]), Block(3120, data[:, 3120:])]
    folder = record(
        tmp_path, blocks, [Event(5, "mark", {"text": MARKUP})], Label(participant=MARKUP)
    )
    html, verdict = make_report(open_recording(folder))
    page = Page(html)
    assert page.text.count(MARKUP) == 2 and not any(
        tag in ("script", "link", "a") for tag, _ in page.tags
    )
    assert [a["src"][:10] for tag, a in page.tags if tag == "img"] == ["data:image"] * 3
    assert "Flat|S04-Z|Noisy|S05-Z" in page.text and "2.500|0.100" in page.text
    assert verdict.word == "check" and "1.3 % of the samples were lost." in verdict.doubts


@pytest.mark.parametrize("name", ["cerca-noise", "quspin-lvm"])
def test_other_labs_files(name):
    assert "Noise" in make_report(open_recording(real_file(name)))[0]


def test_what_was_flagged_counts_though_it_reads_in_range_and_so_does_all_after_the_first_null(
    tmp_path,
):
    data = np.random.default_rng(0).normal(size=(28, 12000)) * 3e-13
    scalp = {"channels": [f"S{n:02d}-Z" for n in range(1, 14)]}
    lost = {"name": "field_lost", "message": "Lost."}
    events = [
        Event(0, "state", {"state": "track"}),
        Event(1200, "alarm", lost),
        Event(2400, "alarm_cleared", {"name": "field_lost"}),
        Event(4800, "move", {"n_samples": 2400, "size_nT": 0.1, "change_mA": []}),
        Event(9000, "state", {"state": "off"}),
        Event(9000, "saturation_start", scalp),
    ]
    _, verdict = make_report(open_recording(record(tmp_path, [Block(0, data)], events)))
    assert verdict.word == "repeat" and "in 25 % of all scalp samples" in verdict.serious[0]
    assert verdict.doubts[0] == "The field was lost for 1.0 s."
    assert verdict.doubts[1].startswith("The coils moved for 20 %")


def test_channels_that_were_marked_bad_on_purpose_do_not_spoil_a_good_run(tmp_path):
    data = np.random.default_rng(0).normal(size=(28, 3000)) * 3e-13
    data[[3, 13]] = 2e-9
    dropped = "References dropped: R1-Y (marked bad). The others suffice."
    events = [
        Event(0, "bad", {"channels": ["S04-Z", "R1-Y"], "bad": True}),
        Event(0, "alarm", {"name": "references", "message": dropped}),
    ]
    assert make_report(open_recording(record(tmp_path, [Block(0, data)], events)))[1].word == "good"
