import mne
import numpy as np
import pytest

from opmctl.errors import InputError
from opmctl.rig.helmet import read_helmet
from opmctl.rig.load import load_rig, with_helmet
from opmctl.rig.wiring import sensor_channels
from tests.support.files import edited_rig, real_file

TABLE = """\
Name\tPx\tPy\tPz\tOx\tOy\tOz
A1 Y\t0.05\t-0.0125\t0.08\t0\t1\t0
A1 Z\t0.05\t-0.0125\t0.08\t0.6\t0\t0.8
B2 Z\t-0.05\t0.02\t0.08\t0\t0\t-1
"""


def read(tmp_path, text, units=None, encoding="utf-8"):
    (tmp_path / "helmet.tsv").write_bytes(text.encode(encoding))
    return read_helmet(tmp_path / "helmet.tsv", units, "--helmet-units")


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace("\t", ","),
        TABLE.replace("\t", ";").replace(".", ","),
        TABLE.replace("\n", "\r\n\r\n").replace("Name\tPx", "NAME\t px "),
        "My helmet\n\n" + TABLE + "Helmet: adult L\n",
        TABLE.replace(" Y", "(Y)").replace(" Z", "-z"),
        TABLE.replace("0.05", "50").replace("0.0125", "12.5").replace("0.08", "80"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_however_it_was_saved_it_reads_the_same(tmp_path, text, encoding):
    first, second = read(tmp_path, text, encoding=encoding)
    assert (first.name, list(first.directions), second.name) == ("A1", ["Y", "Z"], "B2")
    assert first.position_mm == pytest.approx([50, -12.5, 80])
    assert first.directions["Z"] == pytest.approx([0.6, 0, 0.8])


def test_an_unclear_unit_names_the_option_that_settles_it(tmp_path):
    centimetres = TABLE.replace("0.05", "5").replace("0.08", "8")
    with pytest.raises(InputError, match="--helmet-units"):
        read(tmp_path, centimetres)
    assert read(tmp_path, centimetres, "cm")[0].position_mm[0] == 50


@pytest.mark.parametrize(
    "old, new, expected",
    [
        ("0.02", "n/a", 'line 4: Py is "n/a"'),
        ("A1 Y", "A1 Z", "line 3.*twice"),
        ("\t0\t0\t-1", "\t0\t0\t0", "line 4.*length 1"),
        ("\t0\t0\t-1", "", "line 4: Ox"),
        ("Pz", "Height", "no heading line"),
    ],
)
def test_a_mistake_is_named_by_line(tmp_path, old, new, expected):
    with pytest.raises(InputError, match=expected):
        read(tmp_path, TABLE.replace(old, new))


def test_a_table_places_the_sensors_that_name_a_slot(tmp_path):
    (tmp_path / "helmet.tsv").write_text(TABLE)
    extra = '\n[helmet]\ntable = "helmet.tsv"\n'
    extra += '[[sensors]]\nname = "K9"\nslot = "{}"\naxes.Z.input = "m/ai0"'
    placed = sensor_channels(load_rig(edited_rig(tmp_path, append=extra.format("b2"))))[-1]
    assert placed.position == pytest.approx((-0.05, 0.02, 0.08))
    assert placed.direction == (0, 0, -1)
    with pytest.raises(InputError, match=r'"K9".*no slot "B22".*"B2"'):
        load_rig(edited_rig(tmp_path, append=extra.format("B22")))


def test_the_real_helmet_replaces_the_scalp_sensors_and_is_centred():
    rig = with_helmet(load_rig("wearable13"), real_file("helmet/M1p5_adult_L_info.tsv"))
    scalp = [channel for channel in sensor_channels(rig) if not channel.is_reference]
    assert len(scalp) == 192 and len(sensor_channels(rig)) == 200
    assert scalp[0].name == "FL1 X"
    assert scalp[0].direction == pytest.approx((0.79716, 0.56505, -0.21272), abs=1e-4)
    radii = np.linalg.norm([channel.position for channel in scalp], axis=1)
    assert 0.09 < radii.min() < radii.max() < 0.125


def test_a_real_helmet_in_fif_and_millimetres_agrees_with_mne():
    path = real_file("martinos-room/helmet_99channel_size-60.fif")
    slots, channels = read_helmet(path, None, ""), mne.io.read_info(path, verbose="error")["chs"]
    channels = [channel for channel in channels if np.isfinite(channel["loc"]).all()]
    assert [slot.name for slot in slots] == [channel["ch_name"] for channel in channels]
    assert slots[7].position_mm == pytest.approx(channels[7]["loc"][:3])
    assert slots[7].directions["Z"] == pytest.approx(channels[7]["loc"][9:], abs=1e-3)
