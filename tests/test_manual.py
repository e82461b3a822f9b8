"""The manual's tutorial runs as it is written, and its links and lists are whole."""

import re
import shlex
import subprocess
import sys

import pytest

from opmctl.messages.states import State
from opmctl.messages.status import AlarmName
from tests.support.daemons import opmctl
from tests.support.files import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").rglob("*.md")]


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_tutorial_leads_to_a_response_at_100_ms(tmp_path, port):
    lines = "".join(re.findall(r"```sh\n(.*?)```", text("tutorial.md"), re.S)).splitlines()
    demo, *others = (shlex.split(line)[1:] for line in lines)
    assert "measuring" in opmctl(*demo, "--duration", 0.5, "--headless", "--port", port).stdout
    said = "".join(opmctl(*command, cwd=tmp_path).stdout for command in others)
    without, nulled = map(float, re.findall(r"out of range: (.*)%", said))
    assert without > 50 and nulled == 0
    (code,) = re.findall(r"```python\n(.*?)```", text("tutorial.md"), re.S)
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    femtotesla, milliseconds = map(int, re.search(r"(\d+) fT at (\d+) ms", found).groups())
    assert 50 < femtotesla < 150 and 85 < milliseconds < 120
    assert (tmp_path / "response.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_alarm_and_state_is_explained():
    assert not [name for name in AlarmName if f"`{name}`" not in text("alarms.md")]
    states = set(State) - {State.REPLAY, State.UNKNOWN}
    assert not [state for state in states if f"`{state}`" not in text("nulling.md")]
