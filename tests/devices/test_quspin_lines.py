import itertools

from hypothesis import given
from hypothesis import strategies as st

from opmctl.devices.quspin.lines import CoilField, Indicator, Message, Parser
from opmctl.devices.quspin.messages import factors_in, gain_in

STATUS = b"|21\r\n~0733582.50\r\n~0733582.50\r\n#Hello\r\n|30\r\n"


@given(st.lists(st.integers(0, len(STATUS)), max_size=6))
def test_lines_are_understood_however_they_are_split(cuts):
    parser, edges = Parser(), [0, *sorted(cuts), len(STATUS)]
    lines = [x for a, b in itertools.pairwise(edges) for x in parser.feed(STATUS[a:b])]
    assert lines == [
        Indicator(2, True),
        CoilField("Z", 814.5 * 1e-12),
        Message("Hello"),
        Indicator(3, False),
    ]


@given(st.binary(max_size=400))
def test_rubbish_costs_at_most_the_line_that_it_touches(rubbish):
    assert Parser().feed(rubbish + b"\r\n|31\r\n")[-1] == Indicator(3, True)


def test_a_lost_digit_is_not_believed_but_a_true_step_is():
    def nanotesla(values):
        text = "".join(f"~08{value}\r\n" for value in values).encode()
        return [round(line.tesla * 1e9) for line in Parser().feed(text)]

    assert nanotesla(["10768.00", "10768.00", "1068.00", "10768.00"]) == [-22, -22]
    assert nanotesla([32768, 32768, 26768, 22768, 19768, -7232, -7232]) == [0, -10, -13, -40]


def test_a_message_holds_nothing_that_a_terminal_would_obey():
    assert Parser().feed(b"#Cell \x1b[2J\xffoverheat\r\n") == [Message("Cell ?[2J?overheat")]


def test_a_damaged_confirmation_is_never_taken_for_another():
    for text, read in (
        ("Output Gain 0.33", gain_in),
        ("Calib X:1.10,Y:0.90,Z:12.85", lambda text: factors_in(text, "Y", False) or None),
    ):
        damaged = [text[:at] + text[at + 1 :] for at in range(len(text))]
        damaged += [text[:at] + "|21" for at in range(len(text))]
        assert read(text) and all(read(line) in (None, read(text)) for line in damaged)


def test_only_the_wired_axes_factors_count_and_other_numbers_are_not_a_result():
    assert factors_in("Calib X:9.10,Y:0.90,Z:0.85, (XY)-0.05", "YZ", True) == [0.9, 0.85]
    assert factors_in("Calibration factor: 1.25", "Z", True) == [1.25]
    assert not factors_in("Output Gain 0.33", "Z", True) + factors_in("Ortho[1] 0.52", "Z", True)
